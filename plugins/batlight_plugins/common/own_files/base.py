"""The options that all datamodules for a user's files share."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.data import DataModule, DataSummary, Split, charge_steps
from batlight.errors import AbsentError
from batlight.io import CURRENT, TIME, PublicDataset, ReadOptions
from batlight_plugins.common.capacity_counting import LabelUnit
from batlight_plugins.common.own_files.catalogue import Catalogue, Cells, refuse_label_channels
from batlight_plugins.common.own_files.splitting import SplitBy, Splitter


class OwnFiles(DataModule):
    """Cells from cycler files.

    Args:
        files: A folder, or patterns such as `cells/**/*.csv`. In Python also tables by cell name.
        root: The folder in which `files` lie. By default the data set's, else the working folder.
        dataset: A public data set, by its `name` in `batlight data` or under `$BATLIGHT_DATA`.
        read: What the files leave open: columns, units, sign and so on.
        cell_from: What names a file's cell: `file`, its `folder`, or the first group of a regular
            expression on its path.
        cell_column: The column that names each row's cell, in place of the path.
        label_column: The column that holds the label. By default the charge is counted.
        label_unit: The unit of that column.
        split_by: `cell` tests on unseen cells. `time` tests on the end of every cell's record. For
            SOC, `month` tests after the 20th of each month, and `quarter` on one quarter.
        train_cells: By default all that are not named below.
        val_cells: Cells that choose the checkpoint. Without any, `val_fraction` applies.
        test_cells: Cells that are only scored. By default `test_fraction` of them, evenly spaced.
        test_fraction: The share of the cells, or of each cell's cycles, to test on.
        fold: The number, from 1, of the one cell or quarter to test on, in place of `test_cells`.
        soc_channels: Accept channels whose names say SOC, such as each module's in a pack.
    """

    checks_channels = True  # False if the sampler sets them, and not the user
    corrected = False  # see `DataSummary`

    def __init__(
        self,
        *,
        files: str | list[str],
        root: str | Path | None = None,
        dataset: PublicDataset | None = None,
        read: ReadOptions | None = None,
        cell_from: str = "file",
        cell_column: str | None = None,
        label_column: str | None = None,
        label_unit: LabelUnit = "percent",
        split_by: SplitBy = "cell",
        train_cells: Sequence[str | int] = (),
        val_cells: Sequence[str | int] = (),
        test_cells: Sequence[str | int] = (),
        test_fraction: float = 0.2,
        fold: int | None = None,
        soc_channels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if self.checks_channels:
            refuse_label_channels(self.spec.channels, label_column, soc_channels)
        self.root, self.dataset = root, dataset
        self.label_column, self.label_unit = label_column, label_unit
        self.catalogue = Catalogue(files, cell_from, cell_column, read)
        given: dict[Split, Any] = {"train": train_cells, "val": val_cells, "test": test_cells}
        named: dict[Split, Sequence[str]] = {k: list(map(str, v)) for k, v in given.items()}
        self.splitter = Splitter(by=split_by, named=named, test_fraction=test_fraction, fold=fold)

    def use_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        self.catalogue.tables, self.dataset = tables, None

    def folder(self) -> Path:
        root = self.dataset.locate(self.root) if self.dataset else Path(self.root or ".")
        return root.expanduser()

    def file(self, name: str) -> Path:
        """A table that lies beside the logs, such as the labels."""
        path = self.folder() / Path(name).expanduser()
        if self.dataset and not path.exists():
            raise AbsentError(f"{path} does not exist.")
        return path

    def _explaining(self) -> AbstractContextManager[None]:
        return self.dataset.explaining(self.root) if self.dataset else nullcontext()

    def setup(self, stage: str) -> None:
        with self._explaining():
            super().setup(stage)

    def read_cells(self) -> Cells:
        """Read the cells. A mistake that the file names show is reported before that."""
        named = self.splitter.named_cells
        if names := self.catalogue.cells_by_path(self.folder()):
            within_files = [name for name in named if name.rpartition("/")[0] in names]
            self.splitter.check_named([*names, *within_files])
            names = [] if within_files else names
        check = partial(self.check_cells, names) if names else None
        return self.catalogue.read_sources(self.catalogue.sources(self.folder()), named, check)

    def check_cells(self, names: Sequence[str]) -> None:
        """Check the split early, once the first file has shown that a file holds one cell."""
        self.splitter.cells(names)

    def folds(self) -> list[str]:
        self.splitter.require_folds()
        with self._explaining():
            return self.splitter.cell_folds(list(self.read_cells()))

    def choose(self, cells: Iterable[str]) -> dict[Split, Sequence[str]]:
        self._chosen = self.splitter.cells(list(cells))
        return self._chosen

    def look_for_gaps(self, table: pd.DataFrame, rated_ah: float) -> None:
        """Call it on each table whose labels or cycles are counted."""
        steps = charge_steps(table[TIME].to_numpy(), table[CURRENT].to_numpy(), rated_ah)
        self.corrected |= bool((steps.rested | steps.unknown).any())

    def summary(self) -> DataSummary:
        summary = super().summary()  # type: ignore[safe-super]
        source = self.dataset.name if self.dataset else self.catalogue.source
        notes = dict(self.catalogue.notes)
        for name, own in summary.notes.items():
            notes[name] = notes.get(name, []) + own
        return replace(
            summary,
            description=f"{source}, split by {self.splitter.by}",
            notes={name: own for name, own in notes.items() if own},
            found_cells={split: list(names) for split, names in self._chosen.items() if names},
            read_options=self.catalogue.options,
            layouts=sorted(self.catalogue.layouts),
            corrected=self.corrected,
        )
