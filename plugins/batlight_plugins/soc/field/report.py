"""The sentences and the plot of a fit with no reference."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from batlight.data import ESTIMATE
from batlight.errors import number_of
from batlight_plugins.soc.field.datamodule import BMS_SOC
from batlight_plugins.soc.field.scale import NORMAL_90, Scale
from batlight_plugins.soc.suites.rows import SECONDS

_MAX_LOGS = 3  # in the plot
_MAX_POINTS = 5000


def about_scale(scale: Scale, chemistry: str, rated_ah: float) -> str:
    curve = f"the usual curve of {chemistry}"
    text = f"The logs are never full, so only {curve} says where 100 % is."
    if scale.full_charges:
        text = f"100 % is the end of a full charge. The logs have {scale.full_charges}."
    suggested = f"{scale.curve_soh_percent:.0f} ± {NORMAL_90 * scale.curve_soh_error:.0f} %"
    if scale.capacity == "rated":
        text += (
            f" 100 points are the rated {rated_ah:g} Ah, so the SOH is measured against the "
            f"battery of these logs. By {curve}, that has {suggested} of the rated capacity."
        )
    else:
        text += (
            f" 100 points are {rated_ah * scale.soh_percent / 100:.3g} Ah. That comes from "
            f"{curve}, by which the battery has {suggested} of the rated capacity."
        )
    return f"{text} All estimates may share an error of ±{NORMAL_90 * scale.soc_error:.1f} points."


def about_capacities(parts: Mapping[str, Mapping[str, float]]) -> str:
    values = [part["SOH / %"] for part in parts.values()]
    if len(values) < 2:
        return "The logs are too short to show whether the capacity repeats."
    return (
        f"Started afresh in {number_of(len(values), 'parts')} of the logs, the model ends at an "
        f"SOH of {min(values):.1f} to {max(values):.1f} %. It was fitted to most of them."
    )


def plot_estimates(rows: pd.DataFrame) -> Figure:
    """The longest logs, each beside the BMS's own SOC if it has one."""
    names = rows.groupby("cell")[SECONDS].sum().nlargest(_MAX_LOGS).index
    figure = Figure(figsize=(11, 1 + 2.6 * len(names)), dpi=110, layout="constrained")
    for name, axis in zip(names, figure.subplots(len(names), squeeze=False)[:, 0], strict=True):
        part = rows[rows["cell"] == name]
        shown = slice(None, None, 1 + len(part) // _MAX_POINTS)
        hours, part = np.cumsum(part[SECONDS].to_numpy())[shown] / 3600, part[shown]
        axis.plot(hours, part[ESTIMATE], color="#1f5fbf", linewidth=1.2, label="estimate")
        if "lower" in part:
            axis.fill_between(
                hours, part["lower"], part["upper"], color="#d5e3f7", label="interval"
            )
        if BMS_SOC in part:
            axis.plot(hours, part[BMS_SOC], color="#e08a1e", linewidth=1, label="the BMS's own")
        axis.set_title(name, parse_math=False)
        axis.set(xlabel="time without gaps / h", ylabel="SOC / %")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
