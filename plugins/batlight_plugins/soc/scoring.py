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


def pooled(rows: pd.DataFrame, column: str) -> dict[str, Any]:
    """MAE and RMSE are means over the recordings, so each counts the same. The others are not."""
    errors, recordings = rows[column] - rows["target"], rows["cell"]
    mae, mse = (values.groupby(recordings).mean() for values in (errors.abs(), errors**2))
    means = {"mae": float(mae.mean()), "rmse": float(np.sqrt(mse).mean())}
    return tracking_errors(rows[column], rows["target"]) | means
