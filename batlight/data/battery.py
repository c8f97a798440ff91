"""The battery in use, where it differs from the cell that a model was made for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from batlight.errors import BatlightError, require_positive
from batlight.io.parsing.units import name_key
from batlight.io.table import (
    EXTREME_VOLTAGES,
    MAX_CELL_VOLT,
    MIN_SERIES,
    TIME,
    VOLTAGE,
    cell_number,
    cell_voltage,
    numeric_columns,
    with_names,
)

HORIZON_S = 10.0
BALANCING = "balancing"  # a column that is not zero while the BMS balances any cell

# It matches a `name_key`, and no setting, counter or voltage of the balancer.
_BALANCING = re.compile(
    r"(bms|is|cells?|\d)*balanc(e|er|ed|ing)(active|on|stat(e|us)|flags?|bits|mask|current|m?a|"
    r"ampere|cells?|\d)*"
)
_ON = ("on", "true", "yes", "active", "balancing")
_PROBE = re.compile(r"((probe|cell)_\d+|max|min)_temperature_celsius")
_LIVE_CELSIUS = (-40.0, 125.0)  # a dead probe reads an end of its range, or more
_MORE = 1.02  # times the sum of the logged cells: beyond it, the pack has further cells
_HOLD_S = 600.0
_SUM_ERROR_VOLT = 0.05  # further from the cells, the pack's voltage lacks one that is missing


@dataclass(frozen=True)
class Battery:
    """What the user and the log say of it.

    Attributes:
        rated_capacity_ah: None if it is the model's.
        series: The number of cells whose sum the voltage is.
        cells: The columns with the voltage of each cell, or of the lowest and the highest one.
        balancing: The columns that say when cells are balanced.
        voltage_limits: The lowest and the highest voltage of one cell.
        horizon_s: For how long a current must keep within those.
        max_current_ampere: No current limit is higher than this.
    """

    rated_capacity_ah: float | None = None
    series: int = 1
    voltage_limits: tuple[float, float] | None = None
    horizon_s: float = HORIZON_S
    max_current_ampere: float | None = None
    cells: tuple[str, ...] = ()
    balancing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (limits := self.voltage_limits) is None:
            if (self.horizon_s, self.max_current_ampere) != (HORIZON_S, None):
                raise BatlightError("--horizon and --max-current need --voltage-limits LOW HIGH.")
            return
        pair = np.shape(limits) == (2,) and all(isinstance(volt, Real) for volt in limits)
        if not (pair and 0 < limits[0] < limits[1] < np.inf):
            raise BatlightError(
                f"--voltage-limits are two voltages of one cell. They are above 0, with the lower "
                f"one first. {limits} is not such a pair."
            )
        object.__setattr__(self, "voltage_limits", (float(limits[0]), float(limits[1])))
        require_positive(**{"--horizon": self.horizon_s})
        if self.max_current_ampere is not None:
            require_positive(**{"--max-current": self.max_current_ampere})

    def as_logged(self, table: pd.DataFrame) -> "Battery":
        """With the cells that the table has, unless its own voltage is that of a single cell."""
        numbers = {name: number for name in table if (number := cell_number(name)) is not None}
        cells = tuple(sorted(numbers, key=numbers.__getitem__))
        if len(cells) < 2:
            cells = EXTREME_VOLTAGES if set(EXTREME_VOLTAGES) <= set(table) else ()
        if not cells:
            return self
        volts = readings_in(table, cells)
        usual = pd.Series(volts[(volts > 0) & (volts < MAX_CELL_VOLT)]).median()
        whole = numeric_columns(table, [], [VOLTAGE]).stack()
        ratio = whole[whole > 0].median() / usual  # NaN if the table cannot tell
        if ratio < MIN_SERIES:
            return self
        has_more = ratio > 0 if cells == EXTREME_VOLTAGES else ratio > _MORE * len(cells) + 0.5
        counted = round(ratio) if has_more else len(cells)
        flags = tuple(name for name in table if _BALANCING.fullmatch(name_key(str(name))))
        series = self.series if self.series > 1 else counted
        return replace(self, series=series, cells=cells, balancing=flags)

    def filled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A pack's table with a voltage, and with no blanks where its cells are logged in turn.

        For some minutes, such a cell keeps its difference from the pack's mean voltage.
        """
        if not self.cells:
            return table
        table, volts = with_names(table), pd.DataFrame(readings_in(table, self.cells))
        known = numeric_columns(table, [TIME], [VOLTAGE]).reindex(columns=[TIME, VOLTAGE])
        own = {} if VOLTAGE in table else {VOLTAGE: np.nan}
        if volts.isna().any(axis=None):
            mean = (known[VOLTAGE] / self.series).where(lambda volt: volt > 0).ffill().fillna(0)
            median = volts.median(axis=1).where(volts.count(axis=1) > len(self.cells) / 2)
            mean = mean.mask((median - mean).abs() > _SUM_ERROR_VOLT, median)
            read_s = volts.mul(0).add(known[TIME], axis=0).ffill()
            held = volts.sub(mean, axis=0).ffill().add(mean, axis=0)
            volts = volts.fillna(held.where(read_s.ge(known[TIME] - _HOLD_S, axis=0)))
            own |= dict(zip(self.cells, volts.to_numpy().T, strict=True))
        others = table.drop(columns=list(own), errors="ignore")
        return pd.concat([others, pd.DataFrame(own, table.index)], axis=1) if own else table

    def without_limits(self) -> "Battery":
        return replace(self, voltage_limits=None, horizon_s=HORIZON_S, max_current_ampere=None)

    def fully_wired(self) -> "Battery":
        """With a sensor on each of its cells in series."""
        cells = tuple(map(cell_voltage, range(1, self.series + 1)))
        return replace(self, cells=cells, balancing=(BALANCING,)) if self.series > 1 else self


def readings_in(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """(rows, columns). A word such as "on" is 1. Other text and a missing column are NaN."""
    found = table.loc[:, ~table.columns.duplicated()].reindex(columns=list(columns))
    for name in found.select_dtypes(exclude=["number", "bool"]):
        on = found[name].astype("str").str.strip().str.lower().isin(_ON)
        found[name] = pd.to_numeric(found[name].mask(on, "1"), errors="coerce")
    return found.to_numpy(float, na_value=np.nan)


def pack_celsius(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """The median of a pack's live probes in each row, or NaN, and a note on the dead ones."""
    names = [name for name in table if _PROBE.fullmatch(str(name))]
    names = [name for name in names if not name.startswith(("max", "min"))] or names
    celsius = pd.DataFrame(readings_in(table, names), columns=names)
    dead = (celsius <= _LIVE_CELSIUS[0]) | (celsius >= _LIVE_CELSIUS[1])
    note = (
        f"Temperatures of {_LIVE_CELSIUS[0]:g} degC or less, or of {_LIVE_CELSIUS[1]:g} or more, "
        "are from dead probes. They were set aside."
    )
    return celsius.mask(dead).median(axis=1).to_numpy(float), [note] if dead.any(axis=None) else []
