"""The cell table: one cell's samples in the names, units and sign of the Battery Data Format."""

import re
from collections.abc import Iterable

import pandas as pd

from batlight.errors import BatlightError

TIME = "test_time_second"
UNIX_TIME = "unix_time_second"
VOLTAGE = "voltage_volt"
CURRENT = "current_ampere"  # positive charges the cell
CYCLE = "cycle_count"
SURFACE_TEMPERATURE = "surface_temperature_celsius"
AMBIENT_TEMPERATURE = "ambient_temperature_celsius"
CELL = "cell"  # in a file that holds several
# In the log of a pack, beside or in place of each `cell_voltage`.
EXTREME_VOLTAGES = ("min_cell_voltage_volt", "max_cell_voltage_volt")
MAX_CELL_VOLT = 5.0
MIN_SERIES = 1.5  # a pack's voltage is at least so many times a cell's

NAME_BY_LABEL = {
    "Test Time / s": TIME,
    "Unix Time / s": UNIX_TIME,
    "Voltage / V": VOLTAGE,
    "Current / A": CURRENT,
    "Cycle Count / 1": CYCLE,
    "Surface Temperature / degC": SURFACE_TEMPERATURE,
    "Ambient Temperature / degC": AMBIENT_TEMPERATURE,
}
_UNIT_WORDS = {"1": "", "s": "second", "V": "volt", "A": "ampere", "W": "watt", "Pa": "pa"}
_UNIT_WORDS |= {"Ah": "ah", "Wh": "wh", "degC": "celsius", "deg": "degree"}
_UNIT_WORDS |= {"ohm": "ohm", "Ohm": "ohm", "Hz": "hertz"}


def bdf_name(label: str) -> str:
    """The machine-readable name of a label such as "Net Capacity / Ah". Other text stays."""
    quantity, _, unit = label.rpartition(" / ")
    if not quantity or unit not in _UNIT_WORDS:
        return label
    return "_".join(f"{quantity} {_UNIT_WORDS[unit]}".lower().split())


def cell_voltage(number: int) -> str:
    """The column with the voltage of one cell of a pack. The first cell has the number 1."""
    return f"cell_{number:02}_voltage_volt"


def cell_number(column: object) -> int | None:
    """The reverse of `cell_voltage`. None for another column."""
    found = re.fullmatch(r"cell_(\d+)_voltage_volt", str(column))
    return int(found[1]) if found else None


def with_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with BDF's machine-readable names in place of BDF's labels."""
    if NAME_BY_LABEL.keys().isdisjoint(table.columns.tolist()):
        return table.copy(deep=False)
    return table.rename(columns=NAME_BY_LABEL)


def numeric_columns(
    table: pd.DataFrame, required: Iterable[str], optional: Iterable[str] = ()
) -> pd.DataFrame:
    """The named columns as float64, whether `table` uses BDF's names or its labels."""
    if not isinstance(table, pd.DataFrame):
        raise BatlightError(f"Expected a pandas DataFrame, not {type(table).__name__}.")
    table = with_names(table)
    columns, names = {}, table.columns.tolist()
    for name in [*required, *(name for name in optional if name in names)]:
        count = names.count(name)
        if count != 1:
            present = ", ".join(map(str, table.columns))
            raise BatlightError(f"The table needs one column {name!r} but has {count}: {present}.")
        if (column := table[name]).dtype.kind in "mM":
            raise BatlightError(
                f"The column {name!r} holds dates or durations; give it as seconds."
            )
        try:
            columns[name] = pd.to_numeric(column).to_numpy("float64", na_value=float("nan"))
        except (TypeError, ValueError) as error:
            raise BatlightError(f"The column {name!r} must hold numbers: {error}.") from error
    return pd.DataFrame(columns)
