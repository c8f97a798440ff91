"""Which steps of the logs are held out."""

from collections.abc import Sequence

import numpy as np

_MANY_LOGS = 10  # from so many on, whole logs are held out, and not a part of each
_GOLDEN = 0.618  # its multiples spread evenly over 0 to 1


def splits_of(moved: Sequence[np.ndarray], val: float, test: float) -> list[np.ndarray]:
    """For each step: 0 to train, 1 to validate, 2 to test. `moved` is each log's summed charge.

    The held-out part lies inside a log, as its end often has the only full or empty cell. Its
    place differs from log to log, so that logs of the same course lose different SOCs.
    """
    if len(moved) < _MANY_LOGS:
        shares = [own / max(own[-1], 1e-9) for own in moved]
        places = 0.2 + 0.6 * ((1 + np.arange(len(moved))) * _GOLDEN % 1)
    else:
        starts = np.cumsum([0, *(own[-1] for own in moved)])
        shares = [(start + own) / starts[-1] for start, own in zip(starts, moved, strict=False)]
        places = np.full(len(moved), 0.6)
    return [
        np.searchsorted(place * (1 - val - test) + np.cumsum([0, val, test]), share) % 3
        for place, share in zip(places, shares, strict=True)
    ]
