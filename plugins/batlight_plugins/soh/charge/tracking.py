"""Follow a cell's SOH through its noisy estimates, from the past alone."""

import numpy as np
from numpy.typing import ArrayLike

NORMAL_90 = 1.645  # half of a 90 % interval, in standard deviations

# A bank of Kalman filters, each with a level and a slope. There is one for each pair of these two.
_BENDS = np.repeat([1e-4, 4e-4, 1.5e-3, 6e-3, 2.4e-2, 0.1], 2)  # of the slope, in points/cycle^1.5
_NOISE_SHARES = np.tile([0.4, 0.8], 6)  # how much of an estimate's spread is noise
_FIRST_SLOPES = 15 * _BENDS + 0.005  # the deviation of the slope at the start
_WANDER = 0.02  # of the level, in points per root of a cycle
_TAIL = 4.0  # the degrees of freedom of Student's distribution
_OUTLIER = 9.0  # beyond this squared normalised innovation, the gain falls
_WIDE = 4.0  # times the usual spread; wider estimates share their errors, and so count far less
_MEMORY = 0.97  # of the evidence for each filter
_LASTING_SHARE = 0.5  # of the spread is a cell's own bias, which no mean removes
_SPREAD_MEMORY = 0.9  # of the usual spread


def track(
    cycles: ArrayLike, estimates: ArrayLike, spreads: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Give the SOH after each estimate, and its spread.

    Each filter counts by how well it has predicted the recent estimates. So a smooth one leads in
    steady fade, and a quick one after a knee. An estimate far from a filter hardly moves it.
    """
    values, deviations = np.asarray(estimates, float), np.asarray(spreads, float) / NORMAL_90
    level, slope = np.full(len(_BENDS), values[0]), -_FIRST_SLOPES / 2
    var_level, var_slope = np.full(len(_BENDS), deviations[0] ** 2), _FIRST_SLOPES**2
    covariance = np.zeros(len(_BENDS))
    evidence, precision, count = 0 * slope, deviations[0] ** -2, 1.0
    results, steps = [(values[0], deviations[0])], np.diff(cycles).clip(0)
    for step, value, deviation in zip(steps, values[1:], deviations[1:], strict=True):
        bend = _BENDS**2 * step
        level = level + step * slope
        var_level += step * (2 * covariance + step * (var_slope + bend / 3) + _WANDER**2)
        covariance += step * (var_slope + bend / 2)
        var_slope += bend

        wideness = max(deviation * (precision / count) ** 0.5 / _WIDE, 1)
        innovation, noise = value - level, (_NOISE_SHARES * deviation * wideness**2) ** 2
        surprise = innovation**2 / (var_level + noise)
        fit = np.log(var_level + noise) + (_TAIL + 1) * np.log1p(surprise / _TAIL)
        evidence = _MEMORY * evidence - fit / 2
        variance = var_level + noise * np.maximum((_TAIL + surprise) / (_TAIL + 1), 1)
        variance = variance * np.maximum(surprise / _OUTLIER, 1) ** 2
        gain = var_level / variance
        level += gain * innovation
        slope += covariance / variance * innovation
        var_slope -= covariance**2 / variance
        var_level *= 1 - gain
        covariance *= 1 - gain

        weights = np.exp(evidence - evidence.max())
        mean = weights @ level / weights.sum()
        own = weights @ (var_level + (level - mean) ** 2) / weights.sum()
        precision, count = _SPREAD_MEMORY * precision + deviation**-2, _SPREAD_MEMORY * count + 1
        results.append((mean, np.sqrt(own + _LASTING_SHARE**2 * count / precision)))
    means, sizes = np.array(results).T
    return means, NORMAL_90 * sizes
