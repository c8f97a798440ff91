import numpy as np
import pytest
from scipy import stats

from batlight_plugins.soh.discharge.sampler import sample_times


def test_linear():
    assert sample_times("linear", 30, 4).tolist() == [0, 10, 20, 30]


@pytest.mark.parametrize("resampler", ["linear", "random", "anchors"])
def test_times_rise_within_the_curve(resampler):
    rng = np.random.default_rng(0)
    for _ in range(200):
        duration, count = rng.uniform(0.1, 1e4), int(rng.integers(2, 200))
        times = sample_times(resampler, duration, count, rng)
        assert len(times) == count
        assert (np.diff([0, *times, duration]) >= 0).all()


def test_anchors_move_uniformly_by_up_to_half_an_interval():
    times = sample_times("anchors", 5000, 5001, np.random.default_rng(0))
    assert stats.kstest(times - np.arange(5001), stats.uniform(-0.5, 1).cdf).pvalue > 0.01


def test_random_times_are_uniform_and_unanchored():
    times = sample_times("random", 5000, 5001, np.random.default_rng(0))
    assert stats.kstest(times, stats.uniform(0, 5000).cdf).pvalue > 0.01
    assert np.abs(times - np.arange(5001)).max() > 5
