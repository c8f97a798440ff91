from dataclasses import replace

import numpy as np
import pytest

from batlight.data import LoadScaling, Stretch
from batlight_plugins.soc.data.load_scaling import open_circuit_curve
from tests.helpers import soc_spec

ROWS_PER_STEP, CAPACITY_AH = 4, 3.0


def ohmic_cell(seed, celsius=25.0, ohm=0.05):
    """Its open-circuit voltage is a straight line."""
    ampere = -np.random.default_rng(seed).uniform(0, 3, 5000)
    soc = 100 + np.cumsum([0, *ampere[1:]]) / 36 / CAPACITY_AH
    signals = np.stack([3 + 0.012 * soc + ohm * ampere, ampere, np.full(5000, celsius)], 1)
    return Stretch(
        recording="a",
        group="a",
        spec=replace(soc_spec(ROWS_PER_STEP), length=200),
        rows_per_step=ROWS_PER_STEP,
        time_s=np.arange(5000.0),
        signals=signals.astype(np.float32),
        soc_percent=soc,
    )


def test_the_curve_comes_from_the_warm_stretches():
    soc, volt = open_circuit_curve(
        [ohmic_cell(0), ohmic_cell(1, -20, ohm=0.3), ohmic_cell(2, -9, 1)]
    )
    np.testing.assert_allclose(volt, 3 + 0.012 * soc, atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_scaled_window_keeps_the_charge_and_ohm_s_law(seed):
    rng, stretch = np.random.default_rng(seed), ohmic_cell(seed)
    start, factor = int(rng.integers(4999)), rng.uniform(0.1, 3)
    line = np.array([[0, 100], [3, 4.2]])
    means, soc = LoadScaling(exponent=1).window(stretch, start, factor, line)
    assert soc[0] == stretch.soc_percent[start]
    np.testing.assert_allclose(
        np.diff(soc), means[1:, 1] * ROWS_PER_STEP / 36 / CAPACITY_AH, atol=1e-6
    )
    np.testing.assert_allclose(means[:, 0], 3 + 0.012 * soc + 0.05 * means[:, 1], atol=5e-3)


def test_a_factor_of_one_changes_nothing_and_the_slow_part_follows_the_exponent():
    stretch, line = ohmic_cell(0), np.array([[0, 100], [3, 4.2]])
    means, _ = LoadScaling().window(stretch, 7, 1.0, line)
    np.testing.assert_allclose(means, stretch[7:].step_means()[:200], atol=1e-9)
    means, soc = LoadScaling(exponent=0.5).window(stretch, 7, 0.25, line)
    drop = (3 + 0.012 * soc - means[:, 0])[100:].mean()
    assert drop == pytest.approx(0.25**0.5 * 0.05 * 1.5, rel=0.1)
