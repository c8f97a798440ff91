import numpy as np
import pytest

from batlight.data.step_resampler import INCOMPLETE, OUT_OF_ORDER, USED, StepResampler

NAN = np.nan


def push(rows, period_s=2, max_gap_s=10):
    rows = np.array(rows, float)
    return StepResampler(rows.shape[1] - 1, period_s, max_gap_s).push(rows)


def irregular(rng, size=400):
    """With repeated time stamps, and pauses both shorter and longer than a period."""
    time_s = rng.uniform(0, 1e6) + np.cumsum(rng.choice([0, 0.1, 0.7, 9], size) * rng.random(size))
    return np.c_[time_s, rng.normal(3.7, 0.2, size), rng.normal(-1, 5, size)]


def test_by_hand():
    steps = push([[10, 4.0, 0], [11, 4.0, -2], [15, 3.6, -6]])
    assert steps.time_s.tolist() == [10, 12, 14]
    np.testing.assert_allclose(steps.means, [[4, 0], [3.975, -1.75], [3.8, -4]])
    assert steps.completed.tolist() == [1, 1, 3]
    np.testing.assert_allclose(3600 * steps.charge_ah, [0, -1, -5.5])


@pytest.mark.parametrize("seed", range(20))
def test_charge_is_conserved_at_every_sample(seed):
    rng = np.random.default_rng(seed)
    samples, period_s = irregular(rng), rng.choice([0.1, 1, 8, 30])
    steps = push(samples, period_s)
    in_steps = np.r_[0, period_s * steps.means[1:, 1].cumsum()]
    time_s, _, current = samples.T
    trapezoids = np.r_[0, np.cumsum(np.diff(time_s) * (current[1:] + current[:-1]) / 2)]
    counted = in_steps[steps.completed - 1] + 3600 * steps.charge_ah
    np.testing.assert_allclose(counted, trapezoids, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_pieces_give_what_one_push_gives(seed):
    rng = np.random.default_rng(seed)
    samples = irregular(rng)
    samples[rng.random(samples.shape) < 0.03] = NAN
    samples[rng.integers(400, size=5), 0] -= 30
    whole, resampler = push(samples, max_gap_s=7), StepResampler(2, 2, 7)
    pieces = map(resampler.push, np.split(samples, np.sort(rng.integers(401, size=60))))
    for name, parts in zip(whole._fields, zip(*pieces, strict=True), strict=True):
        if name != "completed":
            np.testing.assert_array_equal(np.concatenate(parts), getattr(whole, name))


def test_no_step_spans_a_gap():
    steps = push([[0, 4, -1], [3, 4, -1], [14.5, 3, -5], [17, 3, -5]])
    assert steps.time_s.tolist() == [0, 2, 14.5, 16.5]
    assert steps.stretches() == [slice(0, 2), slice(2, 4)]
    assert steps.means[:, 1].tolist() == [-1, -1, -5, -5]


@pytest.mark.parametrize("missing", [NAN, np.inf, 9.9e37])
def test_a_sample_needs_time_voltage_and_current_but_temperature_is_held(missing):
    rows = np.array([[second, 4, -1, 20 + second] for second in range(7)], float)
    rows[0, 3] = rows[2, 0] = rows[3, 1] = rows[4, 2] = rows[6, 3] = missing
    steps = push(rows, period_s=1)
    assert steps.fate.tolist() == [INCOMPLETE, USED, *[INCOMPLETE] * 3, USED, USED]
    assert steps.means[:, 2].tolist() == [21, 21.5, 22.5, 23.5, 24.5, 25]


def test_a_late_sample_is_left_out_but_a_clock_that_was_set_back_is_followed():
    late = push([[second, 4, -1] for second in (100, 101, 50, 102)])
    assert late.fate.tolist() == [USED, USED, OUT_OF_ORDER, USED]
    reset = push([[second, 4, -1] for second in (100, 0, 6, 12, 14)])
    assert reset.fate.tolist() == [USED, OUT_OF_ORDER, OUT_OF_ORDER, USED, USED]
    assert reset.time_s[reset.begins].tolist() == [100, 12]


def test_a_clock_in_tenths_gives_a_step_per_sample():
    time_s = 1.7e9 + np.arange(5000) / 10
    steps = push(np.c_[time_s, np.ones((5000, 2))], period_s=0.1)
    assert steps.completed.tolist() == list(range(1, 5001))


def test_one_wild_time_stamp_costs_at_most_a_gap():
    steps = push([[second, 4, -1] for second in (0, 1, 9e8, *range(3, 30))])
    assert steps.time_s[-1] == 28
    assert len(steps.time_s) < 15
