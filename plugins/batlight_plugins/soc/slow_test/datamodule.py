"""The datamodule for one slow test, or one table of the OCV."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
import torch

from batlight.cell.regression import Series
from batlight.data import Batch, DataModule, DataSpec, DataSummary, Fingerprints, Split
from batlight.errors import BatlightError, errors_about, require_positive
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE, Reading, ReadOptions, by_cell
from batlight_plugins.common.own_files.catalogue import Catalogue, Source, with_recipe_keys
from batlight_plugins.soc.data.slow_test import find_slow_test
from batlight_plugins.soc.slow_test.curve import Curve, curve_of_table, curve_of_test
from batlight_plugins.soc.slow_test.ocv_table import ocv_points, read_ocv_table

ChemistryName = Literal["nmc", "lfp"]

CHANNELS = (VOLTAGE, CURRENT, SURFACE_TEMPERATURE)

_PERIOD_S = 10.0  # the filter's noise levels are for steps of this length


def read_log_or_table(source: Source, options: ReadOptions) -> tuple[Reading, bool]:
    """Also gives whether it is a table of the OCV."""
    try:
        return with_recipe_keys(source.read), False
    except BatlightError:
        if table := read_ocv_table(source.content, options):
            return table, True
        raise


class SlowTestFile(DataModule):
    """One slow charge or discharge or both, or a table of the OCV against the SOC.

    Args:
        files: The one file. In Python also one table, by its name.
        rated_capacity_ah: The charge of 100 SOC points.
        chemistry: nmc, which includes NCA and LCO, or lfp. By default the curve tells.
        root: The folder in which the file lies. By default the working folder.
        read: What the file leaves open: columns, units, sign and so on.
        max_gap_s: In use, a longer pause between two samples is taken for a rest.
    """

    curve: Curve

    def __init__(
        self,
        *,
        files: str | list[str],
        rated_capacity_ah: float,
        chemistry: ChemistryName | None = None,
        root: str | Path | None = None,
        read: ReadOptions | None = None,
        max_gap_s: float = 900.0,
    ) -> None:
        super().__init__()
        require_positive(rated_capacity_ah=rated_capacity_ah, max_gap_s=max_gap_s)
        self.chemistry, self.root = chemistry, Path(root or ".").expanduser()
        self.catalogue = Catalogue(files, "file", None, read)
        self.spec = DataSpec(
            preprocessing="steps",
            quantity="soc",
            channels=CHANNELS,
            length=360,
            rated_capacity_ah=rated_capacity_ah,
            period_s=_PERIOD_S,
            max_gap_s=max_gap_s,
            options={"guard": True},
        )

    def use_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        self.catalogue.tables = tables

    def setup(self, stage: str) -> None:
        if hasattr(self, "curve"):
            return
        source, *others = self.catalogue.sources(self.root)
        if others:
            raise BatlightError(
                f"data.files names {1 + len(others)} files. Name one test, or use my_cells_soc."
            )
        reading, is_table = read_log_or_table(source, self.catalogue.options)
        with errors_about(source.name):
            if is_table:
                reading = ocv_points(reading)
                curve = curve_of_table(reading.table, self.chemistry)
            else:
                curve = self._curve_of_log(reading.table)
        self.file_name, self._layout = source.name, reading.layout
        self.curve = curve._replace(notes=[*curve.notes, *reading.notes])

    def _curve_of_log(self, log: pd.DataFrame) -> Curve:
        if len(by_cell(log)) > 1:
            raise BatlightError("It holds several cells. Give the test of one.")
        try:
            test = find_slow_test(log, self.spec.rated_capacity_ah)
        except BatlightError as error:
            raise BatlightError(f"It is no slow test. {error} Use my_cells_soc for it.") from error
        return curve_of_test(test, self.spec.sampler, self.chemistry)

    def batch_of(self, series: Series) -> Batch:
        batch = self.spec.sampler.batch_of_means(np.stack(series[:3], 1)[None])
        return replace(batch, target=torch.tensor(series.soc_percent[None]).float())

    def calibration_batches(self) -> list[Batch]:
        return [self.batch_of(self.curve.series)]

    def summary(self) -> DataSummary:
        curve, fingerprints = self.curve, Fingerprints("Files")
        fingerprints.add(self.file_name, [curve.series.soc_percent, curve.series.volt])
        samples = len(curve.series.volt if curve.points is None else curve.points)
        return DataSummary(
            description=f"{self.file_name}, {curve.kind}",
            unit="files",
            samples={"train": {self.file_name: samples}},
            dropped={},
            fingerprints=fingerprints.by_name,
            notes={self.file_name: curve.notes} if curve.notes else {},
            read_options=self.catalogue.options,
            layouts=[self._layout],
        )

    def rows(self, split: Split) -> NoReturn:
        raise BatlightError("One slow test leaves no data to score on. Use logs of several cells.")

    def evaluation_dataloader(self, split: Split) -> NoReturn:
        self.rows(split)
