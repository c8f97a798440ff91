"""How the estimates are scored, and what they must beat."""

import numpy as np
import pandas as pd

from batlight.data import DataModule, SampleDataModule, Split
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.training import Task
from batlight_plugins.common.own_files.labelled import LabelledFiles
from batlight_temperature.simulate import simulated_logs


class TemperatureTask(Task):
    """Scores surface temperature beside the mean, ridge, and a curve over the resistance."""

    def baseline_estimates(self, data: SampleDataModule, split: Split) -> pd.DataFrame:
        curve = np.polyfit(_log_resistance(data, "train"), data.rows("train")["target"], 2)
        resistance = np.polyval(curve, _log_resistance(data, split))
        return super().baseline_estimates(data, split).assign(resistance=resistance)

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        data = LabelledFiles(
            files=[],
            sampler="load_windows",
            target="temperature",
            label_column=SURFACE_TEMPERATURE,
            channels=[VOLTAGE, CURRENT],
            rated_capacity_ah=3.0,
            length=16,
            period_s=2.0,
            max_gap_s=60.0,
        )
        data.use_tables(simulated_logs(count=5))
        return {"temperature": data}


def _log_resistance(data: SampleDataModule, split: Split) -> np.ndarray:
    """The slope of the voltage's steps over the current's, in each window."""
    windows = np.stack([labelled.sample.data[:, :2] for labelled in data.samples(split)])
    volt, ampere = np.diff(windows, axis=1).T
    return np.log(np.maximum((volt * ampere).sum(0) / (ampere**2).sum(0), 1e-4))
