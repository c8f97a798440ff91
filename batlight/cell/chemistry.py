"""What the cells of one chemistry have in common, and how they differ."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from batlight.cell.electrodes import volt_per_lost_lithium
from batlight.cell.model import CellModel
from batlight.cell.regression import Series
from batlight.cell.smooth import (
    SOC_KNOTS,
    USUAL,
    Fitted,
    SmoothCell,
    fit_smooth_cell,
    root_of,
    smooth_covariance,
)
from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write

FOLDER = Path(__file__).with_name("chemistries")
MODES = 8  # so many shapes describe how a cell's OCV differs from the expected one

# A difference that no type has shown is smooth. Its size is given in V, at five SOCs.
_UNSEEN_VOLT = (0, 10, 30, 90, 100), (0.06, 0.05, 0.015, 0.015, 0.012)
_UNSEEN = smooth_covariance(np.array(np.interp(SOC_KNOTS, *_UNSEEN_VOLT)), width_points=10)
_MEASURED_SHARE = 0.4  # of that size, after a slow test
_LOST_LITHIUM_POINTS = 2.0  # the deviation of what a cell has lost since its slow test
_DISCHARGE_POINTS = 50.0  # with less, the curve after a discharge is only guessed
_RATING_ERROR = 0.02  # of the capacity: makers rate their cells differently
_MAX_DIFFERENCE_VOLT = 0.15  # near empty, a larger one is a shift of the curve's end
_MAX_SLOPE = 0.04  # in V per point, for the same reason
_MIN_ERROR_VOLT = 0.005


class Chemistry(NamedTuple):
    """A cell as it is expected before its first log."""

    ocv_volt: np.ndarray  # at `smooth.SOC_KNOTS`
    hysteresis_volt: np.ndarray
    circuit: np.ndarray  # the numbers of a `smooth.Circuit`
    ocv_modes: np.ndarray  # (MODES, knots): the true OCV differs by a normal mix of these

    @classmethod
    def named(cls, name: str) -> "Chemistry":
        if name not in (names := sorted(path.stem for path in FOLDER.glob("*.json"))):
            raise BatlightError(
                f"The chemistry must be {' or '.join(names)}, not {name!r}. NCA and LCO are nmc."
            )
        content = json.loads((FOLDER / f"{name}.json").read_bytes())
        return cls(*(np.array(content[key]) for key in cls._fields))

    @classmethod
    def of(cls, types: Sequence[Fitted]) -> "Chemistry":
        """From two or more cell types. Their mean curve has their mean SOC at each voltage.

        They are compared after a discharge, because the data of some has no charge.
        """
        cells, measured, both_ways = zip(*types, strict=True)
        middles, hystereses, circuits = map(np.array, zip(*cells, strict=True))
        curves = np.maximum.accumulate(middles - hystereses, 1)
        volts = np.unique(curves)
        socs = np.mean([np.interp(volts, curve, SOC_KNOTS) for curve in curves], 0)
        ocv = np.interp(SOC_KNOTS, socs, volts).clip(None, curves[:, -1].mean())
        differences = (curves - ocv).clip(-_MAX_DIFFERENCE_VOLT, _MAX_DIFFERENCE_VOLT)
        # A further type also differs by the error of the mean.
        seen = differences.T @ differences / (len(types) - 1) * (1 + 1 / len(types))
        slope = np.gradient(ocv, SOC_KNOTS).clip(0, _MAX_SLOPE)
        stretch = _RATING_ERROR * slope * (100 - SOC_KNOTS).clip(0)
        weights = [np.full_like(USUAL.circuit, 0.01), *measured]
        circuit = np.average([USUAL.circuit, *circuits], 0, weights)
        hysteresis = np.average([USUAL.hysteresis_volt, *hystereses], 0, [1, *both_ways])
        modes = _modes(seen + _UNSEEN + np.outer(stretch, stretch))
        return cls(np.maximum.accumulate(ocv + hysteresis), hysteresis, circuit, modes)

    @property
    def cell(self) -> SmoothCell:
        return SmoothCell(self.ocv_volt, self.hysteresis_volt, self.circuit)

    def measured(self, logs: Sequence[Series], rated_ah: float, period_s: float) -> "Chemistry":
        """For one cell type, with the curve that its logs show."""
        own = fit_smooth_cell(logs, rated_ah, period_s, self.cell).cell
        ageing = _LOST_LITHIUM_POINTS * volt_per_lost_lithium(SOC_KNOTS, own.ocv_volt)
        covariance = _MEASURED_SHARE**2 * _UNSEEN + np.outer(ageing, ageing)
        if min(np.diff(log.soc_percent).clip(max=0).sum() for log in logs) > -_DISCHARGE_POINTS:
            covariance += smooth_covariance(3 * own.hysteresis_volt, width_points=30)
        return Chemistry(*own, _modes(covariance))

    def cell_model(self, rated_capacity_ah: float) -> CellModel:
        error = np.sqrt(np.square(self.ocv_modes).sum(0) + _MIN_ERROR_VOLT**2)
        return self.cell.cell_model(rated_capacity_ah, error)

    def save(self, path: Path) -> None:
        lines = (f'  "{k}": {v.round(6).tolist()}' for k, v in self._asdict().items())
        with atomic_write(path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _modes(covariance: np.ndarray) -> np.ndarray:
    """Scaled first, or all modes would describe the steep end."""
    scale = covariance.diagonal() ** 0.35
    return root_of(covariance / np.outer(scale, scale), MODES).T * scale
