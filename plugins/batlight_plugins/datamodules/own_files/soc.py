"""SOC labels for a folder of cycler files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from batlight.data import Recording, Role, WindowDataModule, counted_ah, evenly_spaced, find_cycles
from batlight.errors import BatlightError, require_fraction, require_positive, suggest
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE, in_order, join_tables
from batlight_plugins.datamodules.own_files import calendar
from batlight_plugins.datamodules.own_files.base import OwnFiles
from batlight_plugins.datamodules.own_files.capacities import count_capacities, label_percent

_FULL_WITHIN = 0.15  # of the range of voltage
_LONGEST_LOGGED_S = 3600.0  # a longer pause in the log is taken for a pause of the test
_LEAST_PIECES, _SLICES = 3, 10
_PLAUSIBLE_PERCENT = (-25.0, 125.0)


@dataclass(kw_only=True)
class _File:
    """One cell's rows of one file."""

    cell: str
    name: str
    table: pd.DataFrame
    pieces: np.ndarray  # the cycle, or slice of time, of each row; each goes whole into one split
    soc_percent: np.ndarray


class SocFiles(OwnFiles, WindowDataModule):
    """Each file is a recording. Its label is a Coulomb count, or a column.

    Args:
        initial_soc_percent: The SOC at which every file starts. By default each cycle is taken to
            be full at its fullest, and one whose voltage says otherwise is left out.
        capacity: What 100 points stand for: the `rated` capacity, or what that `cycle` delivers.
        count_column: A better sensor of the current, in A, to count in place of the model's.
        join: A cell's files are one recording, as the days of a log are.
        val_fraction: The share of the training cycles or files, evenly spaced, to validate on.
    """

    def __init__(
        self,
        *,
        initial_soc_percent: float | None = None,
        capacity: Literal["rated", "cycle"] = "rated",
        count_column: str | None = None,
        join: bool = False,
        val_fraction: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_positive(val_fraction=val_fraction)
        require_fraction(val_fraction=val_fraction)
        if initial_soc_percent is not None and (
            capacity == "cycle" or not 0 <= initial_soc_percent <= 100
        ):
            raise BatlightError(
                "data.initial_soc_percent must be 0 to 100, with data.capacity rated."
            )
        self.initial_soc_percent, self.capacity = initial_soc_percent, capacity
        if not (self.spec.signed_current or self.label_column):
            raise BatlightError(
                "A current without a sign cannot be counted. Set data.label_column."
            )
        self.count_column, self.join, self.val_fraction = count_column, join, val_fraction

    def folds(self) -> list[str]:
        if self.splitter.by != "quarter":
            return super().folds()
        return calendar.quarters(t for own in self.read_cells().values() for t in own.values())

    def load_recordings(self) -> Iterator[Recording]:
        cells = self.read_cells()
        chosen = self.choose(cells)
        used = {name: cells[name] for names in chosen.values() for name in names}
        if self.join:
            used = {name: {name: join_tables(own)} for name, own in used.items()}
        full_volt = _full_volt([table for name in chosen["train"] for table in used[name].values()])
        files = {
            cell: [
                self._label(cell, name, table, full_volt) for name, table in in_order(own).items()
            ]
            for cell, own in used.items()
        }
        if self.splitter.by == "cell":
            for split, names in chosen.items():
                validates = split == "train" and not chosen["val"]
                yield from self._split([f for n in names for f in files[n]], split, validates)
        elif self.splitter.by == "time":
            for own in files.values():
                yield from self._split(own, "train", validates=True, tests=True)
        else:
            yield from self._split_by_calendar([file for own in files.values() for file in own])

    def _split_by_calendar(self, files: Sequence[_File]) -> Iterator[Recording]:
        roles_of = calendar.roles_by_month
        if self.splitter.by == "quarter":
            tested = self.splitter.tested_fold(calendar.quarters(file.table for file in files))
            roles_of = partial(calendar.roles_by_quarter, tested=tested)
        for file in files:
            yield from _recordings(file, pd.Series(roles_of(file.table)))

    def _label(self, cell: str, name: str, table: pd.DataFrame, full_volt: float) -> _File:
        rated_ah = self.spec.rated_capacity_ah
        cycles = find_cycles(table, rated_ah)
        try:
            if self.label_column:
                percent = label_percent(table, self.label_column, self.label_unit, rated_ah)
                soc_percent = percent.to_numpy(float)
            else:
                soc_percent = self._count(table.assign(**{CYCLE: cycles}), name, full_volt)
            self._check(soc_percent[np.isfinite(soc_percent)])
        except BatlightError as error:
            raise BatlightError(f"{name}: {error}") from error
        return _File(cell=cell, name=name, table=table, pieces=cycles, soc_percent=soc_percent)

    def _count(self, table: pd.DataFrame, name: str, full_volt: float) -> np.ndarray:
        if self.count_column:
            table = table.assign(**{CURRENT: _like_current(table, self.count_column)})
        rated_ah, time_s = self.spec.rated_capacity_ah, table[TIME].to_numpy()
        current_a = table[CURRENT].interpolate(limit_direction="both").to_numpy()
        charge_ah = counted_ah(time_s, current_a)
        if self.initial_soc_percent is not None:
            return self.initial_soc_percent + 100 * charge_ah / rated_ah
        paused = np.diff(time_s, prepend=time_s[0]) > _LONGEST_LOGGED_S
        charge = pd.Series(np.where(paused, 0, np.diff(charge_ah, prepend=0)).cumsum())
        cycles = table[CYCLE].to_numpy()
        gets_full = table[VOLTAGE].groupby(cycles).transform("max").to_numpy() >= full_volt
        full_ah = charge.groupby(cycles).transform("max").where(gets_full)
        if self.capacity == "rated":  # between two pauses, one full cycle fixes all the others
            spans = paused.cumsum()
            full_ah = full_ah.groupby(spans).ffill().groupby(spans).bfill()
            soc_percent = 100 + 100 * (charge - full_ah) / rated_ah
        else:
            capacities_ah, reasons = count_capacities(table, rated_ah, None)
            self.dropped[name].update(f"cycles: {reason}" for reason in reasons.values())
            soc_percent = (
                100 + 100 * (charge - full_ah) / pd.Series(cycles).map(capacities_ah)
            ).clip(0, 100)
        if never_full := len(set(cycles[full_ah.isna()])):
            self.dropped[name]["cycles that are never full"] += never_full
        return soc_percent.to_numpy()

    def _check(self, soc_percent: np.ndarray) -> None:
        low, high = _PLAUSIBLE_PERCENT
        if len(soc_percent) and not low < soc_percent.min() <= soc_percent.max() < high:
            suspect = "label_unit" if self.label_column else "rated_capacity_ah"
            raise BatlightError(
                f"Its SOC would run from {soc_percent.min():.3g} to {soc_percent.max():.3g} %. "
                f"Check data.{suspect}, and what `batlight inspect` shows."
            )
        if self.label_column and len(soc_percent) and 0 < soc_percent.max() <= 1.25:
            raise BatlightError("Its SOC would stay under 1.25 %. Set data.label_unit to fraction.")

    def _split(
        self, files: Sequence[_File], role: Role, validates: bool, tests: bool = False
    ) -> Iterator[Recording]:
        """Hands out the pieces of these files: the last to the test, some others to validation."""
        if (validates or tests) and len(_pieces(files)) < _LEAST_PIECES:
            for file in files:
                file.pieces = np.arange(len(file.table)) * _SLICES // len(file.table)
        pieces = _pieces(files)
        roles: list[Role] = [role] * len(pieces)
        end = self.splitter.first_tested(len(pieces)) if tests and pieces else len(pieces)
        roles[end:] = ["test"] * (len(pieces) - end)
        for index in np.flatnonzero(evenly_spaced(end, self.val_fraction)) if validates else ():
            roles[index] = "val"
        for number, file in enumerate(files):
            own = {piece: r for (k, piece), r in zip(pieces, roles, strict=True) if k == number}
            if own:
                yield from _recordings(file, pd.Series(file.pieces).map(own).ffill().bfill())


def _like_current(table: pd.DataFrame, column: str) -> pd.Series:
    """The reader has settled the sign of one current, and the other follows it."""
    if column not in table or table[column].dtype.kind != "f":
        raise BatlightError(f"There is no column of numbers {column!r}. {suggest(column, table)}")
    return table[column] * np.sign((table[column] * table[CURRENT]).sum())


def _full_volt(tables: Sequence[pd.DataFrame]) -> float:
    """The voltage that a full cell exceeds."""
    highest, lowest = max(t[VOLTAGE].max() for t in tables), min(t[VOLTAGE].min() for t in tables)
    usual = float(np.percentile([table[VOLTAGE].max() for table in tables], 25))
    return max(usual, highest - _FULL_WITHIN * (highest - lowest)) - _FULL_WITHIN * (
        highest - lowest
    )


def _pieces(files: Sequence[_File]) -> list[tuple[int, int]]:
    """Those that have labels, each by the number of its file and its own."""
    return [
        (number, piece)
        for number, file in enumerate(files)
        for piece in np.unique(file.pieces[np.isfinite(file.soc_percent)]).tolist()
    ]


def _recordings(file: _File, by_row: pd.Series) -> Iterator[Recording]:
    """One for each run of rows with the same role."""
    runs = by_row.ne(by_row.shift()).cumsum()
    name = file.name if file.cell in file.name else f"{file.cell}: {file.name}"
    for number, rows in by_row.groupby(runs).indices.items():
        yield Recording(
            name=name if runs.iloc[-1] == 1 else f"{name}, part {number}",
            role=by_row.iloc[rows[0]],
            table=file.table.iloc[rows],
            soc_percent=file.soc_percent[rows],
            group=file.cell,
        )
