"""The stress suite: the same recordings with worse sensors and worse starts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from batlight.io import TIME
from batlight.metrics import coverage
from batlight.nn import Model
from batlight_plugins.common.sensor_faults import SensorFaults
from batlight_plugins.soc.data.stretches import Stretch
from batlight_plugins.soc.scoring import Method, estimated_rows, pooled, with_bounds

NOISE_LEVELS = {"low": (0.005, 0.010), "medium": (0.010, 0.025), "high": (0.020, 0.050)}  # V, A
COLD_START_SHARE = 0.4
WRONG_START_POINTS = 20.0
DRIFT_S, DRIFT_SCORED_S = 3 * 3600.0, 1800.0
DRIFT_OFFSET_C_RATE = 0.01  # a point of SOC per hour
DRIFT = "drift_3h"


@dataclass(frozen=True)
class Scenario:
    stretches: Sequence[Stretch]
    faults: SensorFaults = field(default_factory=SensorFaults)
    wrong_start: bool = False

    def run(self, methods: Mapping[str, Method], model: Model) -> pd.DataFrame:
        rng = np.random.default_rng(0)  # every model meets the same noise
        tables = []
        for stretch in self.stretches:
            truth = stretch.soc_percent[0]
            wrong = truth - math.copysign(WRONG_START_POINTS, truth - 50)
            measured = self.faults.apply(stretch, rng)
            initial = wrong if self.wrong_start else math.nan
            rows = with_bounds(
                estimated_rows(measured, methods, initial), "model", model, measured, initial
            )
            tables.append(rows.assign(elapsed_s=rows[TIME] - stretch.time_s[0]))
        return pd.concat(tables, ignore_index=True)


def scenarios(
    stretches: Sequence[Stretch], unseen: Sequence[Stretch], offsets_ampere: Sequence[float]
) -> Iterator[tuple[str, Scenario]]:
    for level, (volt, ampere) in NOISE_LEVELS.items():
        faults = SensorFaults(voltage_noise_volt=volt, current_noise_ampere=ampere)
        yield f"noise_{level}", Scenario(stretches, faults)
    for offset in (sign * size for size in offsets_ampere for sign in (1, -1)):
        faults = SensorFaults(current_offset_ampere=offset)
        yield f"offset_{offset:+g}A", Scenario(stretches, faults)
    yield "cold_start", Scenario([s[int(COLD_START_SHARE * len(s)) :] for s in stretches])
    yield "wrong_start", Scenario(stretches, wrong_start=True)
    yield "unseen_profile", Scenario(unseen)
    long = [
        s[: np.searchsorted(s.time_s, s.time_s[0] + DRIFT_S, "right")]
        for s in stretches
        if s.time_s[-1] - s.time_s[0] >= DRIFT_S
    ]
    offset = DRIFT_OFFSET_C_RATE * stretches[0].spec.rated_capacity_ah
    yield DRIFT, Scenario(long, SensorFaults(current_offset_ampere=offset))


def run_suite(
    suite: Iterator[tuple[str, Scenario]], methods: Mapping[str, Method], model: Model
) -> tuple[dict[str, dict[str, Any] | None], pd.DataFrame | None]:
    """Each scenario's scores by method, None if no recording suits it; and the rows of drift."""
    scores: dict[str, dict[str, Any] | None] = {}
    drift = None
    for name, scenario in suite:
        if not scenario.stretches:
            scores[name] = None
            continue
        rows = scenario.run(methods, model)
        if name == DRIFT:
            drift, rows = rows, rows[rows["elapsed_s"] >= DRIFT_S - DRIFT_SCORED_S]
        scores[name] = by_method = {column: pooled(rows, column) for column in methods}
        by_method["model"] |= coverage(rows) if model.intervals else {}
    return scores, drift
