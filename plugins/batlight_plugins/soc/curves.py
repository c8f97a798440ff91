"""Curves with a value for each point of SOC, which C reads in a few instructions."""

import numpy as np
import torch
from torch import Tensor

CURVE_START, CURVE_POINTS = -10.0, 121
CURVE_SOCS = CURVE_START + np.arange(CURVE_POINTS)


def on_curve(curve: Tensor, soc: Tensor) -> tuple[Tensor, Tensor]:
    """The curve's value and its slope."""
    place = (soc - CURVE_START).clamp(0.0, CURVE_POINTS - 1.001)
    row, slopes = place.long(), curve.diff()
    starts = curve[:-1] - slopes * torch.arange(CURVE_POINTS - 1)
    return starts[row] + place * slopes[row], slopes[row]
