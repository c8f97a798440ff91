"""Run networks over whole stretches, and score what they give at every row."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight.data import ESTIMATE
from batlight.io import TIME
from batlight.metrics import tracking_errors
from batlight.nn import Model
from batlight_plugins.soc.data.stretches import Stretch

Method = Callable[[Stretch, float], np.ndarray]  # from an initial SOC or NaN, to each row's SOC


def run_model(model: Model, stretch: Stretch, initial_soc_percent: float) -> np.ndarray:
    """From a reset state. The labels reach nothing but a fusion with feedback, and that late."""
    batch = stretch.labelled_batch(initial_soc_percent)
    with torch.inference_mode():
        return stretch.at_every_row(model(batch)[0].numpy())


def estimated_rows(
    stretch: Stretch, methods: Mapping[str, Method], initial_soc_percent: float = math.nan
) -> pd.DataFrame:
    """The stretch's rows with a column per method."""
    columns = {name: method(stretch, initial_soc_percent) for name, method in methods.items()}
    return pd.DataFrame(
        {
            "cell": stretch.recording,
            "group": stretch.group,
            TIME: stretch.time_s,
            "target": stretch.soc_percent,
            **columns,
        }
    )


@torch.inference_mode()
def with_bounds(
    rows: pd.DataFrame,
    column: str,
    model: Model,
    stretch: Stretch,
    initial_soc_percent: float = math.nan,
) -> pd.DataFrame:
    """The stretch's rows, with the model's bounds and further columns if it has any."""
    outputs = model.outputs(stretch.batch(initial_soc_percent)) if model.extras else {}
    step = np.arange(len(stretch)) // stretch.rows_per_step
    values = {name: at_steps[0].double().numpy()[step] for name, at_steps in outputs.items()}
    percent, elapsed_s = rows[column].to_numpy(), stretch.time_s - stretch.time_s[0]
    values = model.with_bounds(values | {ESTIMATE: percent}, elapsed_s, percent[0])
    del values[ESTIMATE]
    return rows.assign(**values)


def per_recording(rows: pd.DataFrame, column: str) -> dict[str, dict[str, Any]]:
    recordings = rows.groupby("cell", sort=False)
    return {name: tracking_errors(part[column], part["target"]) for name, part in recordings}


def pooled(rows: pd.DataFrame, column: str) -> dict[str, Any]:
    """MAE and RMSE are means over the recordings, so that each counts the same; the rest are over
    all rows."""
    each = per_recording(rows, column).values()
    means = {key: float(np.mean([scores[key] for scores in each])) for key in ("mae", "rmse")}
    return tracking_errors(rows[column], rows["target"]) | means


def per_group(rows: pd.DataFrame, column: str) -> dict[str, dict[str, Any]]:
    return {name: pooled(part, column) for name, part in rows.groupby("group", sort=False)}
