"""The base class of reader plugins."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from batlight.io.options import Backwards, ReadOptions


class Reader:
    """Describes one maker's files. For text and spreadsheets, the attributes are enough.

    batlight finds the header, separator, decimal mark and units itself, and checks what was read.
    A reader of a binary format also implements `claims` and `load`.

    Attributes:
        marks: A regular expression that finds the maker in the lines down to the header, in which
            fields are joined by commas. Case does not count.
        known_by: In place of `marks`, lists of names between commas. A header that has all the
            names of one list, in any order, is this maker's.
        header_height: How many rows together name the columns, from the row that has `marks`.
        names: By role, the maker's column names, best first and between commas. They come before
            the common ones. A name that ends in `()` needs a unit. `none` leaves a role empty.
            `*` stands for any text and `{n}` for a number. Such a name must fit only one column.
        units: By role, the unit of a column that names none, or whose whole name is in `names`.
            A column's name may stand in place of the role.
        charge_positive: Whether the format defines a positive current as charging.
        discharge_positive: Whether it defines a positive current as discharging. This comes first.
        signed: False if the format gives only the size of the current, and no state.
        long_form: If it has a row for each signal and time: the names of the columns with the
            `time`, the `signal` and the `value`, and with the `unit` if there is one.
        placeholders: Numbers that mean "no value"; or such numbers for each column, by its name.
        time_of_day: The name of a column of times that start again at midnight.
        repeats_names: Whether names stand several times, and the first column is the right one.
        backwards: What to do where time runs backwards, unless the user states it.
    """

    marks: ClassVar[str | None] = None
    known_by: ClassVar[tuple[str, ...]] = ()
    header_height: ClassVar[int] = 1
    names: ClassVar[Mapping[str, str]] = {}
    units: ClassVar[Mapping[str, str]] = {}
    charge_positive: ClassVar[bool] = True
    discharge_positive: ClassVar[bool] = False
    signed: ClassVar[bool] = True
    long_form: ClassVar[Mapping[str, str]] = {}
    placeholders: ClassVar[Sequence[float] | Mapping[str, Sequence[float]]] = ()
    time_of_day: ClassVar[str | None] = None
    repeats_names: ClassVar[bool] = False
    backwards: ClassVar[Backwards | None] = None

    def claims(self, path: Path, head: bytes) -> bool:
        """Whether `load` can read this file, which starts with `head`."""
        return False

    def load(self, path: Path) -> pd.DataFrame:
        """The rows of a file, under column names that say their units. A packed file comes
        unpacked, under its name. `attrs["notes"]` may list what was left out."""
        raise NotImplementedError

    def load_with(self, path: Path, options: ReadOptions) -> pd.DataFrame:
        """In place of `load`, for a format that needs what the user has stated."""
        return self.load(path)

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        """Columns to add or to replace, from the file's numeric ones. `notes` gets the reason."""
        return {}
