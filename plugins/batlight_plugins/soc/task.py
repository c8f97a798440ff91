"""The SOC task and its scores."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import metadata
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from batlight.data import Batch, DataModule, Split
from batlight.errors import BatlightError, require_positive
from batlight.io import CURRENT
from batlight.metrics import tracking_errors
from batlight.training import Evaluation, Task, Verdict
from batlight_plugins.soc import cell_report
from batlight_plugins.soc.baselines import COUNTING, Baseline, counting_network, fitted_baselines
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.simulated import SimulatedDrive
from batlight_plugins.soc.data.stretches import Stretch
from batlight_plugins.soc.plots import plot_drift, plot_impulse_response, plot_weights
from batlight_plugins.soc.scoring import Method, estimated_rows, pooled, run_model
from batlight_plugins.soc.suites import service, stress
from batlight_plugins.soc.suites.cases import AGED_CAPACITY, OFFSET_C_RATE
from batlight_plugins.soc.suites.standard import REMEDY, ServiceStandard

_IN_SERVICE = ("ekf_2rc", "counting_with_reset")


class SocTask(Task):
    """Estimates SOC at every step, and scores it beside simple baselines.

    Args:
        baselines: By default an EKF, and Coulomb counting with and without a reset at full charge.
            If the current has no sign, ridge and repeating the last reference, which comes a step
            late, or as late as a fusion's.
        service_suite: Also score each log as logged, woken, with an offset, aged, with glitches
            and asleep. It needs a current with a sign.
        good_enough_mae: The verdict accepts no higher MAE in any case of the service suite.
        stress: Also score with noise, offsets, wrong and cold starts, unseen profiles and drift.
        stress_offsets_ampere: The current offsets of the stress suite; each is tried both ways.
        choose_on_cold_starts: In the validations of a fit, start afresh twice in each recording.
            From a full cell, a poor model can do as well as a good one.
        choose_in_service: Also validate on each recording with an offset, and as an aged cell.
    """

    requires = frozenset({"causal"})
    datamodule_class = WindowDataModule
    cells_count_alike = True

    def __init__(
        self,
        *,
        baselines: Sequence[Baseline] | None = None,
        service_suite: bool = True,
        good_enough_mae: float = 5.0,
        stress: bool = False,
        stress_offsets_ampere: Sequence[float] = (0.1, 0.3),
        choose_on_cold_starts: bool = False,
        choose_in_service: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_positive(good_enough_mae=good_enough_mae)
        self.good_enough_mae = good_enough_mae
        for offset in stress_offsets_ampere:
            require_positive(stress_offsets_ampere=offset)
        self.stress, self.stress_offsets_ampere = stress, stress_offsets_ampere
        self.baselines, self.choose_on_cold_starts = baselines, choose_on_cold_starts
        self.choose_in_service, self.service_suite = choose_in_service, service_suite

    def build(self, data: DataModule) -> None:
        if not data.spec.signed_current and COUNTING.keys() & set(self.baselines or ()):
            raise BatlightError("model.baselines: counting charge needs a current with a sign.")
        super().build(data)

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        small: dict[str, Any] = {"temperatures": [25], "period_s": 30, "score_period_s": 30}
        small |= {"train_profiles": ["highway", "highway+aggressive"], "unseen_profiles": []}
        small |= {"test_profiles": ["aggressive"], "length": 24, "batch_size": 4}
        pack = metadata.entry_points(group="batlight.datamodules")["simulated_pack"].load()
        return {"soc": SimulatedDrive(**small), "pack": pack(cells=4, **small)}

    def estimate_to_choose(self, batch: Batch) -> Tensor:
        """The estimates on one recording, with a row for each case."""
        estimates = self._with_cold_starts(batch) if self.choose_on_cold_starts else self(batch)
        spec = self.network.spec
        if not (self.choose_in_service and spec.signed_current and CURRENT in spec.channels):
            return estimates
        inputs, offset = batch.inputs.repeat(3, 1, 1), OFFSET_C_RATE * spec.rated_capacity_ah
        current = inputs[..., spec.channel_index(CURRENT)]
        current[0] += offset
        current[1] -= offset
        current[2] *= AGED_CAPACITY
        changed = (self(replace(batch, inputs=case[None])) for case in inputs)
        return torch.cat([estimates, estimates, *changed])  # the unchanged case counts twice

    def _with_cold_starts(self, batch: Batch) -> Tensor:
        assert batch.target is not None
        thirds = (tensor.chunk(3, 1) for tensor in (batch.inputs, batch.time_s, batch.target))
        parts = (
            replace(batch, inputs=inputs, time_s=time_s - time_s[:, :1], target=target)
            for inputs, time_s, target in zip(*thirds, strict=True)
        )
        return torch.cat([self(part) for part in parts], 1)

    def _service_suite(
        self, data: WindowDataModule, split: Split, baselines: Sequence[str] = _IN_SERVICE
    ) -> service.Suite:
        if not (self.service_suite and data.spec.signed_current):
            return {}
        models = {service.MODEL: self.network.cpu().eval()}
        models |= {name: counting_network(name, data) for name in baselines}
        return service.run_service_suite(models, data.logs(split))

    def score(self, rows: pd.DataFrame, column: str) -> dict[str, Any]:
        return pooled(rows, column)

    def verdict(self, data: Any, tested: Evaluation) -> Verdict | None:
        intervals = self.network.intervals
        standard = ServiceStandard(
            max_mae=self.good_enough_mae,
            level=intervals.level if intervals else None,
            remedy=REMEDY,
            flags={name: f"--model.head {name}" for name in _IN_SERVICE},
        )
        head = type(self.network.slots.get("head"))  # a model is no rival to itself
        others = [name for name in _IN_SERVICE if COUNTING[name] is not head]
        validation = self._service_suite(data, "val", others)
        return standard.verdict(validation, tested.details.get("service", {}))

    def evaluate(self, rows: pd.DataFrame, data: Any, split: Split) -> Evaluation:
        network, branches = self.network.cpu().eval(), self.network.branches
        baselines = fitted_baselines(self.baselines, data, network.feedback_steps or 1)
        methods = baselines | {f"branch_{k}": partial(run_model, v) for k, v in branches.items()}
        stretches, tables = [], []
        for number, steps in rows.groupby("stretch", sort=False):
            stretches.append(stretch := data.stretches(split)[number])
            own = {"prediction": partial(_at_every_row, steps["prediction"].to_numpy())}
            tables.append(estimated_rows(network, own | methods, stretch))
        rows = pd.concat(tables, ignore_index=True)

        typical = sorted(stretches, key=len)[len(stretches) // 2]
        figures = {"impulse_response": plot_impulse_response(network, typical)}
        if branches:
            figures["fusion_weights"] = plot_weights(network, max(stretches, key=len))
        details: dict[str, Any] = {"all_rows": tracking_errors(rows["prediction"], rows["target"])}
        printed: dict[str, Any] = {}
        if cell := network.cell:
            voltages = cell_report.simulated_rows(cell, stretches)
            details["voltage_mae_mv"] = errors = cell_report.mae_by_recording(voltages)
            printed["Voltage of the cell model"] = {k: {"MAE / mV": v} for k, v in errors.items()}
            figures["cell_model"] = cell_report.plot_cell_model(cell, network.input_ranges)
            figures["predicted_voltage"] = cell_report.plot_voltage(voltages)
        if suite := self._service_suite(data, split):
            details["service"] = suite
        if self.stress:
            stressed: dict[str, Method] = {"model": partial(run_model, network), **baselines}
            unseen = data.stretches("unseen") if split == "test" else []
            cases = stress.cases(stretches, unseen, self.stress_offsets_ampere)
            details["stress"], drift = stress.run_suite(cases, stressed, network)
            if drift:
                figures["drift"] = plot_drift(drift, stressed)
        result = self.evaluation_of(rows, baselines, rows["group"])
        for prefix, scores in (("", result.baselines), ("branch_", result.branches)):
            for name in scores:
                scores[name]["all_rows"] = tracking_errors(rows[prefix + name], rows["target"])
        return replace(result, details=details, figures=figures, tables=printed)


def _at_every_row(step_estimates: Any, stretch: Stretch, initial: float) -> Any:
    return stretch.at_every_row(step_estimates)
