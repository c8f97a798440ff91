"""Labelled recordings from a folder of cycler files, and their split."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import HandOver, evenly_spaced, find_cycles
from batlight.errors import BatlightError, errors_about, require_fraction, require_positive
from batlight.io import CYCLE, ArrayStore, by_cell, in_order, join_tables
from batlight_plugins.common.capacity_counting import label_percent
from batlight_plugins.common.own_files.base import OwnFiles
from batlight_plugins.soc.data import calendar, soc_labels
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.slow_test import find_slow_test
from batlight_plugins.soc.data.stretches import Recording, Role
from batlight_plugins.soc.slow_test.datamodule import CHANNELS, ChemistryName, read_log_or_table

_MIN_PIECES = 3  # with fewer cycles, each file is cut by time...
_SLICES = 10  # ...into this many pieces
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
            be full at its fullest, unless its voltage says otherwise.
        capacity: What 100 points stand for: the `rated` capacity, or what that `cycle` delivers.
        count_column: A better sensor of the current, in A, to count in place of the model's.
        join: A cell's files are one recording, as the days of a log are.
        val_fraction: The share of the training cycles or files, evenly spaced, to validate on.
        chemistry: nmc or lfp, if the only file is a slow test. By default its curve tells.
    """

    def __init__(
        self,
        *,
        initial_soc_percent: float | None = None,
        capacity: soc_labels.Capacity = "rated",
        count_column: str | None = None,
        join: bool = False,
        val_fraction: float = 0.1,
        chemistry: ChemistryName | None = None,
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
        self.chemistry, self._interim = chemistry, ArrayStore()
        self._about_only_file = ""  # it follows the error that one file cannot be split by cell

    def hand_over(self) -> HandOver | None:
        """One slow test, or one table of the OCV, gets a template that needs no split."""
        splitter, options = self.splitter, self.catalogue.options
        if splitter.by != "cell" or splitter.named_cells or splitter.fold is not None:
            return None
        try:
            source, *others = self.catalogue.sources(self.folder())
            if others:
                return None
            reading, is_table = read_log_or_table(source, options)
        except BatlightError:  # `setup` reports it
            return None
        if not is_table:
            if len(by_cell(reading.table)) > 1:
                return None
            try:
                find_slow_test(reading.table, self.spec.rated_capacity_ah)
            except BatlightError as error:
                self._about_only_file = f"One slow test needs no split, but this is none. {error}"
                return None
        reason = f"{source.name} is {'a table of the OCV' if is_table else 'one slow test'}"
        self._about_only_file = f"As {reason}, --config my_slow_test_soc takes it with no split."
        labelled = self.label_column or self.count_column or self.capacity != "rated"
        if (
            labelled
            or self.initial_soc_percent is not None
            or set(self.spec.channels) - {*CHANNELS}
        ):
            return None
        overrides = {
            "data.files": self.catalogue.patterns,
            "data.root": self.folder() if self.root or self.dataset else None,
            "data.read": options,
            "data.rated_capacity_ah": self.spec.rated_capacity_ah,
            "data.chemistry": self.chemistry,
            "data.max_gap_s": self.spec.max_gap_s,
        }
        reason += ". It gives a model with the head adaptive, and needs no split."
        return HandOver(
            template="my_cells_soc", recipe="my_slow_test_soc", reason=reason, overrides=overrides
        )

    def setup(self, stage: str) -> None:
        try:
            super().setup(stage)
        except BatlightError as error:
            if not self._about_only_file:
                raise
            raise BatlightError(f"{error} {self._about_only_file}") from error
        if self.chemistry:
            self.catalogue.notes["data.chemistry"] = ["It is not used, as it is for one slow test."]

    def folds(self) -> list[str]:
        if self.splitter.by != "quarter":
            return super().folds()
        return calendar.quarters(
            t for tables in self.read_cells().values() for t in tables.values()
        )

    def load_recordings(self) -> Iterator[Recording]:
        cells = self.read_cells()
        chosen = self.choose(cells)
        used = {name: cells[name] for names in chosen.values() for name in names}
        if self.join:
            used = {
                k: {k: self._interim.keep_table(join_tables(tables))} for k, tables in used.items()
            }
        trained = [table for name in chosen["train"] for table in used[name].values()]
        full_volt = soc_labels.full_volt(trained)
        files = {
            cell: [
                self._label(cell, name, table, full_volt)
                for name, table in in_order(tables).items()
            ]
            for cell, tables in used.items()
        }
        if self.splitter.by == "cell":
            for split, names in chosen.items():
                validates = split == "train" and not chosen["val"]
                yield from self._split([f for n in names for f in files[n]], split, validates)
        elif self.splitter.by == "time":
            for cell_files in files.values():
                yield from self._split(cell_files, "train", validates=True, tests=True)
        else:
            yield from self._split_by_calendar(list(chain(*files.values())))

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
        self.look_for_gaps(table, rated_ah)
        with errors_about(name):
            if self.label_column:
                percent = label_percent(table, self.label_column, self.label_unit, rated_ah)
                soc_percent = percent.to_numpy(float)
            else:
                soc_percent = self._count(table.assign(**{CYCLE: cycles}), name, full_volt)
            self._check(soc_percent[np.isfinite(soc_percent)])
        cycles, soc_percent = self._interim.keep([cycles, soc_percent])
        return _File(cell=cell, name=name, table=table, pieces=cycles, soc_percent=soc_percent)

    def _count(self, table: pd.DataFrame, name: str, full_volt: float) -> np.ndarray:
        if self.count_column:
            table = soc_labels.with_current_from(table, self.count_column)
        rated_ah = self.spec.rated_capacity_ah
        if self.initial_soc_percent is not None:
            counted = soc_labels.count_from_start(table, rated_ah, self.initial_soc_percent)
        else:
            counted = soc_labels.count_from_full(table, rated_ah, self.capacity, full_volt)
        soc_percent, dropped = counted
        self.dropped[name].update(dropped)
        return soc_percent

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
        """Split the pieces of these files. The last ones test, and some others validate."""
        if (validates or tests) and len(_pieces(files)) < _MIN_PIECES:
            for file in files:
                file.pieces = np.arange(len(file.table)) * _SLICES // len(file.table)
        pieces = _pieces(files)
        roles: list[Role] = [role] * len(pieces)
        end = self.splitter.first_tested(len(pieces)) if tests and pieces else len(pieces)
        roles[end:] = ["test"] * (len(pieces) - end)
        for index in np.flatnonzero(evenly_spaced(end, self.val_fraction)) if validates else ():
            roles[index] = "val"
        for number, file in enumerate(files):
            by_piece = {
                piece: r for (k, piece), r in zip(pieces, roles, strict=True) if k == number
            }
            if by_piece:
                yield from _recordings(file, pd.Series(file.pieces).map(by_piece).ffill().bfill())


def _pieces(files: Sequence[_File]) -> list[tuple[int, int]]:
    """The pieces that have labels, each as the number of its file and its own number."""
    return [
        (number, piece)
        for number, file in enumerate(files)
        for piece in np.unique(file.pieces[np.isfinite(file.soc_percent)]).tolist()
    ]


def _recordings(file: _File, by_row: pd.Series) -> Iterator[Recording]:
    """A recording for each run of rows with the same role."""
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
