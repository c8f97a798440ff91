import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import batlight
from batlight.io import ReadOptions, read_file
from tests.nasa_files import made_up_tests, write_mat


def test_tests_are_joined_in_time_and_a_cycle_ends_with_its_discharge():
    tests = made_up_tests(1, capacities=(1.9, 1.8))  # two hours apart
    for test in tests[::3]:
        test["data"] |= {"Voltage_measured": [3.6, 3.7, 3.8], "Current_measured": [1.5] * 3}
        test["data"]["Temperature_measured"] = [24] * 3
    write_mat(Path("B0001.mat"), tests)
    table = read_file("B0001.mat").table
    assert table.cycle_count.tolist() == [0] * 26 + [1] * 26
    assert table.test_time_second[[0, 3, 26, 29]].tolist() == [0, 14400, 21600, 36000]
    assert table.current_ampere[[0, 4]].tolist() == [1.5, -2]


def test_a_test_that_lacks_its_signals_is_named_as_the_cause():
    write_mat(Path("B0001.mat"), made_up_tests(1))
    with pytest.raises(batlight.BatlightError, match=r"voltage_measured.*--sheet"):
        read_file("B0001.mat")
    assert len(read_file("B0001.mat", ReadOptions(sheet="B0001.cycle(3).data")).table) == 23


def test_another_struct_of_such_a_name_is_left_to_the_common_reader():
    fields = {"time_s": [0, 1, 2], "voltage_V": [4, 3.9, 3.8], "current_A": [-1] * 3}
    scipy.io.savemat("B0001.mat", {"B0001": fields | {"cycle": [1, 1, 1]}})
    assert read_file("B0001.mat").reader == "table"


def test_the_packaged_model_gives_nasa_s_capacities_from_its_raw_file(cli, real_data):
    shutil.copy(real_data / "nasa_mat/B0047.mat", "cell.mat")
    assert cli("estimate", "nasa-soh", "cell.mat", "-o", "soh.csv").status == 0
    tests = scipy.io.loadmat("cell.mat", simplify_cells=True)["B0047"]["cycle"]
    soh = np.array([50 * own["data"]["Capacity"] for own in tests if own["type"] == "discharge"])
    estimates = pd.read_csv("soh.csv").soh_percent
    np.testing.assert_allclose(estimates[soh > 0], soh[soh > 0], atol=0.3)
