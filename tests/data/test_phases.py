import numpy as np
import pytest

from batlight.data import find_cycles
from tests.cycler_files import cycling
from tests.helpers import cell_table


@pytest.mark.parametrize("seed", range(10))
def test_found_cycles_hold_the_same_charge_and_discharge_as_the_cyclers(seed):
    rng = np.random.default_rng(seed)
    truth = cycling(rng.uniform(1, 2, rng.integers(1, 6)), rng.choice([7.0, 60.0]))
    truth.loc[rng.choice(len(truth), 3), "voltage_volt"] = np.nan
    truth["current_ampere"] += rng.normal(0, 0.003, len(truth))
    loaded = (truth.current_ampere.abs() > 0.5) & truth.voltage_volt.notna()
    found = find_cycles(truth.drop(columns="cycle_count"), 2.0)
    assert (found + 1 == truth.cycle_count)[loaded].all()
    assert (find_cycles(truth.assign(cycle_count=1), 2.0) == truth.cycle_count)[loaded].all()


def test_numbers_that_count_are_kept():
    truth = cycling([2, 2, 2]).replace({"cycle_count": {2: 1, 3: 50}})
    assert find_cycles(truth, 2.0).tolist() == truth.cycle_count.tolist()


def test_braking_does_not_end_a_cycle():
    current = np.tile([-3, -3, -3, 2, 0], 40)
    table = cell_table(30 * np.arange(200), np.linspace(4, 3, 200), current)
    assert not find_cycles(table, 2.0).any()


def test_a_log_of_discharges_alone():
    truth = cycling([2, 1.9, 1.8]).query("step_index == 4")
    found = find_cycles(truth.drop(columns="cycle_count"), 2.0)
    assert (found + 1 == truth.cycle_count).mean() > 0.98
    assert set(found) == {0, 1, 2}
