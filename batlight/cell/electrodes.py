"""Split an OCV curve between the cathode and a graphite anode, to see what lost lithium does.

Lost lithium slides the anode's curve along the cathode's. The cell then holds less, although most
of its curve keeps its slope. So a log that never nears empty shows that loss only in the shape.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

# The two steps of graphite: volts, then places and half widths as shares of the upper step's SOC.
_STEP_VOLTS, _STEP_PLACES, _STEP_WIDTHS = np.array([[0.04, 0.088], [1, 0.43], [0.056, 0.115]])
_UPPER_SOCS = np.arange(48.0, 78.0)  # where a cell may have the upper step
_LINEAR = np.array([0.36, 0.56])  # in the same shares; under this range the cathode keeps its slope
_SEARCHED = (38.0, 83.0)
_USUAL_LOSS_POINTS = 5.0
_LOWEST_SURE_SOC = 45.0  # under it, that gain is a small difference of two steep curves


def electrodes(knots: np.ndarray, ocv_volt: np.ndarray, soc_percent: np.ndarray) -> np.ndarray:
    """The cathode's and the anode's potential, up to a constant. The OCV is given at `knots`."""
    ocv_volt = isotonic_regression(ocv_volt).x
    searched = (knots >= _SEARCHED[0]) & (knots <= _SEARCHED[1])
    cathodes = ocv_volt[searched] + _graphite(knots[searched] / _UPPER_SOCS[:, None])
    bends = np.abs(np.diff(np.diff(cathodes) / np.diff(knots[searched]))).sum(1)
    upper = _UPPER_SOCS[bends.argmin()]  # the steps lie where they leave the smoothest cathode
    cathode, ends = ocv_volt + _graphite(knots / upper), _LINEAR * upper
    first, last = np.interp(ends, knots, cathode)
    line = first + (knots - ends[0]) * max(last - first, 0) / np.ptp(ends)
    cathode = isotonic_regression(np.where(knots < ends[0], line, cathode)).x
    rest = cathode - ocv_volt - _graphite(knots / upper)  # mostly the anode's steep end
    inside = np.clip(soc_percent, knots[0], knots[-1])
    cathode, rest = PchipInterpolator(knots, [cathode, rest], axis=1)(inside)
    return np.stack([cathode, rest + _graphite(inside / upper)])


def volt_per_lost_lithium(knots: np.ndarray, ocv_volt: np.ndarray) -> np.ndarray:
    """What the OCV gains at each knot, for each point of the capacity that is lost as lithium."""
    slid = knots + _USUAL_LOSS_POINTS * (1 - knots / 100).clip(0)  # the cathode's SOC
    cathode = electrodes(knots, ocv_volt, slid)[0]
    anode = electrodes(knots, ocv_volt, slid - _USUAL_LOSS_POINTS)[1]
    gained = (cathode - anode - ocv_volt) / _USUAL_LOSS_POINTS
    return np.interp(knots.clip(_LOWEST_SURE_SOC), knots, gained)


def _graphite(shares: np.ndarray) -> np.ndarray:
    return np.tanh((_STEP_PLACES - shares[..., None]) / _STEP_WIDTHS) @ _STEP_VOLTS / 2
