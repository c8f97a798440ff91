"""What a chemistry says of the tables of a cell model, before any log."""

import numpy as np
import torch
from scipy import linalg

from batlight.cell import CellModel
from batlight.cell.chemistry import Chemistry
from batlight.cell.smooth import SOC_KNOTS, near_empty, root_of
from batlight_plugins.soc.field.steps import Steps

_ROUGH_VOLT = 0.005  # of the OCV at each knot, beyond the chemistry's modes
_HYSTERESIS_VOLT = 0.005
_LASTING_SHARE = 0.2
_RESISTANCE_MODES = 80
_SCALES = (0.1, 10.0)
_MIN_STEP_VOLT = 0.003


def table_modes(chemistry: Chemistry, cell: CellModel) -> np.ndarray:
    """(entries of `cell.tables`, modes): the true tables differ by a normal mix of these."""
    tables, low = cell.tables.double().numpy(), near_empty(SOC_KNOTS)
    ocv = np.vstack([chemistry.ocv_modes, np.diag(_ROUGH_VOLT * (1 + 4 * low))]).T
    by_soc = _alike(SOC_KNOTS / 40 - 2 * low)
    by_celsius = _alike(cell.celsius_knots.numpy() / 25)
    # As shares of each resistance. Only the part that they all have in common is large.
    own = np.kron(0.2 + 0.15 * by_celsius, np.ones_like(by_soc))
    own += np.kron(0.06 + 0.04 * by_celsius, by_soc)
    shares = np.kron(np.eye(2 + cell.pairs) + 0.5, own)
    resistances = tables[1:-1].reshape(-1, 1) * root_of(shares, _RESISTANCE_MODES)
    return linalg.block_diag(ocv, resistances, _HYSTERESIS_VOLT * root_of(by_soc, 5))


def ocv_modes(covariance: np.ndarray, chemistry: Chemistry) -> np.ndarray:
    """The main shapes of a doubt about the OCV. Some of the chemistry's doubt always remains."""
    usual = chemistry.ocv_modes.T @ chemistry.ocv_modes
    size = usual.diagonal() ** 0.35  # or all shapes would describe the steep end
    scaled = (covariance + _LASTING_SHARE**2 * usual) / np.outer(size, size)
    return root_of(scaled, len(chemistry.ocv_modes)).T * size


def _alike(places: np.ndarray) -> np.ndarray:
    return np.exp(-np.square(np.subtract.outer(places, places)) / 2)


def resistance_scale(cell: CellModel, steps: Steps, load: torch.Tensor) -> float:
    """How many times the expected resistance the logs show when the current changes."""
    celsius = torch.tensor(steps.celsius)
    terms = cell.coefficients(torch.full_like(celsius, 50.0), celsius) * cell.terms(load)
    expected, measured = np.diff(terms.sum(-1).numpy()), np.diff(steps.volt)
    clear = (np.abs(expected) > _MIN_STEP_VOLT) & ~steps.begins[1:]
    clear &= steps.usable[1:] & steps.usable[:-1]
    if not clear.any():
        return 1.0
    ratios, weights = measured[clear] / expected[clear], np.abs(expected[clear])
    return float(
        np.clip(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"), *_SCALES)
    )
