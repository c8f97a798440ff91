"""The task for logs with no labels. It never scores the model against its own labels."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from batlight.cell import CellModel
from batlight.data import ESTIMATE, TRUSTED, Batch, DataModule, Split
from batlight.io import TIME
from batlight.training import Evaluation, Findings, Task
from batlight_plugins.soc import cell_report, examples
from batlight_plugins.soc.field import report, scores
from batlight_plugins.soc.field.datamodule import BMS_SOC, FieldFiles
from batlight_plugins.soc.field.head import FieldAdaptiveHead, FieldHead
from batlight_plugins.soc.heads.adaptive.network import usual_ranges
from batlight_plugins.soc.suites.rows import SECONDS

_ODD_SOH = 120.0


class FieldTask(Task):
    """Trains on a recovered SOC. Its MAE is that of the voltage of held-out logs, in mV."""

    requires = frozenset({"causal"})
    datamodule_class = FieldFiles
    checks_every_slot = False

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        small: dict[str, Any] = {"period_s": 30, "length": 24, "batch_size": 4, "guard": True}
        data = FieldFiles(
            files="", rated_capacity_ah=examples.CAPACITY_AH, split_by="time", **small
        )
        data.use_tables({"day": examples.day(0)})
        return {"field": data}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            data = self.trainer.datamodule  # type: ignore[attr-defined]
            for head in self._field_heads():
                head.adopt(data.recovered, data.chemistry)
                if isinstance(head, FieldAdaptiveHead):
                    self._widen_ranges(data)

    def _widen_ranges(self, data: FieldFiles) -> None:
        """Beyond the logs, that head holds wherever the chemistry's own model does."""
        own, rated_ah = self.network.input_ranges, data.spec.rated_capacity_ah
        self.network.input_ranges = dict(usual_ranges(data.chemistry, rated_ah, own))

    def _field_heads(self) -> list[FieldHead | FieldAdaptiveHead]:
        slots = self.network.slots.values()
        return [slot for slot in slots if isinstance(slot, FieldHead | FieldAdaptiveHead)]

    def _cell(self, data: FieldFiles) -> CellModel:
        return self.network.cell or data.recovered.cell

    def errors_to_score(self, prediction: Tensor, batch: Batch) -> Tensor:
        data, signals = self.trainer.datamodule, batch.inputs[0].numpy(force=True)  # type: ignore[attr-defined]
        cell = copy.deepcopy(self._cell(data)).cpu()
        estimates = prediction[0].double().numpy(force=True)
        volt = scores.voltage_ahead(cell, self.network, signals, estimates)
        return torch.tensor(1000 * (volt - signals[:, 0]), device=prediction.device)[None]

    def evaluate(self, rows: pd.DataFrame, data: Any, split: Split) -> Evaluation:
        network, rated_ah = self.network.cpu().eval(), data.spec.rated_capacity_ah
        voltages = self._voltages(self._cell(data), rows, data, split)
        usual = self._voltages(data.expected.cell_model(rated_ah), rows, data, split)
        errors, usual_errors = map(cell_report.mae_by_recording, (voltages, usual))
        mae, usual_mae = (float(own["error_mv"].abs().mean()) for own in (voltages, usual))
        estimates = pd.concat(scores.streamed(network, log, split) for log in data.field_logs)
        capacities = scores.capacities(network, data.field_logs)
        untrusted = 100 * float(np.average(~estimates[TRUSTED], weights=estimates[SECONDS]))
        scale = data.recovered.scale
        held = "include" if self._field_heads() else "of this head lack"
        facts = {
            "Not scored": "These logs have no reference, so the error of the SOC is not known.",
            "Voltage": f"On held-out data, the model predicts the voltage {scores.AHEAD_S / 60:g} "
            f"minutes ahead with an MAE of {mae:.1f} mV. The usual cell of {data.chemistry} has "
            f"{usual_mae:.1f} mV.",
            "Capacity": report.about_capacities(capacities),
            "Scale": f"{report.about_scale(scale, data.chemistry, rated_ah)} The intervals "
            f"{held} that doubt.",
            "Offset": f"The current sensor reads {data.offset_ampere:+.2g} A at no current.",
            "Trust": f"The estimates are not trusted for {untrusted:.0f} % of the held-out time.",
        }
        details: dict[str, Any] = {"scale": scale._asdict(), "untrusted_percent": untrusted}
        details["offset_ampere"] = data.offset_ampere
        if BMS_SOC in estimates and estimates[BMS_SOC].nunique() > 1:
            distance = scores.from_straight_line(estimates[ESTIMATE], estimates[BMS_SOC])
            details["points_from_bms_line"] = distance
            facts["BMS"] = (
                f"The estimates lie {distance:.1f} points from a straight line through the BMS's "
                "own SOC, on average. That SOC was no input, and is no reference."
            )
        if network.learns and (reason := data.against_a_network()):
            facts["Warning"] = (
                f"A trained network may be far off, as {reason}. Leave out the options of the "
                "model, or give --model.embedding identity --model.head field_adaptive."
            )
        if mae > usual_mae or scale.curve_soh_percent > _ODD_SOH:
            fault = "predicts the voltage worse than the usual cell"
            fault = fault if mae > usual_mae else "suggests far more than the rated capacity"
            facts["Doubt"] = (
                f"The fit {fault}, so its SOC may be far off. Check data.series, "
                "data.rated_capacity_ah, data.chemistry and the sensors."
            )
        if data.series > 1:
            facts["Use"] = (
                f"The model is of one cell. Give --series {data.series} to estimate and export."
            )
        by_log = {k: {"MAE / mV": v, "usual cell": usual_errors[k]} for k, v in errors.items()}
        tables = {"Voltage of held-out data": by_log, "Capacity, from a fresh start": capacities}
        figures = {
            "held_out_estimates": report.plot_estimates(estimates),
            "cell_model": cell_report.plot_cell_model(self._cell(data), network.input_ranges),
            "predicted_voltage": cell_report.plot_voltage(voltages),
        }
        return Evaluation(
            rows=estimates.drop(columns=SECONDS),
            pooled={"mae": mae},
            per_cell={name: {"mae": error} for name, error in errors.items()},
            baselines={},
            findings=Findings(
                summary=f"A fit on {data.summary().description}, with no labels.",
                facts=facts,
                details=details,
                figures=figures,
                tables={title: table for title, table in tables.items() if table},
            ),
        )

    def _voltages(
        self, cell: CellModel, rows: pd.DataFrame, data: FieldFiles, split: Split
    ) -> pd.DataFrame:
        """In the form of `cell_report.simulated_rows`."""
        tables = []
        for number, steps in rows.groupby("stretch", sort=False):
            signals = data.stretches(split)[number].step_means()
            volt = scores.voltage_ahead(cell, self.network, signals, steps[ESTIMATE].to_numpy())
            own = {"recording": steps["cell"], "measured": signals[:, 0], "predicted": volt}
            tables.append(steps[[TIME]].assign(**own, error_mv=1000 * (volt - signals[:, 0])))
        return pd.concat(tables)
