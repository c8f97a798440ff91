"""Lives from cycler logs and from tables of capacities."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.data import Split, find_cycles
from batlight.errors import BatlightError, errors_about
from batlight.io import CYCLE, Wanted, by_cell, join_tables, natural_key, progress, read_columns
from batlight_plugins.common.own_files.base import OwnFiles
from batlight_plugins.common.own_files.catalogue import Cells
from batlight_plugins.life import sources
from batlight_plugins.life.cleaning import MIXED, STEP, cleaned, has_step
from batlight_plugins.life.datamodule import MIN_FINISHED, Life, LifeDataModule
from batlight_plugins.life.history import History
from batlight_plugins.soh.capacity_table import CELL, CELL_NAMES, RatedCapacities, match_cells
from batlight_plugins.soh.label_table import LabelTable

_LIFE = Wanted("cycle life, eol cycle, end of life, life, lifetime", "cycles?")
_USUAL_LIVES = (25, 50_000)  # cycles
_ODD = 15.0  # a life that differs from the median by more than this factor gets a note
_LIFE_TOLERANCE = 0.25  # of the life, by which a stated one may differ from the capacities
_WRONG_LIFE = (
    "Its life in data.lives is impossible, or its capacities contradict it, so it is not used. "
    "Check that table, and model.end_of_life_percent."
)
_ODD_LIFE = (
    "Its life is unusually short or long. Check that the cycle column counts cycles, and check "
    "data.rated_capacity_ah and model.end_of_life_percent."
)


class LifeFiles(OwnFiles, LifeDataModule):
    """Cycler logs, tables of capacities with any number of cells, or both.

    Args:
        labels: A table of capacities for the cells of the logs, in place of their discharges.
        lives: A table with the columns `cell` and `cycle_life`, for records that stop before it.
        rated_capacities_ah: By a pattern of their names, such as `B*`, the rated capacity of cells
            that differ from `rated_capacity_ah`.
    """

    checks_channels = False

    def __init__(
        self,
        *,
        labels: str | None = None,
        lives: str | None = None,
        rated_capacities_ah: dict[str, float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if self.splitter.by != "cell":
            raise BatlightError("For life, data.split_by must be cell.")
        self.tables = {"labels": labels, "lives": lives}
        self.rated_ah = RatedCapacities(self.spec.rated_capacity_ah, rated_capacities_ah)

    def _read_lives(self) -> dict[str, Life]:
        names = self.tables.values()
        labels, lives = (self.file(n) if n else None for n in names)
        options = self.catalogue.options
        table = LabelTable(labels, self.rated_ah, options, self.label_column) if labels else None
        stated = _stated_lives(lives) if lives else {}
        self.catalogue.skipped = {path.resolve() for path in (labels, lives) if path}
        histories, logs = self._read()
        cells = table.assign(list(logs)) if table and logs else list(logs)
        for name in progress(cells, "Counting", "cells"):
            with errors_about(f"Cell {name}"):
                histories[name] = self._from_log(name, join_tables(logs.pop(name)), table)
        if table:
            self.catalogue.notes[table.name] = table.notes
        ends = {cell: stated[name] for name, cell in match_cells(stated, histories).items()}
        names_in_order = sorted(histories, key=natural_key)
        return {name: self._life(name, histories[name], ends.get(name)) for name in names_in_order}

    def _note(self, cell: str, note: str) -> None:
        notes = self.catalogue.notes.setdefault(f"Cell {cell}", [])
        notes += [] if note in notes else [note]

    def _life(self, name: str, history: History, stated: float | None) -> Life:
        """A stated life is used unless it is impossible, or the capacities contradict it."""
        if MIXED in history.notes:
            raise BatlightError(f"Cell {name}: {MIXED}")
        for note in history.notes:
            self._note(name, note)
        self.corrected |= bool(history.notes)
        measured = self.life_of(history)
        if has_step(history, measured.end_cycle):
            self._note(name, STEP)
        if stated is None:
            return measured
        if measured.end_cycle is not None:
            fits = abs(stated - measured.end_cycle) <= _LIFE_TOLERANCE * measured.end_cycle
        else:
            fits = stated >= (1 - _LIFE_TOLERANCE) * history.cycles.max(initial=1)
        if fits and stated <= _USUAL_LIVES[1]:
            return Life(history, stated)
        self._note(name, _WRONG_LIFE)
        self.corrected = True
        return measured

    def _note_odd_lives(self, lives: dict[str, Life]) -> None:
        ends = pd.Series({k: v.end_cycle for k, v in lives.items()}, dtype=float).dropna()
        usual = ends.between(*_USUAL_LIVES) & (ends / ends.median()).between(1 / _ODD, _ODD)
        for name in ends.index[~usual]:
            self._note(name, _ODD_LIFE)

    def _read(self) -> tuple[dict[str, History], Cells]:
        """Read the files. Give the histories that tables hold, and the logs."""
        catalogue, parts, logs = self.catalogue, defaultdict(list), []
        settings = (self.rated_ah, catalogue.options, self.label_column)
        found = [
            one._replace(read=partial(sources.read_history, one.content, one.read, *settings))
            for one in catalogue.sources(self.folder())
        ]
        for source, reading in catalogue.readings(found, self.splitter.named_cells):
            if sources.is_log(reading.table):
                logs.append(source)
                continue
            catalogue.notes[source.name] = reading.notes
            for cell, rows in by_cell(reading.table).items():
                parts[cell or source.cell()].append(rows)
        histories = {k: sources.history_of_table(pd.concat(rows)) for k, rows in parts.items()}
        return histories, catalogue.read_sources(logs)

    def _from_log(self, name: str, log: pd.DataFrame, table: LabelTable | None) -> History:
        rated_ah, options = self.rated_ah(name), self.spec.options
        with_curves = options["curves"]
        if not table:
            return sources.history_of_log(log, rated_ah, options["cutoff_volt"], with_curves)
        log = log.assign(**{CYCLE: find_cycles(log, rated_ah)})
        soh_percent = table.soh_by_cycle(name, log)
        return cleaned(soh_percent, sources.curves_of(log, rated_ah) if with_curves else {})

    def folds(self) -> list[str]:
        lives = self._read_lives()
        return self.splitter.cell_folds([k for k, v in lives.items() if v.end_cycle is not None])

    def load_lives(self) -> dict[Split, dict[str, Life]]:
        """Only finished cells can be scored. So by default every fifth of those is tested."""
        self.lives = lives = self._read_lives()
        self.splitter.check_named(list(lives))
        finished = [name for name, life in lives.items() if life.end_cycle is not None]
        self.require_finished(len(finished), MIN_FINISHED + 1, "cells")
        may_test = {*finished, *([] if self.splitter.fold else self.splitter.named_cells)}
        only_train = [] if self.splitter.named["train"] else [k for k in lives if k not in may_test]
        chosen = self.choose(name for name in lives if name not in only_train)
        chosen["train"] = [*chosen["train"], *only_train]
        self._note_odd_lives({name: lives[name] for names in chosen.values() for name in names})
        return {key: {name: lives[name] for name in names} for key, names in chosen.items()}


def _stated_lives(path: Path) -> dict[str, float]:
    table = read_columns(path, {CELL: CELL_NAMES, "life": _LIFE}).table
    if not {CELL, "life"} <= set(table):
        raise BatlightError(f"data.lives: {path.name} needs the columns cell and cycle_life.")
    return table.dropna(subset=[CELL, "life"]).set_index(CELL)["life"].to_dict()
