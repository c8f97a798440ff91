"""Find the voltages of a pack's cells among the columns, and give them their usual names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.io.formats.raw import RawColumn, RawTable
from batlight.io.parsing.units import name_key
from batlight.io.table import EXTREME_VOLTAGES, MAX_CELL_VOLT, MIN_SERIES, cell_voltage

_VOLT, _CELL = "(?:voltages?|volts?|spannung|电压|m?v|u)", "(?:b?cells?|zelle|单体|group|lipo|cp?)"
# They match a `name_key`. The group is the cell's number, or which extreme it is.
_NUMBERED = re.compile(rf"(?:.*(?=cell))??(?:{_CELL}|{_VOLT}){{1,3}}(\d{{1,3}}){_VOLT}{{0,2}}")
_EXTREME = re.compile(
    rf"(?=.*{_CELL}|v(?:min|max))(?:{_CELL}|{_VOLT})*(min|max|low|high)(?:imum|est)?(?:{_CELL}|{_VOLT})*"
)
_CELL_VOLTS = (1.0, MAX_CELL_VOLT)


class CellVoltages(NamedTuple):
    """In volts, by their usual names."""

    each: dict[str, np.ndarray]
    extremes: dict[str, np.ndarray]
    columns: list[RawColumn]  # that they come from

    @classmethod
    def of(cls, raw: RawTable) -> "CellVoltages":
        families: dict[str, dict[int, RawColumn]] = defaultdict(dict)
        extremes: dict[str, RawColumn] = {}
        for column in (c for c in raw.columns if isinstance(c.values, np.ndarray)):
            if found := _NUMBERED.fullmatch(key := name_key(column.label)):
                families[key[: found.start(1)] + key[found.end(1) :]].setdefault(
                    int(found[1]), column
                )
            elif found := _EXTREME.fullmatch(key):
                extremes.setdefault(EXTREME_VOLTAGES[found[1] in ("max", "high")], column)
        family = max((f for f in families.values() if _per_volt(f.values())), key=len, default={})
        each = {cell_voltage(n + (0 in family)): family[n] for n in sorted(family)}
        return cls(_in_volts(each), _in_volts(extremes), [*each.values(), *extremes.values()])

    def as_pack_voltage(self) -> RawColumn:
        """Their sum. In place of an impossible reading, it takes the mean of the others."""
        volts = pd.DataFrame(self._in_use(0)).ffill()
        total = volts.where(_possible(volts)).mean(axis=1).to_numpy() * volts.shape[1]
        return RawColumn("the sum of the cells", total.round(6), "V")

    def beside(self, pack_volt: np.ndarray) -> dict[str, np.ndarray]:
        """The columns for the cell table. It gets none if its voltage is that of a single cell."""
        known = pd.Series(np.ravel([*(self.each or self.extremes).values()]))
        series = pd.Series(pack_volt).median() / known[_possible(known)].median()
        return self._in_use(round(series)) | self.extremes if series > MIN_SERIES else {}

    def _in_use(self, series: int) -> dict[str, np.ndarray]:
        """Without the last inputs of a BMS, if they have no cell."""
        live = [n for n, volt in enumerate(self.each.values(), 1) if _possible(volt).any()]
        return dict(list(self.each.items())[: max([series, *live])])


def may_be_pack_voltage(column: RawColumn) -> bool:
    """Beside the voltages of cells, and not by its name."""
    small = isinstance(column.values, np.ndarray) and not (column.values > _CELL_VOLTS[0]).any()
    return not (small or re.search("delta|diff|avg|average|mean", name_key(column.label)))


def _possible(volt: np.ndarray) -> np.ndarray:
    return (volt > _CELL_VOLTS[0]) & (volt < _CELL_VOLTS[1])


def _per_volt(columns: Iterable[RawColumn]) -> int:
    """1 if they are in volts, 1000 in millivolts, and 0 if they are not the voltages of cells."""
    values = np.array([column.values for column in columns])
    read = np.count_nonzero(np.nan_to_num(values))
    fits = (k for k in (1, 1000) if 2 * _possible(values / k).sum() > read)
    return next(fits, 0) if len(values) > 1 else 0


def _in_volts(columns: dict[str, RawColumn]) -> dict[str, np.ndarray]:
    per_volt = _per_volt(columns.values())
    return {name: column.values / per_volt for name, column in columns.items()} if per_volt else {}
