"""What the cells of one chemistry have in common, and how they differ."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from batlight.cell.model import CellModel
from batlight.cell.smooth import SOC_KNOTS, USUAL, SmoothCell, cell_model
from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write

FOLDER = Path(__file__).with_name("chemistries")
MODES = 8  # so many shapes describe how a cell's OCV differs from the expected one

# A difference that no type has shown is smooth, and of this size: in V, at these SOCs.
_UNSEEN = (0, 10, 30, 90, 100), (0.06, 0.05, 0.015, 0.015, 0.012)
_UNSEEN_POINTS = 10.0  # the width of such a difference
_FLAT_SHARE = 0.35  # of that size, on a flat curve
_FLAT_VOLT = 0.15  # a flat curve rises by less between 30 and 80 %
_MEASURED_SHARE = 0.4  # of that size, after a slow test
_RATING_ERROR = 0.02  # of the capacity: makers rate their cells differently
_MAX_DIFFERENCE_VOLT = 0.15  # near empty, a larger one is a shift of the curve's end
_MAX_SLOPE = 0.04  # in V per point, for the same reason
_MIN_ERROR_VOLT = 0.005


class Chemistry(NamedTuple):
    """A cell as it is expected before its first log."""

    ocv_volt: np.ndarray  # at `smooth.SOC_KNOTS`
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
    def of(cls, types: Sequence[SmoothCell]) -> "Chemistry":
        """From two or more cell types. Their mean curve has their mean SOC at each voltage."""
        curves, circuits, measured = map(np.array, zip(*types, strict=True))
        volts = np.unique(curves)
        socs = np.mean([np.interp(volts, curve, SOC_KNOTS) for curve in curves], 0)
        ocv = np.interp(SOC_KNOTS, socs, volts).clip(None, curves[:, -1].mean())
        differences = (curves - ocv).clip(-_MAX_DIFFERENCE_VOLT, _MAX_DIFFERENCE_VOLT)
        # A further type also differs by the error of the mean.
        seen = differences.T @ differences / (len(types) - 1) * (1 + 1 / len(types))
        slope = np.gradient(ocv, SOC_KNOTS).clip(0, _MAX_SLOPE)
        stretch = _RATING_ERROR * slope * (100 - SOC_KNOTS).clip(0)
        circuit = np.average([USUAL, *circuits], 0, [np.full_like(USUAL, 0.01), *measured])
        return cls(ocv, circuit, _modes(seen + _unseen(ocv) + np.outer(stretch, stretch)))

    def measured(self, own: SmoothCell) -> "Chemistry":
        """For one cell type whose curve is known."""
        modes = _modes(_MEASURED_SHARE**2 * _unseen(self.ocv_volt))
        return Chemistry(own.ocv_volt, own.circuit, modes)

    def cell_model(self, rated_capacity_ah: float) -> CellModel:
        error = np.sqrt(np.square(self.ocv_modes).sum(0) + _MIN_ERROR_VOLT**2)
        return cell_model(self.ocv_volt, self.circuit, rated_capacity_ah, error)

    def save(self, path: Path) -> None:
        lines = (f'  "{k}": {v.round(6).tolist()}' for k, v in self._asdict().items())
        with atomic_write(path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _unseen(ocv_volt: np.ndarray) -> np.ndarray:
    flat = np.ptp(np.interp([30, 80], SOC_KNOTS, ocv_volt)) < _FLAT_VOLT
    size = np.interp(SOC_KNOTS, *_UNSEEN) * (_FLAT_SHARE if flat else 1)
    distance = np.subtract.outer(SOC_KNOTS, SOC_KNOTS) / _UNSEEN_POINTS
    return np.exp(-np.square(distance) / 2) * np.outer(size, size)


def _modes(covariance: np.ndarray) -> np.ndarray:
    """Scaled first, or all modes would describe the steep end."""
    scale = covariance.diagonal() ** 0.35
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(values.clip(0)))[:, -MODES:].T * scale
