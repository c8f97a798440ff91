"""Finding charges, and cutting pieces out of them."""

import numpy as np
import pytest

from batlight.errors import BatlightError
from batlight_plugins.soh.charge.sampler.curves import Curves, thinned
from batlight_plugins.soh.charge.simulated import SimulatedCharges
from batlight_plugins.soh.charge.tracking import track
from tests.helpers import cell_table

SAMPLER = SimulatedCharges().spec.sampler  # for cells of 2 Ah


def log_of(*steps, period_s=10):
    """Each step is seconds and amperes. The voltage rises by 10 mV for each percent."""
    ampere = np.concatenate([np.full(seconds // period_s, a, float) for seconds, a in steps])
    volt = 3.4 + 0.01 * ampere.cumsum() * period_s / 72
    time_s = period_s * np.arange(len(ampere))
    return cell_table(time_s, volt, ampere, surface_temperature_celsius=20.0)


@pytest.mark.parametrize("seed", range(6))
def test_the_means_of_a_piece_are_those_of_a_plain_fine_grid(seed):
    rng = np.random.default_rng(seed)
    axis = rng.uniform(0, 1, rng.integers(20, 2000)).cumsum()
    axis[5] = axis[4]  # a repeated time stamp
    axis = 80 * axis / axis[-1]
    curve = np.c_[axis, 3.5 + 0.008 * axis + 0.02 * np.sin(axis / 5), np.cos(axis / 30)]
    start, size = rng.uniform(5, 20), rng.uniform(4, 55)
    (means,) = Curves([curve[:0], curve], 1 / 32).means(
        *np.array([[1]]), np.r_[start], np.r_[size], 16
    )
    fine = start + size * (np.arange(16_000) + 0.5) / 16_000
    plain = [np.interp(fine, axis, values).reshape(16, -1).mean(1) for values in curve.T[1:]]
    np.testing.assert_allclose(means.T, plain, atol=2e-4)


def test_thinning_keeps_the_ends_and_averages_noise():
    axis = np.linspace(0, 50, 5000)
    curve = np.c_[axis, axis + np.random.default_rng(0).normal(0, 1, 5000)]
    thin = thinned(curve, 0.5)
    assert (len(thin), thin[0, 0], thin[-1, 0]) == (102, 0, 50)
    assert np.std(thin[1:-1, 1] - thin[1:-1, 0]) < 0.2


def test_charges_are_found_among_drives_and_rests():
    braking = [(30, -3), (10, 2)] * 20
    steps = [(600, 2), (30, 0), (720, 1)]  # with a short pause between them
    table = log_of((60, 0), *steps, (600, 0), *braking, (720, 2), (3000, 0.1), (900, 0), (60, -2))
    (first, second), notes = SAMPLER.charges(table)
    assert first.percent == pytest.approx((590 * 2 + 710 * 1) / 72)
    assert second.percent == pytest.approx((720 * 2 + 10 * 1.05 + 2990 * 0.1) / 72)
    assert (first.rested_s, second.rested_s, notes) == (0, 900 - 120, [])


@pytest.mark.parametrize("period_s", [1, 10, 60])
def test_a_piece_does_not_depend_on_the_rate_of_the_log(period_s):
    table = log_of((1200, 1), period_s=period_s)
    table["voltage_volt"] = 3.5 + table.test_time_second / 7200
    table = table[table.test_time_second <= 1080]
    (volt, ampere, _, percent, *rest) = SAMPLER.batch(SAMPLER.find(table)[0]).inputs[0].T
    np.testing.assert_allclose(volt, 3.5 + 0.15 * (np.arange(16) + 0.5) / 16, atol=1e-4)
    assert (percent[-1], ampere.mean(), *map(sum, rest)) == pytest.approx((15, 1, 0, 0))


def test_in_use_a_charge_is_cut_to_the_voltages_of_training_after_it_has_settled():
    ranges = {"voltage_volt": [3.505, 3.695], "charged_percent": [0, 50]}
    ranges |= {"relaxation_volt": [0, 0], "rested_second": [0, 0]}
    table = log_of((60, 0), (3600, 1), (60, -1))
    assert SAMPLER.find_in_use(table, ranges)[0][0].keys["charged_percent"] == pytest.approx(20)
    assert SAMPLER.find(table)[0][0].keys["charged_percent"] == pytest.approx(3590 / 72 - 2)
    with pytest.raises(BatlightError, match=r"between 3\.50 and 3\.70 V.*another type of cell"):
        SAMPLER.find_in_use(table.assign(voltage_volt=table.voltage_volt - 0.4), ranges)


def test_a_short_charge_gets_a_note_and_charges_without_cycles_are_counted():
    table = log_of((60, 0), (900, 1), (600, 0), (200, 1), (600, 0), (900, 1))
    samples, notes = SAMPLER.find(table.drop(columns="surface_temperature_celsius"))
    assert [sample.keys["cycle_count"] for sample in samples] == [0, 2]
    assert "25 degC is used" in notes[0]
    assert "Cycle 1: too short" in notes[1]


def noisy_fade(knee=0.0):
    cycles = np.arange(400.0)
    truth = 100 - 0.02 * cycles - knee * np.maximum(cycles - 300, 0)
    return cycles, truth, truth + np.random.default_rng(0).normal(0, 0.6, 400), np.ones(400)


def test_tracking_is_causal_averages_noise_and_follows_a_knee():
    cycles, truth, noisy, spreads = noisy_fade(knee=0.2)
    tracked, spread = track(cycles, noisy, spreads)
    assert (track(cycles[:150], noisy[:150], spreads[:150])[0] == tracked[:150]).all()
    assert np.abs(tracked - truth)[50:300].mean() < 0.15
    assert np.abs(tracked - truth)[300:].max() < 1.3
    assert np.abs(tracked - truth)[340:].mean() < 0.3
    assert spread[100] < spread[0]


def test_outliers_and_wide_estimates_do_not_drag_it_but_a_lasting_step_does():
    cycles, truth, noisy, spreads = noisy_fade()
    noisy[[100, 150, 151]] -= 15
    noisy[200:220], spreads[200:220] = 80, 25
    noisy[300:] -= 6
    errors = track(cycles, noisy, spreads)[0] - truth
    assert np.abs(errors[50:300]).max() < 0.8
    assert errors[325:] == pytest.approx(-6, abs=1)
