"""The task that gives the head `adaptive` the curve of one cell type."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from batlight.cell import CellModel
from batlight.cell.chemistry import Chemistry
from batlight.cell.smooth import SOC_KNOTS
from batlight.data import DataModule
from batlight.nn import Network
from batlight.training import DirectTask, Findings
from batlight_plugins.networks.embeddings import IdentityEmbedding
from batlight_plugins.networks.encoders.tokenwise import IdentityEncoder
from batlight_plugins.networks.losses import MaeLoss
from batlight_plugins.soc.cell_report import plot_cell_model
from batlight_plugins.soc.heads.adaptive.head import AdaptiveHead
from batlight_plugins.soc.heads.adaptive.network import usual_intervals, usual_ranges
from batlight_plugins.soc.slow_test.curve import Curve, at_rest, shaped_like
from batlight_plugins.soc.slow_test.datamodule import SlowTestFile

_JOIN_POINTS = 3.0  # the chemistry's curve joins the fitted one this far above the test's end
_POOR_MV = 25.0  # a larger median difference from the test is a fault of its data


class SlowTestTask(DirectTask):
    """Fits the OCV curve of the head `adaptive` to one slow test. The rest is the chemistry's."""

    datamodule_class = SlowTestFile

    def __init__(self) -> None:
        super().__init__(
            embedding=IdentityEmbedding, encoder=IdentityEncoder, head=AdaptiveHead, loss=MaeLoss()
        )

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        data = SlowTestFile(files="", rated_capacity_ah=2.0)
        curve = {"SOC": [0, 10, 25, 50, 75, 100], "OCV": [3.0, 3.44, 3.58, 3.73, 3.97, 4.18]}
        data.use_tables({"table": pd.DataFrame(curve)})
        return {"ocv": data}

    def fit_directly(self, data: SlowTestFile, level: float) -> Findings:
        curve, head = data.curve, partial(AdaptiveHead, chemistry=data.curve.chemistry)
        self.network = Network(data.spec, IdentityEmbedding, IdentityEncoder, head).eval()
        self.network.calibrate(batches := data.calibration_batches())
        if not curve.complete:
            join, series = np.array([curve.lowest_percent + _JOIN_POINTS]), curve.series
            rows = len(series.volt) * curve.lowest_percent / np.ptp(series.soc_percent)
            grid = np.linspace(0, curve.lowest_percent, round(rows))
            volt = shaped_like(curve.chemistry, join, self._cell.ocv(join), grid)
            self.network.calibrate([*batches, data.batch_of(at_rest(grid, volt))])
        own, rated_ah = self.network.input_ranges, data.spec.rated_capacity_ah
        self.network.input_ranges = dict(usual_ranges(curve.chemistry, rated_ah, own))
        self.network.intervals = usual_intervals(level) if level else None
        return self._findings(data)

    @property
    def _cell(self) -> CellModel:
        assert self.network.cell is not None
        return self.network.cell

    def _findings(self, data: SlowTestFile) -> Findings:
        curve, cell, is_test = data.curve, self._cell, data.curve.points is None
        if curve.points is None:
            volt, ampere, celsius, soc = curve.series
            fitted = cell.voltage(soc, ampere, celsius, data.spec.period_s)
        else:
            soc, volt = curve.points[["soc", "voltage"]].to_numpy().T
            fitted = cell.ocv(soc)
        difference_mv = float(1000 * np.median(np.abs(fitted - volt)))
        source = "as given" if data.chemistry else "from the curve"
        facts = {
            "Chemistry": f"{curve.chemistry}, {source}",
            "Capacity": f"100 points are the rated {data.spec.rated_capacity_ah:g} Ah. If that is "
            "not your cell's, set data.rated_capacity_ah.",
            "Measured": f"The OCV from 100 to {curve.lowest_percent:z.0f} %. The fitted voltage "
            f"differs from the file's by a median of {difference_mv:.1f} mV.",
            "Assumed": "The resistances, their rise in the cold, and the hysteresis come from the "
            f"chemistry{', as far as the test does not show them' * is_test}. The model learns "
            "them in use, with the capacity.",
            "Not scored": "No data is held out, so the error of the SOC is not known. To measure "
            "it, estimate a log whose SOC you know.",
        }
        if self.network.intervals:
            facts["Intervals"] = "They are set on other cell types, and not checked on this one."
        if difference_mv > _POOR_MV:
            facts["Warning"] = (
                "The cell model fits this file poorly. Look at the plot of the curve."
            )
        summary = f"A model with the head adaptive, from {data.file_name}: {curve.kind}."
        details = {"chemistry": curve.chemistry, "lowest_soc_percent": float(curve.lowest_percent)}
        figures = {
            "curve": _plot_curve(cell, curve, soc, volt, fitted),
            "resistances": plot_cell_model(cell, self.network.input_ranges),
        }
        details["median_difference_mv"] = difference_mv
        return Findings(summary=summary, facts=facts, details=details, figures=figures)


def _plot_curve(
    cell: CellModel, curve: Curve, soc: np.ndarray, volt: np.ndarray, fitted: np.ndarray
) -> Figure:
    figure = Figure(figsize=(11, 6), dpi=110, layout="constrained")
    level, error = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    style, socs = "-" if curve.points is None else "o", np.linspace(min(soc.min(), 0), 100, 300)
    usual = np.interp(socs, SOC_KNOTS, Chemistry.named(curve.chemistry).ocv_volt)
    level.plot(soc, volt, style, color="0.7", linewidth=2.5, label="measured")
    level.plot(socs, cell.ocv(socs), label="fitted OCV")
    level.plot(socs, usual, "--", linewidth=1, label=f"usual OCV of {curve.chemistry}")
    level.set(ylabel="voltage / V", ylim=(max(volt.min(), np.median(volt) - 0.8) - 0.1, None))
    level.legend(frameon=False)
    error.axhline(0, color="0.7", linewidth=1)
    error.plot(soc, 1000 * (fitted - volt), style, linewidth=0.8)
    error.set(xlabel="SOC / %", ylabel="fitted - measured / mV", ylim=(-50, 50))
    return figure
