"""The task for pieces of charges, and its scores."""

from dataclasses import replace
from typing import Any

import pandas as pd

from batlight.data import ESTIMATE, SPREAD, DataModule, Split
from batlight.io import CYCLE
from batlight.metrics import coverage
from batlight.training import Evaluation, Task
from batlight_plugins.soh.charge.baselines import Baselines
from batlight_plugins.soh.charge.datamodule import ChargeDataModule
from batlight_plugins.soh.charge.sampler.pieces import inputs_of
from batlight_plugins.soh.charge.simulated import SimulatedCharges
from batlight_plugins.soh.charge.target import TRACKED, TRACKED_BOUNDS, case_rows, tracked_columns

_TRACKED_AS = dict(zip((TRACKED, *TRACKED_BOUNDS), (ESTIMATE, "lower", "upper"), strict=True))


class SohChargeTask(Task):
    """Estimates SOH from a piece of a charge, and scores it beside ridge and boosted trees."""

    datamodule_class = ChargeDataModule
    cells_count_alike = True
    checks_every_slot = False
    _baselines: tuple[DataModule, Baselines] | None = None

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

    def advice(self, data: Any) -> list[str]:
        _, rows, _ = next(case_rows(self.network.cpu().eval(), data, "val"))
        rows = rows.join(baselines := self.baseline_estimates(data, "val"))
        own = self.score(rows, ESTIMATE)["mae"]
        error, name = min((self.score(rows, name)["mae"], name) for name in baselines)
        advice = (
            f"On validation, the baseline {name} has a lower MAE than the model: {error:.2f} "
            f"against {own:.2f}. Raise trainer.max_epochs, or add cells."
        )
        return [advice] if error < own else []

    def evaluate(self, rows: pd.DataFrame, data: Any, split: Split) -> Evaluation:
        result, suite = super().evaluate(rows, data, split), {}
        rows = result.rows
        for name, outputs, inputs in case_rows(self.network, data, split):
            if name == "whole":  # from empty to full, its length would be the label
                continue
            baselines = self._fitted_baselines(data)(inputs)
            bounded = self.network.with_bounds(outputs[[ESTIMATE, SPREAD]])
            outputs = outputs.assign(**bounded | baselines)
            suite[name] = self._scores(outputs, baselines)
            if name == "scored":
                tracked = _tracked(outputs, ESTIMATE, self.network.intervals)
                rows = rows.join(tracked)
                followed = outputs[["cell", "target"]].join(tracked.rename(columns=_TRACKED_AS))
                for other in baselines:
                    followed[other] = _tracked(outputs.drop(columns=SPREAD), other, None)[TRACKED]
                suite["tracked"] = self._scores(followed, baselines)
        printed = {
            case: {name: scores["mae"] for name, scores in methods.items()}
            | {"model's coverage / %": methods["model"].get("coverage_percent")}
            for case, methods in suite.items()
        }
        return replace(result, rows=rows, details={"cases": suite}, tables={"MAE by case": printed})

    def _scores(self, rows: pd.DataFrame, baselines: Any) -> dict[str, dict[str, Any]]:
        own = self.score(rows, ESTIMATE) | (coverage(rows) if "lower" in rows else {})
        return {"model": own} | {name: self.score(rows, name) for name in baselines}


def _tracked(rows: pd.DataFrame, column: str, intervals: Any) -> pd.DataFrame:
    rows = rows.assign(**{ESTIMATE: rows[column]}).sort_values(CYCLE, kind="stable")
    return pd.concat(tracked_columns(cell, intervals) for _, cell in rows.groupby("cell"))
