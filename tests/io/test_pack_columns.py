"""The voltages of a pack's cells, under the names that BMSs give them."""

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.io import EXTREME_VOLTAGES, VOLTAGE, cell_voltage

VOLTS = 3.7 + np.random.default_rng(0).normal(0, 0.01, (20, 3)).round(3)


def read(**columns):
    log = {"Time (s)": range(20), "Current (A)": -1.0} | columns
    pd.DataFrame(log).to_csv("log.csv", index=False)
    return batlight.read("log.csv")


def named(pattern, first=1, factor=1):
    return {pattern.format(n): factor * volt for n, volt in enumerate(VOLTS.T, first)}


@pytest.mark.parametrize(
    "columns",
    [
        named("Cell {} Voltage"),
        named("Cell Voltage {} (V)"),
        named("V{}"),
        named("Cell[{}]"),
        named("sensor.bms1_cell_voltage_{}"),
        named("Cell {}") | {"Delta Voltage (V)": 0.02, "Average Cell Voltage": 3.7},
        named("cell{:02}", first=0),
        named("cell {} mv", factor=1000),
        named("voltage_cell_v[{}]", first=0),
        named("cell_{:02}_voltage_volt"),
    ],
    ids=lambda columns: next(iter(columns)),
)
@pytest.mark.parametrize("pack", [{}, {"Stack Voltage": VOLTS.sum(1)}])
def test_cell_voltages_get_their_usual_names_and_keep_their_own(columns, pack):
    table = read(**columns, **pack)
    np.testing.assert_allclose(table[[cell_voltage(n) for n in (1, 2, 3)]], VOLTS)
    np.testing.assert_allclose(table[VOLTAGE], VOLTS.sum(1))
    assert set(columns) < set(table)


def test_an_unused_input_is_no_cell_but_a_dead_one_is():
    columns = named("Cell {}") | {"Cell 4": 0.0, "Cell 5": 0.0}
    assert cell_voltage(4) not in read(**columns, Voltage=VOLTS.sum(1))
    table = read(**columns, Voltage=VOLTS.sum(1) + 3.7)
    assert (cell_voltage(4) in table, cell_voltage(5) in table) == (True, False)


def test_a_failed_reading_does_not_spoil_the_sum():
    columns = named("Cell {}")
    columns["Cell 2"] = np.where(np.arange(20) == 4, 65.535, columns["Cell 2"])
    assert read(**columns)[VOLTAGE].between(11, 11.2).all()


def test_the_highest_and_the_lowest_cell():
    extremes = {"Lowest Cell Volt": VOLTS.min(1), "bcell_maxVoltage": VOLTS.max(1)}
    table = read(**extremes, **{"Pack Voltage": VOLTS.sum(1), "Lowest Cell ID": 2})
    np.testing.assert_allclose(table[list(EXTREME_VOLTAGES)].T, list(extremes.values()))


@pytest.mark.parametrize(
    "columns",
    [named("V{}") | {"Voltage": VOLTS[:, 0]}, named("C{}", factor=7) | {"Voltage": VOLTS.sum(1)}],
    ids=["auxiliary inputs beside one cell", "no voltages of cells"],
)
def test_other_numbered_columns_make_no_pack(columns):
    assert cell_voltage(1) not in read(**columns)
