"""Errors between two series in percent."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torchmetrics import functional


def regression_errors(prediction: ArrayLike, target: ArrayLike) -> dict[str, float]:
    """`mae` and `rmse` in percentage points, and `mape` in percent of the target."""
    estimate, truth = (torch.from_numpy(np.array(x, np.float64)) for x in (prediction, target))
    return {
        "mae": functional.mean_absolute_error(estimate, truth).item(),
        "rmse": functional.mean_squared_error(estimate, truth, squared=False).item(),
        "mape": 100 * functional.mean_absolute_percentage_error(estimate, truth).item(),
    }
