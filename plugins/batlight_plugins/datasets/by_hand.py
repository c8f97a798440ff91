"""The data sets that batlight cannot download. Each size is that of the copy behind the figures."""

from dataclasses import replace

from batlight.io import DatasetSource

_CONVERT = "There is no converter. Make a copy with the columns on the manual's page Data sets."

LG_HG2 = DatasetSource(
    description="Drive cycles of an LG HG2 cell at six temperatures",
    citation="Kollmeyer, Vidal, Naguib and Skells, doi:10.17632/cp3473x7xv.3",
    terms="CC BY 4.0",
    by_hand="Download it by hand from https://data.mendeley.com/datasets/cp3473x7xv/3. Take the "
    "zip with folders such as 25degC, and not the prepared zip of the example script.",
)
PANASONIC_18650PF = DatasetSource(
    description="Drive cycles of a Panasonic 18650PF cell at five temperatures",
    citation="Kollmeyer, doi:10.17632/wykht8y7tg.1",
    terms="See the page of the data",
    by_hand="Download it by hand from https://doi.org/10.17632/wykht8y7tg.1.",
)
DRIVE_CYCLES = DatasetSource(
    description="Speed tables for the simulated drives",
    citation="NREL, FASTSim",
    terms="Apache-2.0",
    size_mb=0.1,
    by_hand="Copy tables such as udds.csv, with the columns cycSecs and cycMps, from "
    "https://github.com/NREL/fastsim.",
)
POLISOC = DatasetSource(
    description="Discharges of an LFP and an NMC cell, with their thickness",
    citation="Clerici, Politecnico di Torino, POLISOC",
    terms="BSD-3-Clause",
    size_mb=20,
    by_hand="Copy the folders LFP and NMC from https://github.com/Poli-ON/POLISOC.",
)
PYLONTECH = DatasetSource(
    description="Daily logs of a solar storage pack",
    citation="Pollak, Solar-Control-Program",
    terms="MIT",
    size_mb=18,
    by_hand="Copy the daily logs of 2021 from the folder Log of "
    "https://github.com/AlexanderPollak/Solar-Control-Program.",
)
CALCE_CS2 = DatasetSource(
    description="The whole lives of three LCO cells",
    citation="CALCE, University of Maryland",
    terms="Open, with citation",
    size_mb=8.7,
    by_hand=f"Download CS2_35, CS2_36 and CS2_37 from calce.umd.edu/battery-data. {_CONVERT}",
)
CALCE_A123 = DatasetSource(
    description="Drives of A123 LFP cells, with a reference SOC",
    citation="Xing, He, Pecht and Tsui, Applied Energy 113, 2014; CALCE, University of Maryland",
    terms="Open, with citation",
    size_mb=1.8,
    by_hand=f"Download the A123 data from calce.umd.edu/battery-data. {_CONVERT}",
)
PLETT_A123 = DatasetSource(
    description="Drives and slow tests of an A123 LFP cell, with a reference SOC",
    citation='Plett, "Battery Management Systems, Volume I", 2015',
    terms="CC BY-NC-SA 4.0: no commercial use",
    size_mb=6.3,
    by_hand=f"Copy the A123 data from https://github.com/batterysim/esctoolbox-python. {_CONVERT}",
)
STANFORD_M50T = DatasetSource(
    description="Pulse tests of an ageing NMC cell, with a reference SOC",
    citation="Pozzato, Allam and Onori 2022, doi:10.1016/j.dib.2022.107995",
    terms="CC BY 4.0",
    size_mb=2.5,
    by_hand=f"Download the cell W8 from osf.io/qsabn. {_CONVERT}",
)
SAMSUNG_30Q_STRAIN = DatasetSource(
    description="Two ageing Samsung 30Q cells, with the strain of the can",
    citation="ARTS Laboratory, dataset-cycling-with-strain-monitoring-for-samsung-30Q-cell",
    terms="CC BY-SA 4.0",
    size_mb=10,
    by_hand="Download it from https://github.com/ARTS-Laboratory/"
    f"dataset-cycling-with-strain-monitoring-for-samsung-30Q-cell. {_CONVERT}",
)
TJU_RAW = DatasetSource(
    description="The cycler's raw logs of three of TJU's NCA cells",
    citation="Zhu et al. 2022, doi:10.5281/zenodo.6405084",
    terms="CC BY 4.0",
    size_mb=0.4,
    by_hand=f"Download the NCA cells from https://doi.org/10.5281/zenodo.6405084. {_CONVERT}",
)
SAMSUNG_30T_DAYS = DatasetSource(
    description="Drives of a Samsung 30T cell at six temperatures, with their rests and charges",
    citation="Kollmeyer, doi:10.17632/9xyvy2njj3",
    terms="CC BY 4.0 according to a third party; see the page of the data",
    size_mb=3.6,
    by_hand=f"Download it from https://doi.org/10.17632/9xyvy2njj3. {_CONVERT}",
)
SAMSUNG_30T_TESTS = replace(
    SAMSUNG_30T_DAYS,
    description="Slow tests and pulse tests of a Samsung 30T cell at six temperatures",
    size_mb=2.3,
)
DMEGC = DatasetSource(
    description="Constant, pulsed and random discharges of four 2.6 Ah cells",
    citation="Wang et al. 2025, Digital-Twins-for-Battery-Using-CTA-MTL",
    terms="MIT",
    size_mb=0.7,
    by_hand="Download it from "
    f"https://github.com/Silencefrog9305/Digital-Twins-for-Battery-Using-CTA-MTL. {_CONVERT}",
)
SIM_PACKS = DatasetSource(
    description="Five simulated packs of 12 cells, with the truth of each cell",
    citation="Simulated with PyBaMM: Sulzer et al., Journal of Open Research Software 9 (2021) 14",
    terms="not published",
    size_mb=4.0,
    by_hand="It is not published. The manual's page on packs describes how it was simulated.",
)
EV_FAULTS = DatasetSource(
    description="Logs of four cars, with the voltage of each cell",
    citation="Nie, Deng et al., Energy 323 (2025) 135754",
    terms="MIT",
    size_mb=9.3,
    by_hand=f"Download it from https://github.com/BatICM/unsupervised-battery-faults. {_CONVERT}",
)
