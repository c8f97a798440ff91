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
    """From a reset state. Only a fusion with feedback gets the labels, after its delay."""
    batch = stretch.labelled_batch(initial_soc_percent)
    with torch.inference_mode():
        return stretch.at_every_row(model(batch)[0].numpy())


@torch.inference_mode()
def estimated_rows(
    model: Model, stretch: Stretch, methods: Mapping[str, Method], initial: float = math.nan
) -> pd.DataFrame:
    """A column for each method. The first is `model`, whose bounds and other outputs follow."""
    keys = {"cell": stretch.recording, "group": stretch.group, TIME: stretch.time_s}
    columns = {name: method(stretch, initial) for name, method in methods.items()}
    outputs = model.outputs(stretch.batch(initial)) if model.extras else {}
    values = {name: steps[0].double().numpy()[stretch.row_steps] for name, steps in outputs.items()}
    percent, elapsed_s = next(iter(columns.values())), stretch.time_s - stretch.time_s[0]
    values = model.with_bounds(values | {ESTIMATE: percent}, elapsed_s, percent[0])
    del values[ESTIMATE]
    return pd.DataFrame(keys | {"target": stretch.soc_percent} | columns | values)


def pooled(rows: pd.DataFrame, column: str) -> dict[str, Any]:
    """MAE and RMSE are means over the recordings, so each counts the same. The others are not."""
    errors, recordings = rows[column] - rows["target"], rows["cell"]
    mae, mse = (values.groupby(recordings).mean() for values in (errors.abs(), errors**2))
    means = {"mae": float(mae.mean()), "rmse": float(np.sqrt(mse).mean())}
    return tracking_errors(rows[column], rows["target"]) | means
