import numpy as np
import pandas as pd
import pytest

from batlight import BatlightError
from batlight_plugins.soh.discharge.sampler import find_discharges, to_batch
from tests.helpers import cell_table, spec


def full_cycle(start_s=0, cycle=1):
    """A charge, a long rest, an hour at 2 A, and the relaxation after it."""
    return cell_table(
        start_s + np.array([0, 1800, 1900, 5000, 5036, 6836, 8636, 8700]),
        [2.4, 4.2, 4.19, 4.18, 4.0, 3.6, 2.6, 3.3],
        [1.5, 1.5, 0, 0, -2, -2, -2, 0],
        cycle_count=cycle,
    )


def test_hand_worked_curve():
    (curve,), unusable = find_discharges(full_cycle(), spec())
    assert not unusable
    assert curve.time_s.tolist() == [0, 36, 1836, 3636]
    assert curve.signals["voltage_volt"].tolist() == [4.18, 4.0, 3.6, 2.6]
    assert curve.signals["discharged_ah"] == pytest.approx([0, 0.01, 1.01, 2.01])
    batch = to_batch([curve], spec(length=3))
    assert batch.time_s.tolist() == [[0, 1818, 3636]]
    assert batch.inputs.flatten().tolist() == pytest.approx([4.18, 0, 3.604, 1.0, 2.6, 2.01])


def test_hours_run_from_the_start_of_the_previous_discharge():
    table = pd.concat([full_cycle(0, 1), full_cycle(18_000, 2), full_cycle(108_000, 3)])
    assert [d.hours_since_previous for d in find_discharges(table, spec())[0]] == [0, 5, 25]


def test_a_clock_that_restarts_needs_unix_time():
    table = pd.concat([full_cycle(0, 1), full_cycle(0, 2)])
    with pytest.raises(BatlightError, match=r"Cycle 2 starts no later.*unix_time_second"):
        find_discharges(table, spec())
    table["unix_time_second"] = 1.7e9 + table.test_time_second + 36_000 * table.cycle_count
    assert find_discharges(table, spec())[0][1].hours_since_previous == 10


def test_pauses_in_a_pulsed_load_do_not_end_the_curve():
    table = cell_table(range(7), [4.2, 3.9, 4.1, 3.5, 3.8, 2.5, 3.2], [0, -4, 0, -4, 0, -4, 0])
    assert find_discharges(table, spec())[0][0].time_s[-1] == 5


def test_samples_with_gaps_are_left_out():
    table = full_cycle()
    table.loc[5, "voltage_volt"] = np.nan
    (curve,), _ = find_discharges(table, spec())
    assert curve.time_s.tolist() == [0, 36, 3636]


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (full_cycle().iloc[:4], "no discharge"),
        (full_cycle().iloc[::-1], "time runs backwards"),
        (full_cycle().assign(voltage_volt=np.nan), "no sample has all channels"),
        (full_cycle().assign(current_ampere=-full_cycle().current_ampere), "does not fall"),
    ],
)
def test_unusable_cycles_come_with_a_reason(table, reason):
    discharges, unusable = find_discharges(table, spec())
    assert not discharges
    assert reason in unusable[1]


def test_two_discharges_are_two_cycles_unless_the_cycler_counts_them_as_one():
    twice = pd.concat([full_cycle(), full_cycle(9000)])
    assert [curve.cycle for curve in find_discharges(twice, spec())[0]] == [1, 2]
    counted = pd.concat([twice, full_cycle(18000).assign(cycle_count=2)])
    assert find_discharges(counted, spec())[1] == {1: "more than one discharge"}


def test_bdf_labels_and_numbers_as_text_are_read():
    table = full_cycle().astype(str)
    table.columns = ["Test Time / s", "Voltage / V", "Current / A", "Cycle Count / 1"]
    (curve,), _ = find_discharges(table, spec())
    assert (curve.cycle, curve.time_s[-1]) == (1, 3636)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (full_cycle().drop(columns="voltage_volt"), "needs one column 'voltage_volt' but has 0"),
        (full_cycle().assign(current_ampere="2 A"), "'current_ampere' must hold numbers"),
        (full_cycle().assign(test_time_second=pd.Timestamp(0)), "give it as seconds"),
        (full_cycle().assign(cycle_count=np.nan), "whole number in 'cycle_count'"),
        ("cell.csv", "Expected a pandas DataFrame"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(BatlightError, match=message):
        find_discharges(table, spec())
