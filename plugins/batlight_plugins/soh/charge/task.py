"""The task for pieces of charges, and its scores."""

from dataclasses import replace
from typing import Any

import pandas as pd

from batlight.data import ESTIMATE, SPREAD, DataModule, Split
from batlight.errors import require_positive
from batlight.io import CYCLE
from batlight.metrics import coverage
from batlight.training import Evaluation, Standard, Task, Verdict
from batlight_plugins.soh.charge.baselines import Baselines
from batlight_plugins.soh.charge.datamodule import ChargeDataModule
from batlight_plugins.soh.charge.sampler.pieces import inputs_of
from batlight_plugins.soh.charge.simulated import SimulatedCharges
from batlight_plugins.soh.charge.target import TRACKED, TRACKED_BOUNDS, case_rows, tracked_columns

_TRACKED_AS = dict(zip((TRACKED, *TRACKED_BOUNDS), (ESTIMATE, "lower", "upper"), strict=True))


class SohChargeTask(Task):
    """Estimates SOH from a piece of a charge, and scores it beside ridge and boosted trees.

    Args:
        good_enough_mae: The verdict accepts no higher MAE in any case.
    """

    datamodule_class = ChargeDataModule
    cells_count_alike = True
    checks_every_slot = False
    _baselines: tuple[DataModule, Baselines] | None = None

    def __init__(self, *, good_enough_mae: float = 3.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_positive(good_enough_mae=good_enough_mae)
        self.good_enough_mae = good_enough_mae

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        return {"charges": SimulatedCharges(cells=4, cycles=12, length=8, batch_size=8)}

    def _fitted_baselines(self, data: Any) -> Baselines:
        if not self._baselines or self._baselines[0] is not data:
            self._baselines = data, Baselines(data)
        return self._baselines[1]

    def baseline_estimates(self, data: Any, split: Split) -> pd.DataFrame:
        pieces = [labelled.sample.data for labelled in data.samples(split)]
        return pd.DataFrame(self._fitted_baselines(data)(inputs_of(pieces, data.spec.length)))

    def score(self, rows: pd.DataFrame, column: str) -> dict[str, Any]:
        """`mae` is the mean of the cells' MAEs. `rmse` and `max` are over all pieces."""
        errors = (rows[column] - rows["target"]).abs()
        scores = {"mae": errors.groupby(rows["cell"]).mean().mean()}
        scores |= {"rmse": (errors**2).mean() ** 0.5, "max": errors.max()}
        return {name: float(value) for name, value in scores.items()}

    def verdict(self, data: Any, tested: Evaluation) -> Verdict | None:
        intervals = self.network.intervals
        standard = Standard(
            max_mae=self.good_enough_mae,
            level=intervals.level if intervals else None,
            remedy="For a better model, check the labels, raise trainer.max_epochs, or add cells.",
        )
        return standard.verdict(self._cases(data, "val")[0], tested.details["cases"])

    def evaluate(self, rows: pd.DataFrame, data: Any, split: Split) -> Evaluation:
        result = super().evaluate(rows, data, split)
        suite, tracked = self._cases(data, split)
        return replace(result, rows=result.rows.join(tracked), details={"cases": suite})

    def _cases(self, data: Any, split: Split) -> tuple[dict[str, Any], pd.DataFrame]:
        """The scores by case and method, and the tracked SOH of the scored pieces."""
        suite = {}
        for name, outputs, inputs in case_rows(self.network, data, split):
            if name == "whole":  # from empty to full, its length would be the label
                continue
            baselines = self._fitted_baselines(data)(inputs)
            bounded = self.network.with_bounds(outputs[[ESTIMATE, SPREAD]])
            outputs = outputs.assign(**bounded | baselines)
            suite[name] = self._scores(outputs, baselines)
            if name == "scored":
                tracked = _tracked(outputs, ESTIMATE, self.network.intervals)
                followed = outputs[["cell", "target"]].join(tracked.rename(columns=_TRACKED_AS))
                for other in baselines:
                    followed[other] = _tracked(outputs.drop(columns=SPREAD), other, None)[TRACKED]
                suite["tracked"] = self._scores(followed, baselines)
        return suite, tracked

    def _scores(self, rows: pd.DataFrame, baselines: Any) -> dict[str, dict[str, Any]]:
        own = self.score(rows, ESTIMATE) | (coverage(rows) if "lower" in rows else {})
        return {"model": own} | {name: self.score(rows, name) for name in baselines}


def _tracked(rows: pd.DataFrame, column: str, intervals: Any) -> pd.DataFrame:
    rows = rows.assign(**{ESTIMATE: rows[column]}).sort_values(CYCLE, kind="stable")
    return pd.concat(tracked_columns(cell, intervals) for _, cell in rows.groupby("cell"))
