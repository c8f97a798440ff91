"""Runs the cell model backwards: from each step's voltage to an SOC, with its error."""

from typing import NamedTuple

import torch
from torch import Tensor

from batlight.cell.model import CellModel, History, cold_factor

# The error that each unknown state causes, as a C-rate: the three RC pairs, and the hysteresis.
_UNKNOWN_C_RATES = (0.1, 0.1, 0.05, 0.02)


class SocReading(NamedTuple):
    """Each field is (batch, length)."""

    soc_percent: Tensor
    error: Tensor  # its standard deviation
    load_share: Tensor  # of the error in the voltage; 0 after a long rest
    novelty: Tensor  # how far load and temperature lie outside of the training data; 0 inside
    per_resistance: Tensor  # the points by which it is off if the resistances are doubled
    per_c_rate: Tensor  # the points by which it is off if the measured current is 1C too high
    drop_volt: Tensor  # what the cell model expects the load to add to the OCV
    volt_per_point: Tensor  # the slope of the OCV


def read_soc(
    cell: CellModel, tables: Tensor, volt: Tensor, c_rate: Tensor, celsius: Tensor, history: History
) -> SocReading:
    """The mean and the spread of the SOCs that can explain the voltage.

    Each piece between two knots gives an SOC and a likelihood. On a flat curve many pieces fit, and
    the error is large. `tables` are the cell's, or one such set for each sequence.
    """
    load, weights = cell.stack_load(c_rate, celsius, history), cell.temperature_weights(celsius)
    drop = cell.row_factors(load, weights) @ tables[..., 1:, :]
    expected = tables[..., :1, :] + drop
    resistance = (cold_factor(celsius, cell.per_kelvin)[..., None] * weights) @ cell.resistance

    # At a start the states are unknown. But a cell that is found at rest has often rested long.
    unknown = ((1 - history.known) * volt.new_tensor(_UNKNOWN_C_RATES)).sum(-1, keepdim=True)
    unknown = unknown * (0.1 + torch.tanh(5 * (load[..., :1].abs() + load[..., -1:])))
    load_error = (cell.load_size(load) * weights) @ cell.load_error + unknown * resistance
    error, novelty = cell.rest_error + load_error, cell.novelty(load, celsius)
    growth = cell.error_growth(novelty, volt, error.amin(-1))

    rise, width = expected[..., 1:] - expected[..., :-1], cell.soc_knots.diff()
    residual = volt[..., None] - (expected[..., :-1] + rise / 2)
    # The variance gets `growth`. Its square would pull the readings towards 50 % SOC.
    variance = error.square() * growth[..., None]
    precision = 1 / (variance + rise.square() / 6)
    cost = residual.square() * precision / 2
    weight = torch.exp((cost.amin(-1, keepdim=True) - cost).clamp(min=-30))
    weight = weight * precision.sqrt() * width
    weight = weight / weight.sum(-1, keepdim=True)
    slope = rise * precision * (width / 6)  # points per volt
    socs = (cell.soc_knots[:-1] + width / 2) + slope * residual
    soc = (weight * socs).sum(-1)
    within = variance * precision * (width.square() / 6)
    scatter = (weight * (within + (socs - soc[..., None]).square())).sum(-1)
    outside = soc - soc.clamp(cell.soc_knots[0], cell.soc_knots[-1])
    slope, twice_drop = weight * slope, drop[..., 1:] + drop[..., :-1]
    return SocReading(
        soc_percent=soc,
        error=(growth * (scatter + outside.square() / 4 + 0.01)).sqrt(),
        load_share=(weight * load_error / error).sum(-1),
        novelty=novelty,
        per_resistance=(slope * twice_drop).sum(-1) / 2,
        per_c_rate=-(slope * resistance).sum(-1),
        drop_volt=(weight * twice_drop).sum(-1) / 2,
        volt_per_point=(weight * (tables[..., :1, :].diff() / width)).sum(-1),
    )
