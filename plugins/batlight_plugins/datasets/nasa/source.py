"""Where NASA's cells come from."""

from batlight.io import DatasetSource, RemoteFile

SOURCE = DatasetSource(
    description="The discharges of ageing 2 Ah cells",
    citation='Saha and Goebel 2007, "Battery Data Set", NASA Ames Prognostics Center of Excellence',
    terms="Open, with citation",
    size_mb=209.7,
    files=[
        RemoteFile(
            "5.+Battery+Data+Set.zip",
            "https://phm-datasets.s3.amazonaws.com/NASA/5.+Battery+Data+Set.zip",
            holds=("B0005.mat", "B0006.mat", "B0007.mat", "B0047.mat"),  # NASA gives no checksum
        )
    ],
)
