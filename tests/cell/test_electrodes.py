"""Against a cell that is built from two known electrodes."""

import numpy as np
import pytest

from batlight.cell.electrodes import electrodes, volt_per_lost_lithium
from batlight.cell.smooth import SOC_KNOTS

SOCS = np.arange(30.0, 86)


def cathode(soc):
    return 3.6 + 0.004 * soc + 3e-5 * soc**2


def anode(soc, step):
    steps = 0.018 * np.tanh((step - soc) / 3) + 0.04 * np.tanh((0.42 * step - soc) / 7)
    return steps + 0.6 * np.exp(-soc.clip(-2) / 4)


@pytest.mark.parametrize("step", [52, 61, 70])
def test_the_step_of_the_graphite_is_found_and_lost_lithium_moves_it(step):
    ocv = cathode(SOC_KNOTS) - anode(SOC_KNOTS, step)
    found = electrodes(SOC_KNOTS, ocv, SOCS)[1]
    assert SOCS[15 + np.diff(found[15:]).argmin()] == pytest.approx(step, abs=2.5)
    assert np.ptp(found - anode(SOCS, step)) < 0.02
    slid = 5 + 0.95 * SOC_KNOTS
    gained = (cathode(slid) - anode(slid - 5, step) - ocv) / 5
    middle = (SOC_KNOTS > 45) & (SOC_KNOTS < 95)
    assert np.abs(volt_per_lost_lithium(SOC_KNOTS, ocv) - gained)[middle].max() < 0.0012
