"""The task that forecasts life, and its scores."""

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from batlight.data import ESTIMATE, SPREAD, Batch, DataModule, Split
from batlight.errors import BatlightError
from batlight.io import CYCLE
from batlight.metrics import coverage
from batlight.training import Evaluation, Task
from batlight_plugins.life.baselines import baseline_estimates
from batlight_plugins.life.datamodule import AT_PERCENT, LifeDataModule
from batlight_plugins.life.sampler import LifeBatch
from batlight_plugins.life.simulated import SimulatedLives
from batlight_plugins.life.target import folds, outputs_of


class LifeTask(Task):
    """Forecasts the cycle in which a cell's SOH falls under a threshold.

    Args:
        end_of_life_percent: That threshold, in percent of the rated capacity.
        group_by: Also score groups of cells, named by the first group of this regular expression.
    """

    datamodule_class = LifeDataModule
    checks_every_slot = False

    def __init__(
        self, *, end_of_life_percent: float = 80.0, group_by: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if not 1 < end_of_life_percent < 100:
            raise BatlightError(
                f"model.end_of_life_percent must be like 80, not {end_of_life_percent}."
            )
        try:
            self.group_by = re.compile(group_by or "()")
        except re.error as error:
            raise BatlightError(f"model.group_by is no regular expression: {error}.") from error
        self.end_of_life_percent = end_of_life_percent
        self._crossed: Tensor | None = None

    def build(self, data: Any) -> None:
        if isinstance(data, self.datamodule_class):
            data.end_life_at(self.end_of_life_percent)
        super().build(data)
        data.holds_cells_out = self.network.learns

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        return {"life": SimulatedLives(cells=7, length=8, batch_size=8)}

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """A censored cell costs nothing as long as its forecast lies beyond its record."""
        assert isinstance(batch, LifeBatch)
        assert batch.target is not None
        plain = Batch(inputs=batch.inputs, time_s=batch.time_s)
        with torch.no_grad():
            target = torch.where(batch.censored, batch.target.maximum(self(plain)), batch.target)
        return super().training_step(replace(plain, target=target), batch_idx)

    def on_validation_start(self) -> None:
        super().on_validation_start()
        data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        self._crossed = None
        if data.is_trained_on("val") and not self.network.learns:
            with torch.inference_mode(False):
                model = copy.deepcopy(self.network).cpu().eval()
                rows = pd.concat(outputs_of(*fold) for fold in folds(model, data, "val"))
            rows = data.rows("val").merge(rows, "left", ["cell", CYCLE, AT_PERCENT])
            self._crossed = torch.tensor(rows[ESTIMATE].to_numpy(), dtype=torch.float32)

    def estimate_to_choose(self, batch: Batch) -> Tensor:
        """`val_mae` is measured on cells that were left out."""
        return self(batch) if self._crossed is None else self._crossed.to(self.device)[batch.index]

    def baseline_estimates(self, data: Any, split: Split) -> pd.DataFrame:
        return baseline_estimates(data, split)

    def score(self, rows: pd.DataFrame, column: str) -> dict[str, Any]:
        """Give errors in cycles, and `life_percent`, the mean error in percent of the life."""
        errors = (rows[column] - rows["target"]).abs()
        scores = {"mae": errors.mean(), "rmse": (errors**2).mean() ** 0.5}
        scores["life_percent"] = 100 * (errors / (rows["target"] + rows[CYCLE])).mean()
        return {name: float(value) for name, value in scores.items()}

    def evaluate(self, rows: pd.DataFrame, data: Any, split: Split) -> Evaluation:
        """Cells that were trained on are scored by models that were solved without them."""
        network, parts = self.network.cpu().eval(), []
        crossed = data.is_trained_on(split) and not network.learns
        unseen = folds(network, data, split) if crossed else [(network, data, split)]
        for model, reduced, part in unseen:
            baselines = self.baseline_estimates(reduced, part)
            parts.append(outputs_of(model, reduced, part).join(baselines))
        scored = pd.concat(parts, ignore_index=True)
        if not crossed:
            scored = scored.loc[rows.index].assign(**{ESTIMATE: rows[ESTIMATE]})
        spread = [SPREAD] if SPREAD in network.extras else []
        bounded = network.with_bounds(scored[[ESTIMATE, *spread]])
        rows = scored[[*rows.columns, *baselines]].assign(**bounded)
        cases = {}
        for percent, known in rows.groupby(AT_PERCENT):
            own = self.score(known, ESTIMATE) | (coverage(known) if "lower" in known else {})
            cases[f"at_{percent:g}"] = {"model": own} | {k: self.score(known, k) for k in baselines}
        matches = map(self.group_by.search, rows["cell"])
        groups = pd.Series([(m and m[1].strip()) or np.nan for m in matches], rows.index)
        printed = {k: {name: s["life_percent"] for name, s in v.items()} for k, v in cases.items()}
        title = "Mean error in % of the life, by the share of the life that was known"
        result = self.evaluation_of(rows, baselines, groups)
        return replace(result, details={"cases": cases}, tables={title: printed} if cases else {})
