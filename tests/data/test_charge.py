"""One rule for gaps, in the labels of SOC, in capacities and in the cell model."""

import numpy as np
import pytest

from batlight.data import charge_steps
from batlight_plugins.common.capacity_counting import count_capacities
from batlight_plugins.soc.data.soc_labels import count_from_full, count_from_start
from tests.helpers import cell_table

CUT_OFF = "rows cut off by a gap of over 900 s under load"


def log(*steps):
    """A 3 Ah cell from full. A step is its rows, the seconds before each, and its current."""
    rows, pause_s, ampere = np.transpose(steps)
    pause_s, ampere = (np.repeat(values, rows.astype(int)) for values in (pause_s, ampere))
    volt = np.linspace(4.2, 3.0, len(ampere))
    return cell_table(pause_s.cumsum(), volt, ampere).assign(cycle_count=0)


@pytest.mark.parametrize(
    ("before", "pause_s", "after", "charge_ah"),
    [
        (0, 3000, -3, 0),
        (-3, 3000, 0, 0),
        (0.02, 36000, 0.02, 0),  # the offset of a sensor
        (0, 120, -3, -0.05),
        (-1, 900, -3, -0.5),
        (-1, 901, -3, None),
        (-3, 3000, -3, None),
        (-0.15, 3600, -0.15, -0.15),  # the plateau of a slow test
        (-0.15, 36000, -0.15, None),
    ],
)
def test_the_charge_of_a_gap(before, pause_s, after, charge_ah):
    table = log((9, 10, before), (1, pause_s, after), (9, 10, after))
    steps = charge_steps(table.test_time_second.to_numpy(), table.current_ampere.to_numpy(), 3)
    assert (None if steps.unknown[9] else steps.charge_ah[9]) == pytest.approx(charge_ah)
    assert (steps.rested | steps.unknown).sum() <= 1


@pytest.mark.parametrize("ampere", [[-0.15], [-0.02], [-0.1, -0.3, 0.2, 0, -0.2, -0.1]])
def test_the_usual_interval_of_a_logger_is_no_gap(ampere):
    table = log((600, 1, -3), *[(1, 1800, own) for own in np.resize(ampere, 30)])
    time_s, current_a = table.test_time_second.to_numpy(), table.current_ampere.to_numpy()
    steps = charge_steps(time_s, current_a, 3)
    assert steps.charge_ah[605:].sum() == pytest.approx(
        np.trapezoid(current_a[604:], time_s[604:]) / 3600
    )
    assert not steps.unknown.any()


def test_pauses_that_grow_at_a_constant_voltage_are_no_gaps():
    taper = [(1, 330, 0.6), (1, 500, 0.45), (1, 950, 0.3), (1, 2000, 0.15)]
    table = log((9, 30, 1.5), *taper, (1, 0, -3), (9, 30, -3))
    assert not count_from_start(table, 3, 0)[1]


def test_a_logger_that_wakes_every_hour_still_sleeps_before_the_load():
    table = log((9, 1, -3), (9, 3600, 0), (1, 3000, -3), (9, 1, -3))
    assert count_from_start(table, 3, 100)[0][-1] == pytest.approx(100 - 17 / 36)


def test_labels_and_capacities_count_nothing_in_a_sleep():
    table = log((31, 10, -3), (5, 0, 0), (1, 3000, -3), (30, 10, -3))
    for labels, dropped in (count_from_start(table, 3, 100), count_from_full(table, 3, "rated", 4)):
        assert labels[[35, 36, -1]] == pytest.approx([91.67, 91.67, 83.33], abs=0.01)
        assert not dropped
    assert count_capacities(table, 3, None)[0].tolist() == pytest.approx([0.5])


def test_labels_end_at_a_long_gap_under_load_and_say_so():
    table = log((3, 10, -3), (1, 2000, -1), (60, 10, -3))  # the voltage after it is still high
    for labels, dropped in (count_from_start(table, 3, 100), count_from_full(table, 3, "rated", 4)):
        assert np.isfinite(labels).tolist() == [True] * 3 + [False] * 61
        assert dropped == {CUT_OFF: 61}
    assert count_capacities(table, 3, None)[1] == {0: "a gap under load"}


def test_the_next_full_charge_gives_labels_back_to_the_gap():
    table = log((9, 10, -3), (1, 2000, -1), (10, 10, -3), (1, 0, 3), (36, 10, 3))
    table.loc[20:, ["cycle_count", "voltage_volt"]] = 1, 4.2
    labels, dropped = count_from_full(table, 3, "rated", 4)
    assert labels[[0, 8, 19, -1]] == pytest.approx([100, 97.78, 90, 100], abs=0.01)
    assert not dropped


def test_a_cycle_whose_top_may_lie_in_the_gap_is_not_taken_for_full():
    table = log((9, 10, 3), (1, 3000, -3), (9, 10, -3))
    assert np.isnan(count_from_full(table, 3, "rated", 4)[0]).all()
