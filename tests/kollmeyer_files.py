"""Writes made-up drive cycles in the layout of the LG HG2 and Panasonic data."""

import numpy as np
import scipy.io

LG_PROFILES = ("Mixed1", "Mixed2", "Mixed8", "UDDS", "US06", "Cap_1C")


def made_up_test(seed, seconds=300, celsius=25.0, mean_ampere=-18.0):
    """The fields of `meas`, at 2 Hz. The current is high, so that 1.5 Ah take five minutes."""
    time_s = np.arange(0, seconds + 0.1, 0.5)
    current = mean_ampere + 6 * np.sin(time_s / (9 + seed) + seed)
    counted_ah = np.r_[0, np.cumsum(np.diff(time_s) * (current[1:] + current[:-1]) / 2)] / 3600
    return {
        "Time": time_s,
        "Voltage": 4.2 + 0.4 * counted_ah + (0.01 - celsius / 1e4) * current,
        "Current": current,
        "Ah": counted_ah,
        "Battery_Temp_degC": celsius + time_s / 100,
    }


def write_test(path, fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(path, {"meas": fields}, oned_as="column")


def write_lg(folder):
    for name, celsius in (("n10degC", -10), ("25degC", 25)):
        for number, profile in enumerate(LG_PROFILES):
            file = folder / name / f"11-02-18_09.15 {550 + number}_{profile}_{name}_LGHG2.mat"
            write_test(file, made_up_test(number, celsius=celsius))
    return folder
