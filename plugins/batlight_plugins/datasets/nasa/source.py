"""Where NASA's cells come from."""

from batlight.io import DatasetSource, PublicDataset, RemoteFile

_ZIP = RemoteFile(
    "5.+Battery+Data+Set.zip",
    "https://phm-datasets.s3.amazonaws.com/NASA/5.+Battery+Data+Set.zip",
    holds=("B0005.mat", "B0006.mat", "B0007.mat", "B0047.mat"),  # NASA gives no checksum
)
# With an address, a recipe downloads the data by itself.
DATASET = PublicDataset("nasa", "NASA's Battery Data Set", _ZIP.url, holds=_ZIP.holds)
SOURCE = DatasetSource(
    description="The discharges of ageing 2 Ah cells",
    citation='Saha and Goebel 2007, "Battery Data Set", NASA Ames Prognostics Center of Excellence',
    terms="Open, with citation",
    size_mb=209.7,
    files=[_ZIP],
)
