"""NASA's real measurements, against counts and figures that were worked out independently."""

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight_plugins.datasets.nasa.datamodule import NasaCycles
from batlight_plugins.soh.discharge.baselines import baseline_estimates
from tests.helpers import read_json

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def nasa_l(real_data):
    data = NasaCycles(root=real_data / "nasa")
    data.setup("fit")
    return data


def test_cleaning_leaves_the_known_counts(nasa_l):
    counts = {split: len(nasa_l.rows(split)) for split in ("train", "val", "test")}
    assert (counts["train"] + counts["val"], counts["test"]) == (1235, 404)
    assert nasa_l.summary().dropped["B0036"] == {"before the first charge": 1, "outlier": 2}


@pytest.mark.parametrize("split", ["S", "L"])
def test_curves_run_from_the_first_sample_to_the_voltage_minimum(real_data, split):
    data = NasaCycles(root=real_data / "nasa", split=split)
    data.setup("fit")
    for part in ("train", "test"):
        rows = data.rows(part)
        cycles = {
            cell: data.load_cell(cell).table.groupby("cycle_count") for cell in set(rows.cell)
        }
        for cell, curve in zip(rows.cell, data.discharges(part), strict=True):
            voltage = cycles[cell].get_group(curve.cycle).voltage_volt.to_numpy()
            assert np.array_equal(curve.signals["voltage_volt"], voltage[: voltage.argmin() + 1])


def test_the_label_is_the_count_down_to_2_7_volt(nasa_l):
    errors = baseline_estimates(nasa_l, "test").sub(nasa_l.rows("test").target, axis=0).abs().mean()
    assert errors["coulomb_to_cutoff"] < 0.0001
    assert errors["coulomb_counting"] == pytest.approx(0.90, abs=0.005)


@pytest.mark.parametrize("name", ["B0047", "B0050"])
def test_mat_files_equal_the_csv_layout(real_data, name):
    mat, csv = (
        NasaCycles(root=real_data / folder).load_cell(name) for folder in ("nasa_mat", "nasa")
    )
    # The CSV layout rounds some start times to five digits.
    pd.testing.assert_frame_equal(mat.table, csv.table, rtol=0, atol=0.05)
    pd.testing.assert_series_equal(
        mat.table.voltage_volt, csv.table.voltage_volt, rtol=0, atol=1e-14
    )
    assert mat.soh_percent == pytest.approx(csv.soh_percent)
    assert mat.dropped == csv.dropped


def test_estimates_from_a_raw_cell_equal_those_of_the_fit(cli, real_data):
    root = f"--data.root={real_data / 'nasa'}"
    short = ["--data.split=S", "--trainer.max_epochs=1"]
    assert cli("fit", "-c", "sambamixer_xs", root, *short, "--run_dir=run").status == 0
    assert list(read_json("run/metrics.json")["from_cycle"]["B0047"]) == ["15", "35", "50"]
    table = NasaCycles(root=real_data / "nasa_mat").load_cell("B0047").table
    tested = pd.read_parquet("run/predictions.parquet").query("cell == 'B0047'")
    both = tested.merge(batlight.load("run").estimate(table))
    assert len(both) == 68
    assert both.soh_percent.tolist() == pytest.approx(both.prediction.tolist(), abs=0.001)
