"""The sampler in C, and a made-up log to check it on."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.data import REST_C_RATE, DataSpec, Firmware
from batlight.errors import BatlightError
from batlight.io import CURRENT, TIME, VOLTAGE
from batlight_plugins.soh.charge.sampler import finding, pieces
from batlight_plugins.soh.charge.sampler.curves import BINS

_HERE = Path(__file__).parent


def firmware(spec: DataSpec, ranges: Mapping[str, Sequence[float]]) -> Firmware:
    limits, temperature = pieces.Limits.of(ranges), spec.channels[pieces.AT_CELSIUS]
    constants = {
        "RATED_AH": spec.rated_capacity_ah,
        "MAX_GAP_S": spec.max_gap_s,
        "REST_C_RATE": REST_C_RATE,
        "FULL_C_RATE": finding.FULL_C_RATE,
        "MAX_PAUSE_S": finding.MAX_PAUSE_S,
        "MIN_CHARGE_PERCENT": finding.MIN_CHARGE_PERCENT,
        "SETTLING_PERCENT": pieces.SETTLING_PERCENT,
        "MIN_PERCENT": pieces.MIN_PERCENT,
        "MAX_PERCENT": limits.percent,
        "LOW_VOLT": limits.volt[0],
        "HIGH_VOLT": limits.volt[1],
        "REST_FROM_S": finding.REST_FROM_S,
        "MIN_RESTED_S": pieces.MIN_RESTED_S,
        "MAX_RESTED_S": min(limits.rested_s, finding.MAX_REST_S - finding.REST_FROM_S),
        "REST_JUMP_VOLT": finding.REST_JUMP_VOLT,
        "REST_DRIFT_VOLT_PER_S": finding.REST_DRIFT_VOLT_PER_S,
        "REST_LOW_VOLT": limits.relaxation_volt[0],
        "REST_HIGH_VOLT": limits.relaxation_volt[1],
    }
    defines = [f"#define {name} ({np.float32(value)!s}f)" for name, value in constants.items()]
    bins = max(BINS, 8 * spec.length)
    sizes = {"PARTS": spec.length, "BINS": bins, "FIRST_BINS": BINS}
    defines += [f"#define {name} {value}" for name, value in sizes.items()]

    def rows(table: pd.DataFrame) -> np.ndarray:
        signals, _ = finding.signals_of(table, temperature)
        if not (signals[:, 2] > REST_C_RATE * spec.rated_capacity_ah).any():
            raise BatlightError("The C code must see the charge before a rest. Use a whole log.")
        return signals

    return Firmware(
        signals=[VOLTAGE, CURRENT, temperature],
        types=(_HERE / "sampler.h").read_text("ascii").replace("[BINS]", f"[{bins}]"),
        functions="\n".join([*defines, "", (_HERE / "sampler.c").read_text("ascii")]),
        usage="Add every sample, also between charges. The estimate is that of the latest charge, "
        "as far as it has come. It lasts until the next charge begins.",
        rows=rows,
        made_up_table=made_up_log(ranges, temperature, spec.rated_capacity_ah),
    )


def made_up_log(
    ranges: Mapping[str, Sequence[float]], temperature: str, rated_ah: float
) -> pd.DataFrame:
    """Three charges through the training range, each with a taper, a rest and a discharge."""
    full_volt = ranges[pieces.RELAXATION][1] or ranges[VOLTAGE][1]
    low, high = ranges[VOLTAGE] if ranges[VOLTAGE][1] else (0.9 * full_volt, full_volt)
    ampere, parts = max(float(np.mean(ranges[CURRENT])), 0.3 * rated_ah), []
    for percent in (20, 45, 60):
        rise = np.linspace(1 - percent / 60, 1, 150)
        volt = [low + (high - low) * rise, np.full(5, high + 0.01)]
        volt += [full_volt - 0.02 * np.linspace(0, 1, 40) ** 0.5, np.full(5, low)]
        step_s = 36 * percent * rated_ah / ampere / len(rise)
        counts = list(map(len, volt))
        current = np.repeat([ampere, 0.1 * rated_ah, 0, -ampere], counts)
        parts.append(np.c_[np.repeat([step_s, 10, 45, 10], counts), np.hstack(volt), current])
    steps_s, volt, current = np.vstack(parts).T
    columns = {TIME: steps_s.cumsum(), VOLTAGE: volt, CURRENT: current}
    return pd.DataFrame(columns | {temperature: np.mean(ranges[temperature])})
