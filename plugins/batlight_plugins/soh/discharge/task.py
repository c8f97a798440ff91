"""The SOH task and its scores."""

from dataclasses import replace
from statistics import mean
from typing import Any

import pandas as pd

from batlight.data import DataModule, Split
from batlight.errors import require_positive
from batlight.io import CURRENT, CYCLE, SURFACE_TEMPERATURE, VOLTAGE
from batlight.metrics import regression_errors
from batlight.training import Evaluation, Task
from batlight_plugins.common.channels import DISCHARGED_AH
from batlight_plugins.soh.discharge.baselines import baseline_estimates
from batlight_plugins.soh.discharge.datamodule import CycleDataModule
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from batlight_plugins.soh.discharge.target import end_of_life, end_of_life_error


class SohTask(Task):
    """Estimates SOH from one discharge, and scores it beside Coulomb counting and ridge.

    Args:
        end_of_life_percent: The SOH below which a cell has reached its end of life.
    """

    datamodule_class = CycleDataModule

    def __init__(self, *, end_of_life_percent: float = 70.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_positive(end_of_life_percent=end_of_life_percent)
        self.threshold = end_of_life_percent

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        channels = (VOLTAGE, CURRENT, SURFACE_TEMPERATURE, DISCHARGED_AH)
        sizes: dict[str, Any] = {"train_cells": "ab", "cycles": 12, "length": 24, "batch_size": 4}
        return {"soh": SimulatedAgeing(channels=channels, **sizes)}

    def baseline_estimates(self, data: Any, split: Split) -> pd.DataFrame:
        return baseline_estimates(data, split)

    def score(self, rows: pd.DataFrame, column: str) -> dict[str, Any]:
        """AEOLE is the mean over the cells that reach their end. It is None if one is missed."""
        errors: list[Any] = [
            end_of_life_error(life[CYCLE], life[column], life["target"], self.threshold)
            for _, life in rows.groupby("cell")
            if end_of_life(life[CYCLE], life["target"], self.threshold) is not None
        ]
        aeole = mean(errors) if errors and None not in errors else None
        return {**regression_errors(rows[column], rows["target"]), "aeole": aeole}

    def evaluate(self, rows: pd.DataFrame, data: Any, split: Split) -> Evaluation:
        from_cycle: dict[str, dict[str, Any]] = {}
        for cell, starts in data.start_cycles.items() if split == "test" else ():
            life = rows[rows["cell"] == cell]
            later = {str(start): life[life[CYCLE] >= start] for start in starts}
            from_cycle[cell] = {k: self.score(v, "prediction") for k, v in later.items() if len(v)}
        return replace(super().evaluate(rows, data, split), details={"from_cycle": from_cycle})
