"""SOH from pieces of charges, as a user runs it."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.config.settings import from_overrides
from batlight.data import ESTIMATE, SPREAD
from batlight.export import export
from batlight.training.experiment import Experiment
from batlight_plugins.soh.charge.target import SohChargeTarget
from batlight_plugins.soh.simulated_cell import SimulatedCell, ageing_log
from tests.helpers import read_json

pytestmark = pytest.mark.slow

TINY = {"trainer.max_epochs": 1, "trainer.limit_train_batches": 2, "model.embedding.d_model": 8}


def test_it_beats_ridge_and_longer_pieces_get_narrower_intervals(charge_run):
    metrics = read_json(charge_run / "metrics.json")
    cases = {name: methods["model"] for name, methods in metrics["cases"].items()}
    assert cases["scored"]["mae"] == pytest.approx(metrics["test"]["mae"], abs=1e-4)
    assert metrics["test"]["mae"] < metrics["baselines"]["ridge"]["mae"]
    assert cases["piece_30"]["width"] < cases["piece_5"]["width"]
    assert cases["rest_alone"]["mae"] < metrics["baselines"]["mean"]["mae"] / 3
    assert "whole" not in cases
    assert "noisy_1_hz" in (charge_run / "report.html").read_text("utf-8")


def test_estimate_gives_a_row_for_each_charge_and_lists_the_worst_cell_first(cli, charge_run):
    young, old = SimulatedCell("young").log([5, 20, 40]), ageing_log("old", 8)
    young.to_csv("young.csv", index=False)
    old.to_csv("old.csv", index=False)
    result = cli("estimate", charge_run, "young.csv", "old.csv", "-o=soh.csv", "--report=soh.html")
    assert result.status == 0, result.err
    rows = pd.read_csv("soh.csv").query("file == 'old.csv'")
    truth = SimulatedCell("old").soh_percent[rows.cycle_count].to_numpy()
    for name in ("soh", "soh_tracked"):
        assert np.abs(rows[f"{name}_percent"] - truth).mean() < 3
        assert (rows[f"{name}_lower_percent"] < rows[f"{name}_upper_percent"]).all()
    page = Path("soh.html").read_text("utf-8")
    overview = page[page.index("Overview") :]
    assert overview.index("old.csv") < overview.index("young.csv")
    assert cli("estimate", charge_run, "old.csv", "-o=a.csv", "--curves=b.csv").status == 2


def test_later_charges_change_no_earlier_estimate(charge_run):
    model, log = batlight.load(charge_run), ageing_log("new", 8)
    early = model.estimate_with_notes(log[log.cycle_count < log.cycle_count.median()])[0]
    pd.testing.assert_frame_equal(model.estimate_with_notes(log)[0][: len(early)], early, atol=1e-3)


def test_another_type_of_cell_gets_a_warning_and_wide_intervals(charge_run):
    model, log = batlight.load(charge_run), ageing_log("new", 6)
    usual, notes = model.estimate_with_notes(log)
    assert not any("another type" in note for note in notes)
    bent = log.assign(voltage_volt=log.voltage_volt + 0.08 * np.sin(8 * (log.voltage_volt - 4.2)))
    other, notes = model.estimate_with_notes(bent)
    assert "another type of cell" in notes[-1]
    widths = [(t.soh_upper_percent - t.soh_lower_percent).median() for t in (usual, other)]
    assert widths[1] > 2 * widths[0]


@pytest.mark.parametrize(("scatter", "warned"), [(0.3, False), (3.0, True)])
def test_charges_that_disagree_get_a_warning_and_a_quick_fade_does_not(scatter, warned):
    soh = np.linspace(100, 60, 40) + np.random.default_rng(0).normal(0, scatter, 40)
    rows = pd.DataFrame({"cycle_count": 20 * np.arange(40), ESTIMATE: soh, SPREAD: 0.5})
    notes = SohChargeTarget().estimates(rows, [], None).notes
    assert any("disagree" in note for note in notes) == warned


def test_three_cells_get_intervals_from_leaving_cells_out():
    overrides = {**TINY, "data.files": {name: ageing_log(name, 4) for name in "abc"}}
    run = batlight.fit("my_cells_soh_charge", overrides)
    assert run.metrics["intervals"]["basis"].startswith("2 refits")


def test_the_scored_pieces_do_not_depend_on_the_seed():
    def pieces(seed):
        overrides = {"data.files": {name: ageing_log(name, 20) for name in "abc"}}
        settings = {"config": "my_cells_soh_charge", "seed_everything": seed, **overrides}
        (data := Experiment(from_overrides(settings)).datamodule).setup("fit")
        return [labelled.sample.data[1:] for labelled in data.samples("test")]

    starts, percents, rests = np.transpose(pieces(0))
    assert pieces(0) == pieces(1)
    assert (set(percents), set(rests)) == ({15}, {0})
    assert np.ptp(starts) > 30


def rough_log():
    """Uneven times, a pause, braking, missing readings, a late current, a short charge, a gap."""
    rng, log = np.random.default_rng(0), SimulatedCell("x").log([10, 200, 300, 400], 5.0)
    log = log[rng.random(len(log)) < 0.4].reset_index(drop=True)
    log.loc[100:103, "current_ampere"] = 0
    log.loc[[50, 300], "voltage_volt"] = np.nan
    log.loc[log.index[log.current_ampere < 0][[20, 21, 500]], "current_ampere"] = 1
    rests = log.index[(log.current_ampere == 0) & (log.current_ampere.shift(-1) < 0)]
    log.loc[rests[-2:], "voltage_volt"] -= 0.1
    third = log.index[log.cycle_count == 300]
    return log.drop(third[:150]).drop(log.index[log.cycle_count == 400][200:])


def test_its_c_takes_one_sample_at_a_time_and_agrees_with_python(charge_run, tool):
    facts = export(charge_run, "c", format="c", data=rough_log(), prefix="soh")
    assert facts["check"]["samples"] >= 4
    assert facts["memory"]["state_bytes"] < 3300
    vectors = pd.read_csv("c/test_vectors.csv").dropna(subset="expected_soh_percent")
    estimates = batlight.load(charge_run).estimate_with_notes(rough_log())[0]
    np.testing.assert_allclose(
        vectors.expected_soh_upper_percent, estimates.soh_upper_percent, 1e-5
    )
    strict = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-pedantic",
        "-fsanitize=address,undefined",
    ]
    subprocess.run([tool("gcc"), *strict, "main.c", "model.c", "-lm"], cwd="c", check=True)
    assert subprocess.check_output("c/a.out", env={"ASAN_OPTIONS": "detect_leaks=0"}).startswith(
        b"Passed"
    )


def test_the_packaged_model_exports_and_reads_raw_logs_like_rebuilt_ones(real_data, tool):
    tool("cc")
    model, cell = batlight.load("tju-nca-soh"), "NCA_CY25-1_1_01"  # a test cell
    raw, rebuilt = (
        pd.read_parquet(real_data / f"{folder}/{cell}.bdf.parquet")
        for folder in ("tju_raw", "tju_charge")
    )
    labels = pd.read_parquet(real_data / "tju_charge/capacity.parquet").query("cell == @cell")
    truth = labels.set_index("cycle_count").capacity_ampere_hour / 0.035
    for log in (raw, rebuilt):
        estimates = model.estimate_with_notes(log)[0].set_index("cycle_count").soh_percent
        assert (estimates[estimates.index.isin(truth.index)] - truth).abs().mean() < 0.8
    assert export("tju-nca-soh", "c", format="c", data=raw)["check"]["samples"] > 30
    assert export("tju-nca-soh", "onnx", format="onnx")["outputs"][1] == "soh_lower_percent"
    other = pd.read_parquet(real_data / "tju_charge/NCM_CY25-05_1_01.bdf.parquet")
    assert "another type of cell" in model.estimate_with_notes(other)[1][-1]
