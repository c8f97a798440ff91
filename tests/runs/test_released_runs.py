"""What the release with checkpoint format 2 wrote and computed. It is never regenerated."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import batlight
from batlight.studies import jobs
from batlight.testing import check_component
from tests.helpers import REPOSITORY, holds_all_of, read_json

pytestmark = pytest.mark.slow

RELEASED = REPOSITORY / "tests/fixtures/run_1"
EXPECTED = read_json(RELEASED / "expected.json")


@pytest.mark.parametrize("name", ["soh", "soc", "fusion"])
def test_a_run_gives_the_same_scores_and_resumes_to_the_same_result(cli, name):
    shutil.copytree(RELEASED / name, "run")
    assert cli("test", "-c", "run/config.yaml", "--run_dir=again").status == 0
    stored, again = (pd.read_parquet(f"{run}/predictions.parquet") for run in ("run", "again"))
    pd.testing.assert_frame_equal(again[stored.columns], stored, atol=1e-3)
    assert read_json("again/metrics.json").keys() >= read_json("run/metrics.json").keys() - {"val"}

    assert cli("report", "run").status == 0
    page = Path("run/report.html").read_text()
    assert f"{read_json('run/metrics.json')['test']['mae']:.3f}" in page
    assert ("End of life" in page) == (name == "soh")

    result = cli("fit", "-c", "run/config.yaml", "--ckpt_path=run", "--trainer.max_epochs=3")
    assert (result.status, "epoch 2/3" in result.out) == (0, False)
    resumed = read_json("run/metrics.json")["test"]
    assert resumed == pytest.approx(EXPECTED[f"{name} resumed"], abs=2e-3)


@pytest.mark.parametrize(
    ("model", "file", "flags"),
    [
        ("nasa-soh", "discharges.csv", []),
        ("nasa-soh-partial", "discharges.csv", []),
        ("lg-hg2-soc", "drive.csv", ["--initial-soc=90"]),
    ],
)
def test_a_packaged_model_gives_the_same_estimates(cli, model, file, flags):
    assert cli("estimate", model, RELEASED / file, "-o", "out.csv", *flags).status == 0
    expected = pd.read_csv(RELEASED / f"{model}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv")[list(expected)], expected, atol=1e-3)


def test_a_saved_stream_of_the_packaged_model_goes_on():
    stream, saved = batlight.load("lg-hg2-soc").stream(), EXPECTED["stream"]
    stream.load_state_dict(saved["state"])
    assert holds_all_of(stream.state_dict(), saved["state"])
    rows = pd.read_csv(RELEASED / "drive.csv")[51:].to_dict("records")
    later = [[stream.step(row), *stream.interval] for row in rows][::10]
    assert later == [pytest.approx(values, abs=1e-3) for values in saved["later"]]


def test_a_comparison_keeps_its_runs(cli):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    shutil.copytree(RELEASED.parent / "cells", "cells")
    stored = read_json("comparison/results.json")
    flags = ["--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=1"]
    for study in (["-c", "study.yaml", *flags], ["-c", "comparison/study.yaml"]):
        result = cli("compare", *study, "--run_dir=comparison")
        assert (result.status, result.out.count("from before")) == (0, 2)
        assert read_json("comparison/results.json") == stored


@pytest.fixture
def acme(monkeypatch):
    monkeypatch.syspath_prepend(RELEASED)
    yield __import__("acme_plugins")
    del sys.modules["acme_plugins"]


@pytest.mark.parametrize(
    ("data", "task", "head"),
    [
        ("Cycles", "acme_plugins.Wear", "LastToken"),
        ("Spectra", "acme_plugins.Wear", "LastToken"),
        ("Drives", "soc", "Counter"),
    ],
)
def test_a_third_partys_plugins_train_to_the_same_result(cli, acme, data, task, head):
    check_component(getattr(acme, data))
    flags = [f"--data=acme_plugins.{data}", f"--model={task}", f"--model.head=acme_plugins.{head}"]
    flags += ["--model.embedding=linear", "--model.embedding.d_model=4", "--model.encoder=identity"]
    result = cli("fit", *flags, "--model.loss=mae", "--trainer.max_epochs=2", "--run_dir=run")
    assert result.status == 0, result.err
    metrics, expected = read_json("run/metrics.json"), EXPECTED[data]
    assert metrics["test"] == pytest.approx(expected["test"], rel=1e-3, abs=2e-3)
    assert metrics.get("end") == expected.get("end")
    if expected["width"]:
        assert metrics["intervals"]["width"] == pytest.approx(expected["width"], abs=2e-3)
    assert cli("test", "-c", "run/config.yaml", "--run_dir=again").status == 0
    assert read_json("again/metrics.json")["test"] == metrics["test"]


def test_a_third_partys_head_conforms_and_streams(cli, acme):
    assert "Counter-soc-step_against_forward" in check_component(acme.Counter)


@pytest.mark.parametrize(
    ("recipe", "digest"),
    [
        ("life_rwth", "9f26468290"),
        ("mamba_pg", "b00d783a9b"),
        ("pack_pylontech", "7895962042"),
        ("sambamixer_l", "feb0b26111"),
        ("sambamixer_xs", "5399baceef"),
        ("soh_charge_tju", "69a6366ddd"),
    ],
)
def test_a_study_of_release_0_2_still_knows_its_recipe(recipe, digest):
    """After any change of a value, a search refuses to go on, and a comparison starts again."""
    assert jobs.digest(jobs.settings_of(recipe=recipe)) == digest
