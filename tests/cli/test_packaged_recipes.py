import shutil

import pandas as pd
import pytest

import batlight
from batlight.runs.recipes import packaged_recipes
from batlight.training.experiment import Experiment
from tests.cycler_files import write_cells
from tests.helpers import read_json
from tests.kollmeyer_files import write_lg
from tests.nasa_files import made_up_tests, write_csv_layout

NASA_L = (5, 6, 7, 18, 31, 34, 36, 45, 46, 47, 48, 54, 55, 56)


@pytest.mark.parametrize("name", packaged_recipes())
def test_every_recipe_runs_at_its_full_size_on_tiny_data(cli, tmp_path, monkeypatch, name):
    write_csv_layout(tmp_path / "data/nasa", {f"B{n:04d}": made_up_tests(n) for n in NASA_L})
    write_lg(tmp_path / "data/lg_hg2")
    write_cells(tmp_path / "cells", cycles=3)
    for number, path in enumerate(sorted(tmp_path.glob("cells/*"))[:3], 35):
        (calce := tmp_path / "data/calce_cs2").mkdir(exist_ok=True)
        table = pd.read_csv(path)
        table.assign(**{"Current (A)": 0.55 * table["Current (A)"]}).to_csv(
            calce / f"CS2_{number}.csv"
        )
    monkeypatch.setenv("BATLIGHT_DATA", str(tmp_path / "data"))
    limits = [f"--trainer.limit_{stage}_batches=1" for stage in ("train", "val", "test")]
    short = ["--trainer.max_epochs=1", "--data.batch_size=2", *limits]
    result = cli("fit", "--config", f"recipes/{name}.yaml", *short, "--run_dir=run")
    assert result.status == 0, result.err
    metrics = read_json("run/metrics.json")
    assert metrics["test"]["mae"] > 0
    network = batlight.load("run").network
    fitted_baseline = "ekf_2rc" if network.spec.per_step else "ridge"
    counted = "charge_per_volt" if network.spec.window else "coulomb_counting"
    assert {counted, fitted_baseline} <= metrics["baselines"].keys()
    assert network.parameter_count == read_json("run/provenance.json")["parameters"]
    shutil.rmtree("run")  # the largest is over a gigabyte


@pytest.mark.parametrize(("size", "millions"), [("s", 4.7), ("m", 15.2), ("l", 48.7), ("xl", 85.6)])
def test_parameter_counts_are_those_of_the_paper(size, millions):
    network = Experiment([f"--config=sambamixer_{size}"]).model.network
    assert network.parameter_count == pytest.approx(1e6 * millions, rel=0.03)
