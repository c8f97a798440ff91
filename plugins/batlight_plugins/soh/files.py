"""SOH from a folder of cycler files: from each cycle's curve, or from any piece of a charge."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import Sample
from batlight.io import SURFACE_TEMPERATURE, TIME, join_tables
from batlight_plugins.common.own_files.catalogue import Catalogue, Cells
from batlight_plugins.soh.cells import Cell
from batlight_plugins.soh.charge.datamodule import ChargeDataModule
from batlight_plugins.soh.charge.sampler.finding import find_charges
from batlight_plugins.soh.charge.sampler.pieces import Piece
from batlight_plugins.soh.discharge.datamodule import CycleDataModule
from batlight_plugins.soh.labels import SohLabelledFiles


class SohFiles(SohLabelledFiles, CycleDataModule):
    """Each cell's files, joined. A cycle's label is the charge of its discharge, or is given."""


class ChargeFiles(SohLabelledFiles, ChargeDataModule):
    """The charges in each cell's files. Cycles between two labels train too.

    Args:
        rest_files: Files that hold only the rests after the charges, with the same cycle numbers.
    """

    interpolates = True

    def __init__(self, *, rest_files: str | list[str] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rest_files, self._rests = rest_files, Cells()

    def cycles_of(self, table: pd.DataFrame, rated_ah: float) -> np.ndarray:
        """In a log without cycle numbers or discharges, each charge counts as a cycle."""
        cycles = super().cycles_of(table, rated_ah)
        if np.ptp(cycles):
            return cycles
        charges, _ = find_charges(table, SURFACE_TEMPERATURE, rated_ah, self.spec.max_gap_s or 0)
        return cycles + np.searchsorted([charge.end_s for charge in charges[:-1]], table[TIME])

    def find_charges(self, name: str, cell: Cell) -> tuple[list[Sample], list[str]]:
        samples, notes = super().find_charges(name, cell)
        self.corrected |= any(sample.data.charge.jumped for sample in samples)
        if self.rest_files and not self._rests:
            catalogue = Catalogue(self.rest_files, self.catalogue.cell_from, None, None)
            self._rests = catalogue.read_sources(catalogue.sources(self.folder()))
        if name not in self._rests:
            return samples, notes
        found, _ = self.spec.sampler.find(join_tables(self._rests[name]))
        rests = {sample.data.charge.cycle: sample.data.charge.rest for sample in found}
        charges = (sample.data.charge for sample in samples)
        pieces = (Piece.whole(replace(c, rest=rests.get(c.cycle, c.rest))) for c in charges)
        return [Sample(s.keys, piece) for s, piece in zip(samples, pieces, strict=True)], notes
