"""Find and read the tests in Kollmeyer's data sets, which share one layout."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io

from batlight.errors import AbsentError
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.common.archives import File, blaming, walk

COUNTED_AH = "counted_ah"  # the cycler's counter: the label, and no input

_COLUMNS = {
    "Time": TIME,
    "Voltage": VOLTAGE,
    "Current": CURRENT,
    "Battery_Temp_degC": SURFACE_TEMPERATURE,
    "Ah": COUNTED_AH,
}
_CELSIUS = re.compile(r"(?:^|(?<=[ _]))(n|-)?(\d+) ?degC", re.IGNORECASE)
# Such as "10-28-18_17.44 551_UDDS_25degC_LGHG2" or "03-18-17_02.17 25degC_Cycle_1_Pan18650PF".
_NAME = re.compile(
    r"(?:[\d-]+(?:_[\d.]+[ _]|\.\d+ ))?"  # the date; one name lacks its underscore
    r"(?:(?P<number>\d+)_)?(?:n?\d+degC_)?(?P<profile>.+?)"
    r"(?:_n?\d+degC)?(?:_LGHG2|_Pan18650PF)?\.mat",
    re.IGNORECASE,
)


class Test(NamedTuple):
    name: str
    celsius: int  # of the chamber
    profile: str
    file: File


def find_tests(root: Path) -> list[Test]:
    """List the tests from cold to warm. If two files have one name, the first is used."""
    tests: dict[str, Test] = {}
    for file in walk(root):
        parts = re.split(r"[\\/]", str(file))
        # In Panasonic's "Trise" tests the chamber warms up, and the file names repeat.
        if (named := _NAME.fullmatch(file.name)) and "trise" not in "/".join(parts[-3:]).lower():
            # The nearest folder before the file's name, which is wrong in places.
            places = (*reversed(parts[-4:-1]), file.name)
            if found := next(filter(None, map(_CELSIUS.search, places)), None):
                celsius, profile = int(found[2]) * (-1 if found[1] else 1), named["profile"]
                name = f"{celsius}degC/" + "_".join(filter(None, [named["number"], profile]))
                tests.setdefault(name, Test(name, celsius, profile, file))
    if not tests:
        raise AbsentError(
            f"{root} holds no .mat file in a folder such as 25degC.", "Name the data set's folder."
        )
    return sorted(tests.values(), key=lambda test: (test.celsius, test.name))


def read_test(file: File) -> pd.DataFrame:
    with blaming(file):
        fields = scipy.io.loadmat(io.BytesIO(file.read_bytes()))["meas"][0, 0]
        by_name = {name: fields[name] for name in fields.dtype.names}
        return pd.DataFrame(
            {new: np.ravel(by_name[old]).astype(float) for old, new in _COLUMNS.items()}
        )
