"""A cell in a few numbers and two curves, for data that cannot fill the tables of `identify`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, optimize

from batlight.cell.model import CellModel
from batlight.cell.regression import Series, between_knots, interpolation_matrix, load_of

SOC_KNOTS = np.r_[
    -6, -2, 1:16:3, 16:28:4, 28:78:5, 78, 82, 86, 90, 93, 95.5, 97.5, 99, 100, 101, 104
]  # fmt: skip
FULL = int(np.searchsorted(SOC_KNOTS, 100))

_PER_KELVIN = 0.025  # of the cold factor
_LOW_POINTS = 12.0  # the resistances rise over this range above empty
_MAX_ROWS = 12_000
_INDEPENDENT_ROWS = 100  # the errors last, so all rows count as this many
_SMOOTHING = 3.0  # per change of the OCV's slope, in V per point
_MIN_END_SLOPES = 0.04, 0.03  # in V per point, under the lowest measured SOC and over 100 %
_HYSTERESIS_POINTS = 6.0  # the width of a bump in the hysteresis
_LOAD_ERROR = 0.5  # of the resistance


class Circuit(NamedTuple):
    """The terms are K, R0 and the three RC pairs of `CellModel`."""

    log_volts: np.ndarray  # of each term at 1C and 25 °C
    per_kelvin: np.ndarray  # how each term grows in the cold, beyond the cold factor
    at_empty: np.ndarray  # the share by which K and R0, and the pairs, have grown there

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Circuit":
        return cls(*np.split(numbers, [5, 10]))

    def terms(self, soc_percent: np.ndarray, celsius: np.ndarray) -> np.ndarray:
        """The coefficients, along a new last axis."""
        rise = near_empty(soc_percent)[..., None] * self.at_empty.repeat([2, 3])
        return np.exp(self.log_volts + self.per_kelvin * (25 - celsius)[..., None]) * (1 + rise)


def near_empty(soc_percent: np.ndarray) -> np.ndarray:
    """1 at empty. It fades towards higher SOCs."""
    return np.exp(-soc_percent.clip(0) / _LOW_POINTS)


def smooth_covariance(deviations: np.ndarray, width_points: float) -> np.ndarray:
    """Of a random curve at SOC_KNOTS, whose bumps have this width."""
    distance = np.subtract.outer(SOC_KNOTS, SOC_KNOTS) / width_points
    return np.exp(-np.square(distance) / 2) * np.outer(deviations, deviations)


def root_of(covariance: np.ndarray, modes: int) -> np.ndarray:
    """The main shapes, as columns. A normal mix of them has about this covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0)))[:, -modes:]


class SmoothCell(NamedTuple):
    """The curves are at SOC_KNOTS."""

    ocv_volt: np.ndarray  # midway between charge and discharge
    hysteresis_volt: np.ndarray  # half of their difference
    circuit: np.ndarray  # the numbers of a `Circuit`

    def cell_model(self, rated_capacity_ah: float, ocv_error_volt: np.ndarray) -> CellModel:
        """`ocv_error_volt` is the standard deviation of the OCV at each knot."""
        cell, circuit = _blank(rated_capacity_ah), Circuit.of(self.circuit)
        terms = circuit.terms(SOC_KNOTS, cell.celsius_knots.numpy()[:, None]).clip(0)
        resistance = between_knots(terms.sum(-1))
        cell.set_buffers(
            tables=np.vstack([self.ocv_volt, *np.moveaxis(terms, -1, 0), self.hysteresis_volt]),
            resistance=resistance,
            rest_error=between_knots(ocv_error_volt),
            load_error=_LOAD_ERROR * resistance,
        )
        return cell


class Fitted(NamedTuple):
    cell: SmoothCell
    measured: np.ndarray  # how far the data has fixed each number of the circuit, from 0 to 1
    both_ways: bool  # whether it has charges and discharges, and so shows the hysteresis


# What is assumed before any data, and its standard deviation. Silicon adds hysteresis near empty.
USUAL = SmoothCell(
    ocv_volt=np.zeros_like(SOC_KNOTS),  # a fit assumes none
    hysteresis_volt=0.01 + 0.03 * near_empty(SOC_KNOTS),
    circuit=np.r_[np.log([0.03, 0.04, 0.02, 0.03, 0.04]), [0.0] * 5, 1.0, 1.0],
)
_DEVIATIONS = np.r_[[0.7] * 5, [0.01] * 5, 1.5, 1.5]
_HYSTERESIS_DEVIATIONS = 0.008 + 0.2 * near_empty(SOC_KNOTS)


def _blank(rated_capacity_ah: float) -> CellModel:
    cell = CellModel(rated_capacity_ah, knots=(len(SOC_KNOTS), 5))
    cell.set_buffers(soc_knots=SOC_KNOTS, per_kelvin=_PER_KELVIN)
    return cell


def fit_smooth_cell(
    sequences: Sequence[Series], rated_capacity_ah: float, period_s: float, usual: SmoothCell
) -> Fitted:
    """What the logs do not show stays near `usual`. They must reach 100 %."""
    cell, data = _blank(rated_capacity_ah), Series.joined(sequences)
    rows = slice(None, None, 1 + len(data.volt) // _MAX_ROWS)
    volt, _, celsius, soc_percent = (values[rows] for values in data)
    load = torch.cat([load_of(cell, series, period_s) for series in sequences])[rows]
    factors = cell.terms(load)[:, 1:].numpy()
    error = (
        0.005 + 0.01 * cell.load_size(load)[:, 0].numpy() + 0.03 * near_empty(soc_percent) ** 1.5
    )
    weight = np.sqrt(_INDEPENDENT_ROWS / len(volt)) / error
    slopes = np.diff(np.eye(len(SOC_KNOTS)), axis=0) / np.diff(SOC_KNOTS)[:, None]
    bends = _SMOOTHING * np.diff(slopes, axis=0)
    at_rows = interpolation_matrix(soc_percent, SOC_KNOTS).toarray()
    bumps = root_of(smooth_covariance(_HYSTERESIS_DEVIATIONS, _HYSTERESIS_POINTS), len(SOC_KNOTS))
    # The unknowns are the OCV at each knot, and the size of each bump of the hysteresis.
    design = np.hstack([at_rows, factors[:, -1:] * (at_rows @ bumps)]) * weight[:, None]
    design = np.vstack([design, linalg.block_diag(bends, np.eye(len(bumps)))])
    inverse = np.linalg.pinv(design)
    volt = volt - factors[:, -1] * (at_rows @ usual.hysteresis_volt)

    def unloaded(numbers: np.ndarray) -> np.ndarray:
        drop = (Circuit.of(numbers).terms(soc_percent, celsius) * factors[:, :-1]).sum(1)
        return np.r_[(volt - drop) * weight, np.zeros(len(design) - len(volt))]

    def residuals(numbers: np.ndarray) -> np.ndarray:
        """The two curves are linear, so they drop out."""
        left = unloaded(numbers)
        return np.r_[left - design @ (inverse @ left), (numbers - usual.circuit) / _DEVIATIONS]

    found = optimize.least_squares(residuals, usual.circuit, x_scale=_DEVIATIONS)
    evidence = np.square(found.jac[: -len(found.x)] * _DEVIATIONS).sum(0)
    ocv, sizes = np.split(inverse @ unloaded(found.x), 2)
    hysteresis = (usual.hysteresis_volt + bumps @ sizes).clip(0)
    low, high = (completed(ocv + sign * hysteresis, soc_percent.min()) for sign in (-1, 1))
    smooth = SmoothCell((low + high) / 2, ((high - low) / 2).clip(0), found.x)
    both_ways = bool(factors[:, -1].max() > 0.9 and factors[:, -1].min() < -0.9)
    return Fitted(smooth, evidence / (evidence + 3), both_ways)


def completed(ocv_volt: np.ndarray, lowest_percent: float) -> np.ndarray:
    """A curve that rises throughout, and goes on steeply beyond its measured part."""
    low, slopes = np.searchsorted(SOC_KNOTS, lowest_percent - 1), np.gradient(ocv_volt, SOC_KNOTS)
    inside = SOC_KNOTS.clip(SOC_KNOTS[low], 100)
    below, above = np.maximum(slopes[[low, FULL]], _MIN_END_SLOPES)
    beyond = (SOC_KNOTS - inside) * np.where(inside > SOC_KNOTS, below, above)
    return optimize.isotonic_regression(np.interp(inside, SOC_KNOTS, ocv_volt) + beyond).x
