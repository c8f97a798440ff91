"""How far estimates are from their references, in the target's unit."""

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torchmetrics import functional


def regression_errors(prediction: ArrayLike, target: ArrayLike) -> dict[str, float]:
    """`mae` and `rmse`, and `mape` in percent of the target."""
    estimate, truth = _tensors(prediction, target)
    mape = functional.mean_absolute_percentage_error(estimate, truth).item()
    return _mae_and_rmse(estimate, truth) | {"mape": 100 * mape}


def tracking_errors(prediction: ArrayLike, target: ArrayLike) -> dict[str, float | None]:
    """`mae`, `rmse`, `max` and `p99`, and `r2`, which is None if the target is flat."""
    estimate, truth = _tensors(prediction, target)
    errors, varies = (estimate - truth).abs(), truth.max() > truth.min()
    return {
        **_mae_and_rmse(estimate, truth),
        "max": errors.max().item(),
        "p99": float(np.percentile(errors.numpy(), 99)),
        "r2": functional.r2_score(estimate, truth).item() if varies else None,
    }


def coverage(rows: pd.DataFrame) -> dict[str, float]:
    """From `target`, `lower` and `upper`: the percent inside, and the mean width."""
    inside = rows["target"].between(rows["lower"], rows["upper"])
    width = rows["upper"] - rows["lower"]
    return {"coverage_percent": 100 * float(inside.mean()), "width": float(width.mean())}


def _tensors(*series: ArrayLike) -> list[torch.Tensor]:
    return [torch.from_numpy(np.array(values, np.float64)) for values in series]


def _mae_and_rmse(estimate: torch.Tensor, truth: torch.Tensor) -> dict[str, float]:
    return {
        "mae": functional.mean_absolute_error(estimate, truth).item(),
        "rmse": functional.mean_squared_error(estimate, truth, squared=False).item(),
    }
