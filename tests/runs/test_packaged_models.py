import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight.runs.checkpoint import Checkpoint
from batlight.runs.recipes import packaged_models
from batlight.training.checkpoint_checks import check_network
from batlight_plugins.datasets.nasa.datamodule import NasaCycles
from tests.cycler_files import write_cells
from tests.helpers import experiment_of, read_json

pytestmark = pytest.mark.slow


def card_figure(cli, name):
    return float(re.search(r"\| This model \| ([\d.]+)", cli("models", name).out)[1])


@pytest.mark.parametrize("name", packaged_models())
def test_each_is_small_has_intervals_and_a_card_and_is_what_its_recipe_builds(cli, name):
    assert packaged_models()[name].stat().st_size <= 500_000
    assert batlight.load(name).network.intervals.level == 0.9
    assert re.search(rf"^{name} +(SO[CH]|Remaining life) ", cli("models").out, re.MULTILINE)
    if name.startswith("any-"):  # they have no fit
        return
    assert f"batlight fit --config {name}\n" in cli("models", name).out
    check_network(Checkpoint.read(Path(name)), experiment_of([f"--config={name}"]).model.network)


@pytest.mark.parametrize(
    "name", [name for name in packaged_models() if not re.search("life|any", name)]
)
def test_each_that_learns_is_fine_tuned_by_the_command_on_its_card(cli, name):
    write_cells(Path("cells"), count=3, cycles=4)
    for file in Path("cells").iterdir():
        pd.read_csv(file).assign(surface_temperature_celsius=25).to_csv(file, index=False)
    (command,) = re.findall(r"batlight (fit .*--init_from.*)", cli("models", name).out)
    short = ["--trainer.max_epochs=1", "--intervals.level=0", "--model.optimizer.lr=1e-12"]
    short += ["--trainer.limit_train_batches=2"]
    result = cli(*shlex.split(command), *short, "--run_dir=run")
    assert result.status == 0, result.err
    weights = (dict(batlight.load(own).network.named_parameters()) for own in (name, "run"))
    torch.testing.assert_close(*weights)


def test_the_life_model_is_what_its_recipe_gives_and_has_the_error_on_its_card(cli, real_data):
    root, on_card = real_data / "tju_charge", card_figure(cli, "tju-nca-life")
    packaged = "--config=tju-nca-life", "--ckpt_path=tju-nca-life"
    assert cli("test", *packaged, f"--data.root={root}", "--run_dir=r").status == 0
    assert read_json("r/metrics.json")["test"]["life_percent"] == pytest.approx(on_card, abs=0.01)
    # Another processor rounds the features differently, and so grows other trees.
    run = batlight.fit("tju-nca-life", {"data.root": root}, quiet=True)
    assert run.metrics["test"]["life_percent"] == pytest.approx(on_card, rel=0.05)
    file = real_data / "tju_charge/capacity.parquet"
    pd.read_parquet(file).query("cell.str.startswith('NCA') and cycle_count < 60").to_csv("a.csv")
    for name, model in {"packaged": "tju-nca-life", "fresh": run.path}.items():
        assert cli("estimate", model, "a.csv", "-o", f"{name}.csv").status == 0
    ends = (pd.read_csv(f"{name}.csv").eol_cycle for name in ("packaged", "fresh"))
    np.testing.assert_allclose(*ends, rtol=0.05)


def test_a_misspelt_name_gets_the_right_one(cli):
    assert "Did you mean 'nasa-soh'" in cli("models", "nasa-sho").err
    assert "nasa-soh" in cli("export", "nasa-sho", "--format=onnx", "-o", "out").err


@pytest.mark.parametrize("name", ["nasa-soh", "nasa-soh-partial"])
def test_an_soh_model_has_the_error_on_its_card(cli, real_data, name):
    root = f"--data.root={real_data / 'nasa'}"
    result = cli("test", "-c", name, root, "--ckpt_path", name, "--run_dir=run")
    assert result.status == 0, result.err
    mae = read_json("run/metrics.json")["test"]["mae"]
    assert mae == pytest.approx(card_figure(cli, name), abs=2e-3)

    cell = NasaCycles(root=real_data / "nasa").load_cell("B0047").table
    cell.to_parquet("cell.parquet")
    assert cli("estimate", name, "cell.parquet", "-o", "soh.csv").status == 0
    tested = pd.read_parquet("run/predictions.parquet").query("cell == 'B0047'")
    estimates = pd.read_csv("soh.csv", index_col="cycle_count").loc[tested.cycle_count]
    np.testing.assert_allclose(
        estimates.select_dtypes("number"), tested[["prediction", "lower", "upper"]], atol=2e-3
    )


def test_the_soc_model_follows_a_real_drive_cycle_and_so_does_its_c(cli, real_data, tool):
    tool("cc")
    (file,) = (real_data / "lg_hg2").rglob("*551_LA92*.mat")
    assert cli("estimate", "lg-hg2-soc", file, "-o", "soc.csv").status == 0
    counter_ah = batlight.read(file)["Ah"].iloc[-1]
    last = pd.read_csv("soc.csv").iloc[-1]
    assert last.soc_lower_percent < 100 + counter_ah / 0.03 < last.soc_upper_percent
    assert last.soc_upper_percent - last.soc_lower_percent < 5

    result = cli("export", "lg-hg2-soc", "--format=c", "--period=1", "--data", file, "-o", "c")
    assert result.status == 0, result.err
    assert read_json("c/model.json")["check"]["largest_difference"] <= 0.01
    assert np.ptp(pd.read_csv("c/test_vectors.csv").expected_soc_percent) > 80
