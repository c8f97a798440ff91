"""The SOC task and its scores."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from batlight.data import Batch, DataModule, Split, Stretch, WindowDataModule
from batlight.errors import BatlightError, require_positive
from batlight.io import TIME
from batlight.nn import Network
from batlight.training import Evaluation, Task
from batlight_plugins.embeddings.identity import IdentityEmbedding
from batlight_plugins.encoders.identity import IdentityEncoder
from batlight_plugins.heads.coulomb_counting import CoulombCountingHead
from batlight_plugins.heads.ekf import EkfHead
from batlight_plugins.tasks.plot import plot_estimates
from batlight_plugins.tasks.soc.plots import plot_drift, plot_impulse_response
from batlight_plugins.tasks.soc.scoring import estimated_rows, per_group, per_recording, pooled
from batlight_plugins.tasks.soc.stress import run_suite, scenarios

BASELINES = {"coulomb_counting": CoulombCountingHead, "ekf_2rc": EkfHead}


class SocTask(Task):
    """Estimates SOC at every step, and scores it beside Coulomb counting and an EKF.

    Args:
        stress: Also score with noise, offsets, wrong and cold starts, unseen profiles and drift.
        stress_offsets_ampere: The current offsets of the stress suite; each is tried both ways.
    """

    requires = frozenset({"causal"})

    def __init__(
        self,
        *,
        stress: bool = False,
        stress_offsets_ampere: Sequence[float] = (0.1, 0.3),
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        for offset in stress_offsets_ampere:
            require_positive(stress_offsets_ampere=offset)
        self.stress, self.stress_offsets_ampere = stress, stress_offsets_ampere
        self._row_weights: dict[Split, Tensor] = {}

    def build(self, data: DataModule) -> None:
        if not isinstance(data, WindowDataModule):
            raise BatlightError(
                f"The task 'soc' needs a WindowDataModule, not {type(data).__name__}."
            )
        super().build(data)

    def row_weights(self, batch: Batch) -> Tensor:
        """Each recording counts the same, as in the reported MAE."""
        split: Split = "test" if self.trainer.testing else "val"
        if split not in self._row_weights:
            names = self.trainer.datamodule.rows(split)["cell"]  # type: ignore[attr-defined]
            self._row_weights[split] = 1 / torch.tensor(names.map(names.value_counts()).to_numpy())
        return self._row_weights[split].to(self.device)[batch.index]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._row_weights = {}

    def evaluate(self, rows: pd.DataFrame, data: DataModule, split: Split) -> Evaluation:
        assert isinstance(data, WindowDataModule)
        baselines, stretches, tables = _calibrated_baselines(data), [], []
        for number, steps in rows.groupby("stretch", sort=False):
            stretches.append(stretch := data.stretches(split)[number])
            tables.append(estimated_rows(stretch, baselines))
            tables[-1].insert(4, "prediction", stretch.at_every_row(steps["prediction"].to_numpy()))
        rows = pd.concat(tables, ignore_index=True)

        network = self.network.cpu().eval()
        figures = {
            "estimates": _plot_examples(rows, data.summary().description),
            "impulse_response": plot_impulse_response(network, _typical(stretches)),
        }
        details, stress_tables = {}, {}
        if self.stress:
            networks = {"model": network, **baselines}
            unseen = data.stretches("unseen") if split == "test" else []
            suite = scenarios(stretches, unseen, self.stress_offsets_ampere)
            details["stress"], drift = run_suite(suite, networks)
            stress_tables["MAE under stress"] = {
                name: {column: scores and scores[column]["mae"] for column in networks}
                for name, scores in details["stress"].items()
            }
            if drift is not None:
                figures["drift"] = plot_drift(drift, networks)
        return Evaluation(
            rows=rows,
            pooled=pooled(rows, "prediction"),
            per_cell=per_recording(rows, "prediction"),
            per_group=per_group(rows, "prediction"),
            baselines={
                name: pooled(rows, name)
                | {"per_cell": per_recording(rows, name), "per_group": per_group(rows, name)}
                for name in baselines
            },
            details=details,
            figures=figures,
            tables=stress_tables,
        )


def _calibrated_baselines(data: WindowDataModule) -> dict[str, Network]:
    """They step at every scored row: with the model's longer steps, the filter would be weaker."""
    stretches = [stretch.row_by_row() for stretch in data.stretches("train")]
    spec, training_data = stretches[0].spec, [stretch.labelled_batch() for stretch in stretches]
    baselines = {}
    for name, head in BASELINES.items():
        baselines[name] = Network(spec, IdentityEmbedding, IdentityEncoder, head).eval()
        baselines[name].calibrate(training_data)
    return baselines


def _typical(stretches: Sequence[Stretch]) -> Stretch:
    return sorted(stretches, key=len)[len(stretches) // 2]


def _plot_examples(rows: pd.DataFrame, title: str) -> Any:
    """The worst recording of each group, so that the picture does not flatter."""
    errors = (rows["prediction"] - rows["target"]).abs()
    by_recording = errors.groupby([rows["group"], rows["cell"]]).mean()
    worst = [cell for _, cell in by_recording.groupby(level=0).idxmax()]
    shown = rows[rows["cell"].isin(worst)]
    minutes = (shown[TIME] - shown.groupby("cell")[TIME].transform("first")) / 60
    return plot_estimates(
        shown.assign(minutes=minutes),
        list(BASELINES),
        x="minutes",
        x_label="time / min",
        y_label="SOC / %",
        title=f"{title}: the worst recording of each group",
    )
