"""Days of a made-up 2 Ah cell that drives, rests and charges."""

from functools import cache

import numpy as np

import batlight
from batlight_plugins.soc.examples import CAPACITY_AH, PERIOD_S, day, ocv, ohm
from tests.helpers import cell_table

__all__ = ["CAPACITY_AH", "PERIOD_S", "SMALL_BMS", "day", "ocv", "ohm", "packaged_drive", "rest"]

SMALL_BMS = {
    "data.rated_capacity_ah": CAPACITY_AH,
    "data.label_column": "soc_percent",
    "data.max_gap_s": 60,
    "data.stride": 180,
    "model.encoder.hidden_size": 8,
    "trainer.max_epochs": 6,
    "trainer.check_val_every_n_epoch": 3,
}


@cache
def packaged_drive(seed, celsius=25.0):
    """Two hours of random pulses, on the cell that `lg-hg2-bms` knows. Do not change the table."""
    rng, time_s = np.random.default_rng(seed), np.arange(7200.0)
    ampere = np.repeat(rng.uniform(-3, 1, 720), rng.integers(3, 60, 720))[: len(time_s)]
    warmed = celsius + time_s / 3600
    log = cell_table(time_s, 0 * time_s, ampere * (time_s > 60), surface_temperature_celsius=warmed)
    simulated = batlight.load("lg-hg2-bms").cell.simulate(log, 95)
    return log.assign(**simulated[["voltage_volt", "soc_percent"]])


def rest(volt, celsius=25.0, hours=1.0, start_s=0.0):
    time_s = start_s + np.arange(0, 3600 * hours, 10)
    steady = np.ones(len(time_s))
    return cell_table(
        time_s, volt * steady, 0 * steady, surface_temperature_celsius=celsius * steady
    )
