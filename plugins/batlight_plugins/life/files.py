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
from batlight_plugins.common.own_files.catalogue import Cells, with_recipe_keys
from batlight_plugins.life import sources
from batlight_plugins.life.datamodule import MIN_FINISHED, Life, LifeDataModule
from batlight_plugins.life.history import History
from batlight_plugins.soh.capacity_table import CELL, CELL_NAMES, RatedCapacities, match_cells
from batlight_plugins.soh.label_table import LabelTable

_LIFE = Wanted("cycle life, eol cycle, end of life, life, lifetime", "cycles?")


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
        labels, lives = (self.folder() / Path(n).expanduser() if n else None for n in names)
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
        return {
            name: Life(history, ends[name]) if name in ends else self.life_of(history)
            for name, history in sorted(histories.items(), key=lambda pair: natural_key(pair[0]))
        }

    def _read(self) -> tuple[dict[str, History], Cells]:
        """Read the files. Give the histories that tables hold, and the logs."""
        catalogue, parts, logs = self.catalogue, defaultdict(list), []
        settings = (self.rated_ah, catalogue.options, self.label_column)
        for source in progress(catalogue.sources(self.folder()), "Reading", "files"):
            read = partial(sources.read_history, source.content, source.read, *settings)
            reading = with_recipe_keys(read)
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
            return sources.history_of_log(log, rated_ah, options["cutoff_volt"], with_curves)[0]
        log = log.assign(**{CYCLE: find_cycles(log, rated_ah)})
        soh_percent = table.soh_by_cycle(name, log)
        return History.of(soh_percent, sources.curves_of(log, rated_ah) if with_curves else {})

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
        return {key: {name: lives[name] for name in names} for key, names in chosen.items()}


def _stated_lives(path: Path) -> dict[str, float]:
    table = read_columns(path, {CELL: CELL_NAMES, "life": _LIFE}).table
    if not {CELL, "life"} <= set(table):
        raise BatlightError(f"data.lives: {path.name} needs the columns cell and cycle_life.")
    return table.dropna(subset=[CELL, "life"]).set_index(CELL)["life"].to_dict()
