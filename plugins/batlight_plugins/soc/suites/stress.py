"""The stress suite: the same recordings with worse sensors and worse starts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from batlight.io import TIME
from batlight.metrics import coverage
from batlight.nn import Model
from batlight_plugins.common.sensor_faults import SensorFaults
from batlight_plugins.soc.data.stretches import Stretch
from batlight_plugins.soc.scoring import Method, estimated_rows, pooled

_NOISE_LEVELS = {"low": (0.005, 0.010), "medium": (0.010, 0.025), "high": (0.020, 0.050)}  # V, A
_COLD_START_SHARE = 0.4
_WRONG_START_POINTS = 20.0
_DRIFT_S = 3 * 3600.0
_DRIFT_SCORED_S = 1800.0  # at its end
_DRIFT_OFFSET_C_RATE = 0.01  # a point of SOC per hour

Cases = Iterator[tuple[str, Sequence[Stretch]]]


def cases(
    stretches: Sequence[Stretch], unseen: Sequence[Stretch], offsets: Sequence[float]
) -> Cases:
    """`offsets` are in amperes."""
    for level, (volt, ampere) in _NOISE_LEVELS.items():
        noise = SensorFaults(voltage_noise_volt=volt, current_noise_ampere=ampere)
        yield f"noise_{level}", _measured(stretches, noise)
    for offset in (sign * size for size in offsets for sign in (1, -1)):
        yield (
            f"offset_{offset:+g}A",
            _measured(stretches, SensorFaults(current_offset_ampere=offset)),
        )
    yield "cold_start", [s[int(_COLD_START_SHARE * len(s)) :] for s in stretches]
    yield "wrong_start", stretches
    yield "unseen_profile", unseen
    long = [s for s in stretches if np.ptp(s.time_s) >= _DRIFT_S]
    long = [s[: np.searchsorted(s.time_s, s.time_s[0] + _DRIFT_S, "right")] for s in long]
    offset = _DRIFT_OFFSET_C_RATE * stretches[0].spec.rated_capacity_ah
    yield "drift_3h", _measured(long, SensorFaults(current_offset_ampere=offset))


def _measured(stretches: Sequence[Stretch], faults: SensorFaults) -> list[Stretch]:
    rng = np.random.default_rng(0)  # every model meets the same noise
    return [faults.apply(stretch, rng) for stretch in stretches]


def run_suite(
    suite: Cases, methods: Mapping[str, Method], model: Model
) -> tuple[dict[str, Any], list[pd.DataFrame]]:
    """Each case's scores by method, or None if no recording suits it; and the drift's rows."""
    scores: dict[str, Any] = {}
    for name, stretches in suite:
        tables, scores[name] = [], None
        for stretch in stretches:
            wrong = (truth := stretch.soc_percent[0]) - math.copysign(
                _WRONG_START_POINTS, truth - 50
            )
            initial = wrong if name == "wrong_start" else math.nan
            tables.append(estimated_rows(model, stretch, methods, initial))
        if tables:
            first_s = _DRIFT_S - _DRIFT_SCORED_S if name == "drift_3h" else 0
            rows = pd.concat(
                [t[t[TIME] - t[TIME][0] >= first_s] for t in tables], ignore_index=True
            )
            scores[name] = {column: pooled(rows, column) for column in methods}
            scores[name]["model"] |= coverage(rows) if model.intervals else {}
    return scores, tables  # the drift is the last case
