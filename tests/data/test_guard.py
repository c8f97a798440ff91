"""Failed readings are set aside, and real ones are not."""

import numpy as np
import pandas as pd
import pytest

from batlight.data.step_resampler import INCOMPLETE, Guard, StepResampler
from tests.helpers import SENSORS

VOLT, AMPERE, CELSIUS = 1, 2, 3


def steady(rows=20):
    return np.column_stack([np.arange(rows), np.tile([3.7, -1.0, 10.0], (rows, 1))])


def pushed(samples, capacity_ah=3.0, period_s=1):
    return StepResampler(3, period_s, 60, guard=Guard(3.6, capacity_ah, 2)).push(samples)


@pytest.mark.parametrize(
    ("column", "value", "capacity_ah"),
    [
        (AMPERE, 655.35, 3),
        (AMPERE, 655.35, 280),  # possible for such a cell, but the voltage does not answer
        (AMPERE, -30, 3),
        (AMPERE, np.nan, 3),
        (VOLT, 0, 3),
        (VOLT, 65.535, 3),
        (VOLT, 2.5, 3),
        (CELSIUS, -127, 3),
        (CELSIUS, 85, 3),
        (CELSIUS, np.inf, 3),
    ],
)
def test_one_failed_reading_is_counted_and_changes_no_mean(column, value, capacity_ah):
    samples = steady()
    samples[7, column] = value
    steps = pushed(samples, capacity_ah)
    assert np.argwhere(steps.failed).tolist() == [[7, column - 1]]
    np.testing.assert_allclose(steps.means, steady()[:, 1:])
    shares = [0.0, 0.0] if column == CELSIUS else np.eye(2)[column - 1]
    np.testing.assert_allclose(steps.conditions[:, 2:4].sum(0), shares)


@pytest.mark.parametrize("rows", [1, 5])
def test_a_real_pulse_of_30_c_is_kept(rows):
    samples = steady()
    samples[7 : 7 + rows, 1:3] = 2.7, -90
    assert not pushed(samples).failed.any()


def test_a_step_that_lasts_loses_only_its_first_reading():
    samples = steady()
    samples[5:, AMPERE], samples[10:, VOLT], samples[15:, CELSIUS] = -12, 2.9, 45
    assert np.argwhere(pushed(samples).failed).tolist() == [[5, 1], [10, 0], [15, 2]]


def test_a_current_that_stays_failed_soon_counts_as_zero_and_is_no_gap():
    samples = steady(200)
    samples[10:190, AMPERE] = 655.35
    steps = pushed(samples)
    assert (steps.failed_readings(), len(steps.stretches())) == ({"current": 180}, 1)
    assert steps.means[[12, 30, 195], 1].tolist() == [-1, 0, -1]


def test_a_first_sample_has_no_last_value_to_fall_back_on():
    samples = steady()
    samples[0, VOLT], samples[1, CELSIUS] = 0, np.nan
    steps = pushed(samples)
    assert (steps.fate[0], steps.time_s[0]) == (INCOMPLETE, 1)
    assert steps.means[[0, -1], 2].tolist() == [25, 10]


def test_a_gap_is_given_with_its_length_and_the_charge_that_no_step_took():
    samples = steady()
    samples[15:, 0] += 1000
    samples[15:, VOLT] = 3.0  # no jump, as anything may have happened in between
    steps = pushed(samples, period_s=10)
    np.testing.assert_allclose(
        steps.conditions, [[0] * 5, [0, 0, 0, 0, 1], [1001, -4 / 3600, 0, 0, 0]]
    )


@pytest.mark.parametrize("seed", range(5))
def test_any_pieces_give_what_the_whole_gives(seed):
    rng = np.random.default_rng(seed)
    samples = steady(300) + rng.normal(0, [0, 0.2, 4, 6], (300, 4))
    samples[:, 0] = rng.choice([-1, 0, 1, 3, 25, 100], 300).cumsum()
    samples[rng.random(samples.shape) < 0.05] = np.nan
    resampler = StepResampler(3, 4, 60, guard=Guard(3.6, 3.0, 2))
    pieces = [resampler.push(p) for p in np.split(samples, np.sort(rng.integers(0, 300, 40)))]
    whole = pushed(samples, period_s=4)
    assert np.isfinite(whole.means).all()
    for name in ("means", "conditions", "failed"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(piece, name) for piece in pieces]), getattr(whole, name)
        )


@pytest.mark.parametrize(
    ("folder", "capacity_ah"), [("lg_hg2_days", 3), ("calce_a123", 1.1), ("stanford_m50t", 4.85)]
)
def test_real_logs_lose_no_reading(real_data, folder, capacity_ah):
    paths = sorted((real_data / folder).glob("*.parquet"))
    assert paths
    for path in paths:
        table = pd.read_parquet(path).rename(columns={"ambient_temperature_celsius": SENSORS[2]})
        samples = table[["test_time_second", *SENSORS]].to_numpy()
        assert pushed(samples, capacity_ah, 10).failed_readings() == {}, path.name
