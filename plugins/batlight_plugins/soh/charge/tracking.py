"""Follow a cell's SOH through its noisy estimates, from the past alone."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

NORMAL_90 = 1.645  # half of a 90 % interval, in standard deviations

# A bank of filters, each with a level and a slope. They differ in how quickly the slope may change,
# in points per cycle to the power 1.5, and in how much of an estimate's spread is noise.
_BENDS, _NOISE_SHARES = np.array(
    list(itertools.product((1e-4, 4e-4, 1.5e-3, 6e-3, 2.4e-2, 0.1), (0.4, 0.8)))
).T
_FIRST_SLOPES = 15 * _BENDS + 0.005  # the deviation of the slope at the start
_WANDER = 0.02  # of the level, in points per root of a cycle
_TAIL, _OUTLIER = 4.0, 9.0  # Student's degrees of freedom; a squared miss beyond which gain falls
_WIDE = 4.0  # times the usual spread; wider estimates share their errors, and so count far less
_MEMORY = 0.97  # of the evidence for each filter
_LASTING_SHARE, _SPREAD_MEMORY = 0.5, 0.9  # of the spread: a cell's own bias, which no mean removes


def track(
    cycles: ArrayLike, estimates: ArrayLike, spreads: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The SOH after each estimate, and its spread.

    Each filter counts by how well it has foreseen the recent estimates. So a smooth one leads in
    steady fade, and a quick one after a knee. An estimate far from a filter hardly moves it.
    """
    values, deviations = np.asarray(estimates, float), np.asarray(spreads, float) / NORMAL_90
    level, slope = np.full(len(_BENDS), values[0]), -_FIRST_SLOPES / 2
    of_level, of_both, of_slope = (
        np.full(len(_BENDS), deviations[0] ** 2),
        0 * slope,
        _FIRST_SLOPES**2,
    )
    evidence, precision, count = 0 * slope, deviations[0] ** -2, 1.0
    results = [(values[0], deviations[0])]
    for step, value, deviation in zip(
        np.diff(cycles).clip(0), values[1:], deviations[1:], strict=True
    ):
        bend = _BENDS**2 * step
        level = level + step * slope
        of_level = of_level + step * (2 * of_both + step * (of_slope + bend / 3) + _WANDER**2)
        of_both, of_slope = of_both + step * (of_slope + bend / 2), of_slope + bend

        wideness = max(deviation * (precision / count) ** 0.5 / _WIDE, 1)
        miss, noise = value - level, (_NOISE_SHARES * deviation * wideness**2) ** 2
        surprise = miss**2 / (of_level + noise)
        fit = np.log(of_level + noise) + (_TAIL + 1) * np.log1p(surprise / _TAIL)
        evidence = _MEMORY * evidence - fit / 2
        variance = of_level + noise * np.maximum((_TAIL + surprise) / (_TAIL + 1), 1)
        variance = variance * np.maximum(surprise / _OUTLIER, 1) ** 2
        level, slope = level + of_level / variance * miss, slope + of_both / variance * miss
        kept = 1 - of_level / variance
        of_level, of_both, of_slope = (
            of_level * kept,
            of_both * kept,
            of_slope - of_both**2 / variance,
        )

        weights = np.exp(evidence - evidence.max())
        mean = weights @ level / weights.sum()
        own = weights @ (of_level + (level - mean) ** 2) / weights.sum()
        precision, count = _SPREAD_MEMORY * precision + deviation**-2, _SPREAD_MEMORY * count + 1
        results.append((mean, np.sqrt(own + _LASTING_SHARE**2 * count / precision)))
    means, sizes = np.array(results).T
    return means, NORMAL_90 * sizes
