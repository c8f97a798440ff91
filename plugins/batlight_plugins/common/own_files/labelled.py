"""Any target from a folder of cycler files, with a column as the label."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from batlight.data import LabelledSample, SampleDataModule, Split, evenly_spaced
from batlight.errors import BatlightError, errors_about, require_fraction
from batlight.io import join_tables, numeric_columns
from batlight_plugins.common.own_files.base import OwnFiles


class LabelledFiles(OwnFiles, SampleDataModule):
    """Each cell's files, joined and cut by `sampler`. `label_column` is in the target's unit.

    Args:
        val_fraction: Without `val_cells`, the share of the training cells to validate on.
    """

    def __init__(self, *, val_fraction: float = 0.2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_fraction(val_fraction=val_fraction)
        if not self.label_column or self.splitter.by != "cell":
            raise BatlightError("labelled_files needs data.label_column, and data.split_by cell.")
        if self.label_unit != "percent":
            raise BatlightError("labelled_files takes the label as it is. Remove data.label_unit.")
        self.val_fraction = val_fraction

    def load_samples(self) -> Iterator[tuple[Split, LabelledSample]]:
        column, sampler, files = str(self.label_column), self.spec.sampler, self.read_cells()
        chosen = self.choose(files)
        if not chosen["val"]:
            names = np.array(chosen["train"])
            held = evenly_spaced(len(names), self.val_fraction)
            chosen["train"], chosen["val"] = names[~held].tolist(), names[held].tolist()
        for cell, split in {name: key for key in chosen for name in chosen[key]}.items():
            with errors_about(f"Cell {cell}"):
                table = join_tables(files.pop(cell))
                known = np.isfinite(numeric_columns(table, [column])[column].to_numpy())
                samples, notes = sampler.find(table[known])
                labels = sampler.labels(table[known], column, samples)
            notes += [] if known.all() else [f"Rows without a label: {(~known).sum()}."]
            self.catalogue.notes[cell] = [*self.catalogue.notes.get(cell, []), *notes]
            for sample, label in zip(samples, labels, strict=True):
                yield split, LabelledSample(cell, sample, label)
