"""A simulated battery that stores solar power. It starts full, and is then never full or empty."""

import numpy as np
import pandas as pd
from cell_types import SOC

from batlight.cell import CellModel
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from models import PERIOD_S

SOH, OFFSET_C_RATE, NOISE_VOLT = 0.95, 0.002, 0.001
LIMITS = 20.0, 85.0  # of the SOC; beyond them, the grid takes over
STEPS_A_DAY = round(86_400 / PERIOD_S)


def solar_log(cell: CellModel, days: int, rng: np.random.Generator) -> pd.DataFrame:
    """For a cell that is rated 1 Ah."""
    hours = np.arange(days * STEPS_A_DAY) * PERIOD_S / 3600
    sun = np.sin(np.pi * (hours % 24 - 8) / 12).clip(0)
    sun *= rng.uniform(0.05, 0.25, days).repeat(STEPS_A_DAY)
    c_rate, soc = sun - rng.exponential(0.045, len(hours) // 60).repeat(60), 100.0
    for step, wanted in enumerate(c_rate):
        c_rate[step] = wanted * (soc < LIMITS[1] if wanted > 0 else soc > LIMITS[0])
        soc += c_rate[step] * PERIOD_S / 36
    celsius = 20 + 4 * np.sin(np.pi * (hours - 9) / 12)
    log = pd.DataFrame({TIME: 3600 * hours, CURRENT: c_rate, SURFACE_TEMPERATURE: celsius})
    true = cell.simulate(log)
    log.insert(1, VOLTAGE, true[VOLTAGE] + rng.normal(0, NOISE_VOLT, len(log)))
    return log.assign(**{CURRENT: SOH * c_rate + OFFSET_C_RATE, SOC: true[SOC]})
