from pathlib import Path

import pandas as pd
import pytest
import rich
import torch
import yaml

from batlight.ops import dispatch
from batlight.runs.folder import RunFolder
from batlight.training import experiment
from tests.helpers import TINY, TINY_SOC, experiment_of, read_json, snapshot


def test_the_run_folder(trained_run):
    assert {path.name for path in trained_run.iterdir()} - {".lock"} == {
        "best.ckpt", "config.yaml", "estimates.png", "last.ckpt", "logs", "metrics.json",
        "predictions.parquet", "provenance.json", "report.html",
    }  # fmt: skip
    rows = pd.read_parquet(trained_run / "predictions.parquet")
    metrics, errors = read_json(trained_run / "metrics.json"), (rows.prediction - rows.target).abs()
    assert metrics["test"]["mae"] == pytest.approx(errors.mean())
    assert metrics["per_cell"]["y"]["mae"] == pytest.approx(errors[rows.cell == "y"].mean())
    for name in ("coulomb_counting", "ridge"):
        expected = (rows[name] - rows.target).abs().mean()
        assert metrics["baselines"][name]["mae"] == pytest.approx(expected)
    provenance = read_json(trained_run / "provenance.json")
    assert (provenance["seed"], provenance["scan"]) == (0, "fused CPU kernel")
    assert provenance["data"]["samples"]["test"] == {"x": 12, "y": 12}


def test_the_saved_config_names_plugins_and_repeats_the_run(cli, trained_run):
    config = yaml.safe_load((trained_run / "config.yaml").read_text())
    assert config["data"]["class_path"] == "simulated_ageing"
    assert config["model"]["init_args"]["encoder"]["class_path"] == "mamba"
    result = cli("fit", "--config", trained_run / "config.yaml")
    assert "simulated" in result.out
    assert "selective scan: fused CPU kernel" in result.out
    (again,) = Path("runs").iterdir()
    for name in ("metrics.json", "config.yaml"):
        assert (again / name).read_text() == (trained_run / name).read_text()


@pytest.mark.slow
def test_another_seed_gives_another_result(cli, trained_run):
    cli("fit", *TINY, "--seed_everything=1", "--run_dir=other")
    assert (
        read_json("other/metrics.json")["test"] != read_json(trained_run / "metrics.json")["test"]
    )


@pytest.mark.slow
def test_the_test_cells_choose_nothing(cli, trained_run):
    cli("fit", *TINY, "--data.test_cells=[x,z]", "--run_dir=other")
    runs = (trained_run, Path("other"))
    weights = [torch.load(run / "best.ckpt")["state_dict"] for run in runs]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    rows = [pd.read_parquet(run / "predictions.parquet").query("cell == 'x'") for run in runs]
    pd.testing.assert_frame_equal(*rows)


@pytest.mark.slow
def test_the_best_epoch_is_tested_and_not_the_last(cli):
    rising = "--model.lr_scheduler={class_path: StepLR, init_args: {step_size: 3, gamma: 300}}"
    cli("fit", *TINY, rising, "--trainer.max_epochs=4", "--run_dir=run")
    logged = pd.read_csv("run/logs/version_0/metrics.csv").val_mae.dropna()
    metrics = read_json("run/metrics.json")
    assert metrics["val"]["mae"] == pytest.approx(logged.min())
    assert logged.min() < logged.iloc[-1]
    for name in ("best", "last"):
        cli("test", "-c", "run/config.yaml", f"--ckpt_path=run/{name}.ckpt", f"--run_dir={name}")
    assert read_json("best/metrics.json")["test"] == metrics["test"]
    assert read_json("last/metrics.json")["test"] != metrics["test"]


def test_the_test_can_be_left_out_while_tuning(cli):
    assert cli("fit", *TINY, "--trainer.limit_test_batches=0", "--run_dir=run").status == 0
    assert list(read_json("run/metrics.json")) == ["val"]


@pytest.mark.slow
def test_a_terminal_gets_progress_bars(cli, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    rich.reconfigure()
    try:
        output = cli("fit", *TINY).out
    finally:
        monkeypatch.delenv("TTY_COMPATIBLE")
        rich.reconfigure()
    assert "━━━" in output
    assert "Epoch 2/2" in output
    assert "epoch 1/2" not in output


@pytest.mark.slow
def test_training_learns(cli):
    cli("fit", *TINY, "--data.train_cells=[a,b,c,d]", "--trainer.max_epochs=15", "--run_dir=run")
    metrics = read_json("run/metrics.json")
    assert metrics["test"]["mae"] < metrics["baselines"]["coulomb_counting"]["mae"] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        "--trainer.precision=bf16-mixed",
        "--trainer.fast_dev_run=true",
        "--trainer.max_steps=1",
        "--trainer.limit_val_batches=0",
        "--trainer.logger=false",
        "--trainer.accumulate_grad_batches=2",
        "--trainer.callbacks+={class_path: EarlyStopping, init_args: {monitor: val_mae}}",
        "--model.optimizer=SGD",
        "--model.head=mlp",
        "--model.loss=mse",
        "--model.encoder={class_path: sambamixer, init_args: {n_layers: 1}}",
        "--model.init_args.encoder.class_path=batlight_plugins.encoders.mamba.MambaEncoder",
    ],
)
def test_ordinary_options(cli, option):
    result = cli("fit", *TINY, option, "--run_dir=run")
    assert result.status == 0, result.err
    assert 0 < read_json("run/metrics.json")["test"]["mae"] < 30


@pytest.mark.parametrize(
    ("features", "flags", "precision"),
    [
        ({"+avx512bf16"}, [], "bf16-mixed"),
        ({"+avx2"}, [], "32-true"),
        ({"+avx512bf16"}, ["--trainer.precision=32-true"], "32-true"),
        ({"+avx512bf16"}, ["--mixed_precision=false"], "32-true"),
    ],
)
def test_bf16_is_chosen_where_the_processor_has_it(cli, monkeypatch, features, flags, precision):
    monkeypatch.setattr(dispatch, "_FEATURES", features)
    monkeypatch.setattr(experiment, "_FEWEST_PARAMETERS_FOR_CPU_BF16", 1)
    brief = "--trainer.max_steps=1", "--trainer.limit_test_batches=0", "--trainer.accelerator=cpu"
    result = cli("fit", *TINY, *brief, "--mixed_precision=true", *flags, "--run_dir=run")
    assert read_json("run/provenance.json")["precision"] == precision
    assert f"cpu, {precision.replace('32-true', 'float32')}, threads" in result.out
    assert ("bf16-mixed. For float32" in result.out) == (precision == "bf16-mixed")


@pytest.mark.parametrize(("size", "precision"), [("xs", "32-true"), ("s", "bf16-mixed")])
def test_a_small_network_stays_in_float32_on_a_cpu(monkeypatch, tmp_path, size, precision):
    monkeypatch.setattr(dispatch, "_FEATURES", {"+avx512bf16"})
    built = experiment_of([f"--config=sambamixer_{size}", "--trainer.accelerator=cpu"])
    assert built.make_trainer(RunFolder(tmp_path)).precision == precision


def test_an_existing_run_folder_is_left_alone(cli, trained_run):
    before = snapshot(trained_run)
    for command in ("fit", "test"):
        result = cli(command, "-c", trained_run / "config.yaml", "--run_dir", trained_run)
        assert result.status == 2
        assert f"{trained_run} already exists" in result.err
    assert snapshot(trained_run) == before


@pytest.mark.slow
def test_a_non_finite_loss_stops_the_fit_and_keeps_good_checkpoints(cli):
    exploding = "--model.lr_scheduler={class_path: StepLR, init_args: {step_size: 1, gamma: 1e30}}"
    result = cli("fit", *TINY, exploding, "--run_dir=run")
    assert result.status == 2
    assert "training loss is not finite in epoch 2" in result.err
    assert all(t.isfinite().all() for t in torch.load("run/last.ckpt")["state_dict"].values())


@pytest.mark.slow
def test_a_flag_sets_a_slot_s_option_to_null(cli):
    flags = ["--model.encoder.hidden_size=null", "--model.baselines=[]", "--model.stress=false"]
    assert cli("fit", *TINY_SOC, *flags, "--run_dir=run").status == 0
    assert "hidden_size: null" in Path("run/config.yaml").read_text()
