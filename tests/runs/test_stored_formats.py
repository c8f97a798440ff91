"""Run folders and studies that released versions wrote. They are never regenerated."""

import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import batlight
from batlight.data import CurveWindow
from batlight.runs.checkpoint import Checkpoint
from batlight.training.checkpoint_checks import check_network
from tests.helpers import REPOSITORY, read_json

FIXTURES = REPOSITORY / "tests/fixtures"


@pytest.mark.parametrize("model", ["format_1", "format_1_gated_charge.ckpt"])
def test_a_stored_model_gives_the_estimates_that_it_gave(model):
    estimates = batlight.load(FIXTURES / model).estimate(pd.read_csv(FIXTURES / "cell.csv"))
    expected = read_json(FIXTURES / "cell_estimates.json")[model]
    assert estimates.soh_percent.tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("model", ["format_1_observer.ckpt", "format_1_li_mamba.ckpt"])
def test_a_stored_soc_model_and_its_stream_go_on_as_they_did(model):
    stored, table = read_json(FIXTURES / "streams.json")[model], pd.read_csv(FIXTURES / "drive.csv")
    fresh, resumed = (batlight.load(FIXTURES / model).stream() for _ in range(2))
    resumed.load_state_dict(stored["state_after_20_rows"])
    assert fresh.update(table).tolist() == pytest.approx(stored["estimates"], abs=1e-3)
    assert resumed.update(table[20:]).tolist() == pytest.approx(stored["estimates"][20:], abs=1e-3)


def test_a_stream_state_of_version_2_keeps_its_doubt():
    stream = batlight.load("lg-hg2-bms").stream()
    stream.load_state_dict(saved := read_json(FIXTURES / "stream_state_2.json"))
    assert stream.state_dict() == saved
    assert list(stream.causes) == ["voltage_stuck"]


def test_a_stored_run_tests_and_resumes(cli):
    shutil.copytree(FIXTURES / "format_1", "run")
    assert cli("test", "-c", "run/config.yaml", "--run_dir=again").status == 0
    stored = read_json("run/metrics.json")["test"]["mae"]
    assert read_json("again/metrics.json")["test"]["mae"] == pytest.approx(stored, abs=1e-3)
    result = cli("fit", "-c", "run/config.yaml", "--ckpt_path=run", "--trainer.max_epochs=3")
    assert result.status == 0, result.err
    assert "epoch 2/3" not in result.out
    assert "epoch 3/3" in result.out


def test_a_stored_pack_fusion_and_its_stream_go_on_as_they_did():
    stored, table = read_json(FIXTURES / "pack_stream.json"), pd.read_csv(FIXTURES / "pack.csv")
    fresh, resumed = (batlight.load(FIXTURES / "format_2_pack.ckpt").stream() for _ in range(2))
    resumed.load_state_dict(stored["state_after_20_rows"])
    assert fresh.update(table).tolist() == pytest.approx(stored["estimates"], abs=1e-3)
    assert resumed.update(table[20:]).tolist() == pytest.approx(stored["estimates"][20:], abs=1e-3)


def test_a_stored_run_on_own_files_estimates_and_resumes(cli):
    for name, copy in (("format_2", "run"), ("cells", "cells")):
        shutil.copytree(FIXTURES / name, copy)
    assert (
        "read like the training files"
        in cli("estimate", "run", "cells/cell2.csv", "-o", "a.csv").out
    )
    stored = pd.read_parquet("run/predictions.parquet").prediction.tolist()
    assert pd.read_csv("a.csv").soh_percent.tolist() == pytest.approx(stored, abs=1e-3)
    result = cli("fit", "-c", "run/config.yaml", "--ckpt_path=run", "--trainer.max_epochs=3")
    assert (result.status, "epoch 2/3" in result.out, "epoch 3/3" in result.out) == (0, False, True)


def test_a_model_of_format_1_is_not_taken_for_one_with_a_window():
    saved = Checkpoint.read(FIXTURES / "format_1")
    network = saved.build_network()
    network.spec = replace(network.spec, window=CurveWindow(time_s=(0, 60)))
    with pytest.raises(batlight.BatlightError, match=r"data\.window is"):
        check_network(saved, network)


def test_a_stored_model_gives_the_intervals_that_it_gave():
    model = batlight.load(FIXTURES / "format_2_intervals.ckpt")
    estimates = model.estimate(pd.read_csv(FIXTURES / "drive.csv"))
    expected = pd.read_csv(FIXTURES / "drive_intervals.csv")
    pd.testing.assert_frame_equal(estimates[list(expected)], expected, atol=1e-3, check_dtype=False)


@pytest.mark.slow
def test_stored_studies_are_reported_and_go_on_with_what_they_have(cli):
    shutil.copytree(FIXTURES / "study_1", ".", dirs_exist_ok=True)
    (run,), (trial,) = (
        read_json(f"{name}/results.json")[key]
        for name, key in (("comparison", "runs"), ("search", "trials"))
    )
    assert cli("report", "comparison", "search", "-o", "page.html").status == 0
    assert f"{run['scores']['model']['mae']:.3f}" in Path("page.html").read_text()

    more = cli("compare", "-c", "comparison/study.yaml", "--run_dir=comparison", "--seeds=[0,1]")
    assert (more.status, more.out.count("from before")) == (0, 1)
    assert read_json("comparison/results.json")["runs"][0] == run
    assert cli("tune", "-c", "search/study.yaml", "--run_dir=search", "--trials=2").status == 0
    first, second = read_json("search/results.json")["trials"]
    assert (first | {"best": True}, second["state"]) == (trial, "complete")


def test_a_model_of_format_3_gives_the_estimates_that_it_gave():
    model = batlight.load(FIXTURES / "format_3.ckpt")
    estimates, _ = model.estimate_with_notes(pd.read_csv(FIXTURES / "run_1/drive.csv"))
    expected = pd.read_csv(FIXTURES / "format_3.csv")
    pd.testing.assert_frame_equal(estimates[list(expected)], expected, atol=1e-3, check_dtype=False)
