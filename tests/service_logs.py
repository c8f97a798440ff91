"""Days of a made-up 2 Ah cell that drives, rests and charges."""

import numpy as np

from batlight_plugins.soc.examples import CAPACITY_AH, PERIOD_S, day, ocv, ohm
from tests.helpers import cell_table

__all__ = ["CAPACITY_AH", "PERIOD_S", "SMALL_BMS", "day", "ocv", "ohm", "rest"]

SMALL_BMS = {
    "data.rated_capacity_ah": CAPACITY_AH,
    "data.label_column": "soc_percent",
    "data.max_gap_s": 60,
    "data.stride": 180,
    "model.encoder.hidden_size": 8,
    "trainer.max_epochs": 6,
    "trainer.check_val_every_n_epoch": 3,
}


def rest(volt, celsius=25.0, hours=1.0, start_s=0.0):
    time_s = start_s + np.arange(0, 3600 * hours, 10)
    steady = np.ones(len(time_s))
    return cell_table(
        time_s, volt * steady, 0 * steady, surface_temperature_celsius=celsius * steady
    )
