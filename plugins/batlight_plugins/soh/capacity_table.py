"""Read a table of capacities or of SOH, as people save it."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.errors import BatlightError, NoLogError, errors_about, require_positive, shortlist
from batlight.io import (
    CYCLE,
    SHEET,
    TIME,
    UNIX_TIME,
    Reading,
    ReadOptions,
    Wanted,
    bare_name,
    natural_key,
    read_columns,
)

CELL = "cell"
SOH = "soh_percent"

_PER_AH = {"ah": 1.0, "amperehour": 1.0, "amperehours": 1.0, "mah": 1e3}
_SECONDS = {"s|sec|seconds?": 1.0, "min|minutes?": 60.0, "h|hours?": 3600.0, "d|days?": 86400.0}
_PERCENT = "%|percent|pct"
CELL_NAMES = Wanted(
    "cell, cell id, cell name, cell no, cell number, battery, battery id, battery name, zelle, "
    "serial, serial number, barcode, sample, file, file name, name, id",
    kind="text",
)
_WANTED = {
    "cell": CELL_NAMES,
    "channel": Wanted(
        "channel, channel id, channel no, channel number, channel index, chan, chl, ch, kanal, "
        "position, slot, dut, specimen",
        kind="text",
    ),
    "cycle": Wanted(
        "cycle count, cycle index, cycle number, cycle num, cycle no, cycle nr, cycle id, cycle, "
        "cycles, cyc, zyklus, efc, equivalent full cycles",
        "1|#",
    ),
    "date": Wanted(
        "unix time, date time, date and time, test date, check-up date, date, time stamp, datum",
        "s|seconds?",
        "date",
    ),
    "time": Wanted("test time, total time, elapsed time, time", "|".join(_SECONDS)),
    "capacity": Wanted(
        "discharge capacity, discharging capacity, capacity discharge, dchg cap, dchg capacity, "
        "q discharge, qd, capacity, measured capacity, cap, kapazität, q",
        "|".join([*_PER_AH, _PERCENT]),
    ),
    "soh": Wanted(
        "soh, state of health, health, capacity retention, retention, relative capacity",
        f"{_PERCENT}|1|fraction",
    ),
}
_PLAUSIBLE = (0.15, 1.5)  # of the rated capacity, for the best values of a table


class RatedCapacities:
    """Each cell's rated capacity: the usual one, unless a pattern of names gives another."""

    def __init__(self, usual_ah: float, by_pattern: Mapping[str, float] | None = None) -> None:
        self.usual_ah, self.by_pattern = usual_ah, by_pattern or {}
        for capacity_ah in self.by_pattern.values():
            require_positive(rated_capacities_ah=capacity_ah)

    def __call__(self, cell: str) -> float:
        return next((v for k, v in self.by_pattern.items() if fnmatchcase(cell, k)), self.usual_ah)


def read_capacities(
    source: Path | pd.DataFrame,
    rated_ah: Callable[[str], float],
    options: ReadOptions | None = None,
    column: str | None = None,
) -> Reading:
    """Give a table with SOH, CELL if cells are named, and CYCLE, UNIX_TIME or TIME.

    The source has a row for each measurement, or a column or a sheet for each cell. `rated_ah`
    gives each cell's rated capacity, and `column` names the values if they have no usual name.
    """
    wanted = _WANTED | ({"capacity": _WANTED["capacity"]._replace(names=column)} if column else {})
    reading = read_columns(source, wanted, options)
    if "time" in reading.columns and reading.table["time"].isna().all():  # it holds dates
        dated = wanted["date"]._replace(names=f"{wanted['date'].names}, time")
        reading = read_columns(source, wanted | {"date": dated}, options)
    notes = list(reading.notes)
    with errors_about(reading.path):
        table = _places(reading, notes)
        table, unit = _with_values(table, reading, notes)
        known = table.notna().all(axis=1)
        if not known.any():
            raise BatlightError("No row has both a capacity and a cycle or a date.")
        has_a_value = table.drop(columns=CELL, errors="ignore").notna().any(axis=1)
        if lost := (has_a_value & ~known).sum():
            notes.append(f"Rows without a capacity, or without a cycle or a date: {lost:,}.")
        table = table[known].reset_index(drop=True)
        rated = table[CELL].map(rated_ah) if CELL in table else rated_ah("")
        table[SOH] = _in_percent(table[SOH], unit, rated, notes)
    return replace(reading, table=table, notes=notes)


def has_cycles(source: Path | pd.DataFrame, options: ReadOptions) -> bool:
    """Whether it may be a table with rows by cycle, even if `read_capacities` refuses it."""
    try:
        reading = read_columns(source, _WANTED, options)
    except BatlightError as error:
        return not isinstance(error.__cause__, NoLogError)
    return len(reading.table) > 1 and "cycle" in reading.columns


def _places(reading: Reading, notes: list[str]) -> pd.DataFrame:
    """Give each row's cell, and its cycle. Without cycles, give its time."""
    source, about = reading.table, reading.columns
    roles = (k for k in ("cycle", "date", "time") if k in about and source[k].notna().any())
    if not (role := next(roles, None)):
        raise BatlightError(f"No column is the cycle or the date among {_labels(reading)}.")
    scale = 1.0
    if role == "time":
        unit = about[role]["unit"] or ""
        scales = (seconds for units, seconds in _SECONDS.items() if re.fullmatch(units, unit))
        if not (scale := next(scales, 0.0)):
            raise BatlightError(f"{about[role]['source']!r} needs a unit, as in 'Time (h)'.")
    name = {"cycle": CYCLE, "date": UNIX_TIME, "time": TIME}[role]
    table = pd.DataFrame({name: scale * source[role]})
    if "cell" in about:  # of merged cells in a spreadsheet, only the first has the name
        table[CELL] = source["cell"].ffill()
        if str(about["cell"]["source"]).lower().startswith("file"):
            table[CELL] = table[CELL].map(_file_name, na_action="ignore")
    elif SHEET in source:
        table[CELL] = source[SHEET]
    elif "channel" in about and _share_places(table[name], channels := source["channel"].ffill()):
        table[CELL] = channels
        notes.append(f"Each value of {about['channel']['source']!r} is taken for a cell.")
    return table


def _share_places(places: pd.Series, channels: pd.Series) -> bool:
    """One cell may move between channels, but it does not run the same cycles on two of them."""
    return bool((channels.groupby(places).nunique() > 1).sum() > 1)


def _file_name(path: str) -> str:
    return bare_name(re.split(r"[/\\]", path)[-1])


def _with_values(
    table: pd.DataFrame, reading: Reading, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """Add the values as they are written, under SOH. Give their unit too, if the table has it."""
    source, about = reading.table, reading.columns
    for role, default_unit in (("capacity", None), ("soh", "ratio")):
        if role in about:
            return table.assign(**{SOH: source[role]}), about[role]["unit"] or default_unit
    cells = [name for name in source.select_dtypes("number") if name not in about]
    if CELL in table or not cells:
        raise BatlightError(
            f"No column is the capacity or the SOH among {_labels(reading)}. "
            "Name it capacity_ampere_hour or soh_percent."
        )
    notes.append(
        f"No column is named as a capacity, so each is taken for a cell: {shortlist(cells, 4)}."
    )
    wide = table.join(source[cells]).melt(list(table), var_name=CELL, value_name=SOH)
    return wide.dropna(subset=SOH), None


def _labels(reading: Reading) -> str:
    labels = (reading.columns.get(name, {}).get("source", name) for name in reading.table)
    return shortlist(list(map(repr, labels)), 20)


def _in_percent(
    values: pd.Series, unit: str | None, rated_ah: pd.Series | float, notes: list[str]
) -> pd.Series:
    """Convert the values to SOH. If they have no unit, take the one that is plausible."""
    ways = {"Ah": 100 * values / rated_ah, "mAh": values / 10 / rated_ah, "%": values}
    if unit in ("ratio", "1", "fraction"):
        ways = {"%": values, "fractions": 100 * values}
    elif unit in _PER_AH:
        ways = {"Ah" if _PER_AH[unit] == 1 else "mAh": 100 * values / _PER_AH[unit] / rated_ah}
    elif unit:
        ways = {"%": values}
    best = {name: float(percent.quantile(0.9)) for name, percent in ways.items()}
    name = min(best, key=lambda name: abs(np.log(max(best[name], 1e-9) / 100)))
    if not 100 * _PLAUSIBLE[0] < best[name] < 100 * _PLAUSIBLE[1]:
        raise BatlightError(
            f"Read in {name}, its SOH would be {best[name]:.3g} % at best. Check the unit in the "
            f"column's name, and the rated capacity, {np.max(rated_ah):g} Ah."
        )
    if len(ways) > 1:
        notes.append(f"The values have no unit. They are read in {name}.")
    return ways[name]


def match_cells(names: Iterable[str], cells: Iterable[str]) -> dict[str, str]:
    """Match each of a table's names to a cell, if it can mean only one.

    Case, punctuation, leading zeros and a file's ending do not count. A bare number means the cell
    whose name ends with it.
    """
    keys, matches = {cell: _key(cell) for cell in cells}, {}
    for name in names:
        own = _key(name), _key(_file_name(name))
        candidates = (
            [cell for cell in keys if cell == name],
            [cell for cell, key in keys.items() if key in own],
            [cell for cell, key in keys.items() if _key(cell.rpartition("/")[2]) in own],
            [cell for cell, key in keys.items() if name.isdecimal() and key[-1:] == own[0]],
        )
        if len(found := next(filter(None, candidates), [])) == 1:
            matches[name] = found[0]
    return matches


def _key(name: str) -> list[str | int]:
    parts = (re.sub(r"[\W_]", "", p) if isinstance(p, str) else p for p in natural_key(name))
    return [part for part in parts if part != ""]
