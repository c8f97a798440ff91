"""Forecasts of life, as a user runs them."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import batlight
from batlight.config.settings import from_overrides
from batlight.errors import BatlightError
from batlight.training.experiment import Experiment
from batlight_plugins.life.baselines import baseline_estimates
from batlight_plugins.life.examples import capacities
from batlight_plugins.life.head import regressors
from batlight_plugins.life.head.regressors import Trees
from batlight_plugins.life.history import History
from batlight_plugins.life.sampler import curve_change
from batlight_plugins.soh.simulated_cell import SimulatedCell
from tests.helpers import read_json

NEW = capacities(["new"])
TRUE_END = (SimulatedCell("new").soh_percent < 80).idxmax()


def loaded(table, recipe="my_cells_life", **overrides):
    settings = {"config": recipe, **overrides}
    if table is not None:
        settings |= {"data.files": table, "data.rated_capacity_ah": 2}
    experiment = Experiment(from_overrides(settings))
    experiment.datamodule.setup("fit")
    return experiment.model.network, experiment.datamodule


def forecast(run, table):
    return batlight.load(run).estimate_with_notes(table)[0].iloc[0]


def test_the_end_of_life_by_hand():
    dense = History.of(pd.Series([82, 81.5, 70, 81, 80.5, 80.2, 79.9, 80.1, 79.5, 79, 78.8]))
    assert dense.first_below(80) == 7  # the median of 80.2, 79.9, 80.1, 79.5 and 79
    assert History.of(pd.Series([90, 84, 76], [0, 100, 200])).first_below(80) == 150
    assert dense.first_below(70) is None
    long_dip = np.r_[np.full(20, 95), np.full(20, 70), np.full(20, 94)]
    assert History.of(pd.Series(long_dip)).first_below(80) is None


def test_the_process_and_the_trees_are_those_of_scikit_learn(monkeypatch):
    monkeypatch.setattr(regressors, "_REWEIGHTINGS", 0)
    features, new, cells = torch.randn(60, 4), torch.randn(9, 4), torch.arange(60) // 3
    values = features[:, 0] + features[:, 1].sin() + 0.1 * torch.randn(60)
    own = regressors.Process([1.0] * 4, 1, 1.5, 0.7, 0.2)
    errors = own.fit(regressors.Rows(features, values[:, None], cells, torch.zeros(60)))

    scaled, later = (
        ((x - features.mean(0)) / features.std(0, correction=0) / 2).numpy()
        for x in (features, new)
    )
    kernel = kernels.Matern(1.5, nu=0.5) + 0.7**2 * kernels.DotProduct(0)
    peer, centred = (
        GaussianProcessRegressor(kernel, alpha=0.04, optimizer=None),
        (values - values.mean()).numpy(),
    )
    np.testing.assert_allclose(
        own(new)[:, 0] - values.mean(), peer.fit(scaled, centred).predict(later), atol=3e-3
    )
    left_out = centred[:3] - peer.fit(scaled[3:], centred[3:]).predict(scaled[:3])
    np.testing.assert_allclose(errors[:3], left_out, atol=3e-3)

    (trees := Trees()).fit(features, values)
    forest = ExtraTreesRegressor(64, max_depth=16, max_leaf_nodes=128, random_state=0)
    np.testing.assert_allclose(trees(new), forest.fit(features, values).predict(new), atol=1e-5)


def test_it_beats_the_simple_baselines_and_its_intervals_narrow(life_run):
    metrics = read_json(life_run / "metrics.json")
    simple = (metrics["baselines"][name]["mae"] for name in ("median_life", "straight_line"))
    assert metrics["test"]["mae"] < min(simple) / 2
    widths = [case["model"]["width"] for case in metrics["cases"].values()]
    assert widths == sorted(widths, reverse=True)
    assert metrics["val"]["mae"] > metrics["test"]["mae"] / 3  # of cells that were left out


def test_a_scored_forecast_is_that_of_the_table_without_its_later_rows(life_run):
    table = capacities(20)
    for row in pd.read_parquet(life_run / "predictions.parquet").itertuples():
        known = table[(table.cell == row.cell) & (table.cycle_count <= row.cycle_count)]
        ends = forecast(life_run, known)[["eol_cycle", "eol_lower_cycle", "eol_upper_cycle"]]
        expected = row.cycle_count + np.array([row.prediction, row.lower, row.upper])
        np.testing.assert_allclose(ends.astype(float), expected, atol=0.51)


def test_the_curve_has_a_knee_and_meets_the_threshold_at_the_forecast_and_its_bounds(life_run):
    table, _, curves = batlight.load(life_run).estimates(NEW[: TRUE_END // 2])
    row, ahead = table.iloc[0], curves[curves.forecast].set_index("cycle_count")
    assert row.eol_lower_cycle < TRUE_END < row.eol_upper_cycle
    assert row.remaining_cycles == row.eol_cycle - row.last_cycle
    for part in ("", "_lower", "_upper"):
        assert ahead.loc[row[f"eol{part}_cycle"], f"soh{part}_percent"] == pytest.approx(80)
    soh = ahead.soh_percent.loc[: row.eol_cycle]
    slopes = np.diff(soh) / np.diff(soh.index)
    assert slopes[-1] < 3 * slopes[0] < 0


def test_dips_recoveries_missing_cycles_and_check_ups_do_not_throw_it(life_run):
    known, rng = NEW[: int(0.7 * TRUE_END)], np.random.default_rng(0)
    rough = known.copy()
    rough.loc[[*range(100, 104), 200, len(known) - 1], "capacity_ampere_hour"] *= 0.6
    rough.loc[len(known) - 12 : len(known) - 10, "capacity_ampere_hour"] *= 1.03
    rough = rough.drop(range(40, 80)).sample(frac=0.9, random_state=rng)
    usual = forecast(life_run, known).eol_cycle
    assert forecast(life_run, rough).eol_cycle == pytest.approx(usual, rel=0.03)
    assert forecast(life_run, known[::-25]).eol_cycle == pytest.approx(usual, rel=0.08)


def test_estimate_reports_finished_short_and_strange_cells_and_the_nearest_end_first(cli, life_run):
    strange = NEW[:200].assign(
        capacity_ampere_hour=lambda t: 2.4 - 1e-5 * (t.cycle_count - 100) ** 2
    )
    cells = {
        "young": NEW[:100],
        "done": NEW,
        "one": NEW[:1],
        "old": NEW[: TRUE_END - 40],
        "odd": strange,
    }
    pd.concat(table.assign(cell=name) for name, table in cells.items()).to_csv(
        "in.csv", index=False
    )
    result = cli("estimate", life_run, "in.csv", "-o=life.csv", "--curves=c.csv", "--report=l.html")
    rows = pd.read_csv("life.csv", index_col=0)
    assert list(rows)[:5] == [
        "last_cycle",
        "eol_cycle",
        "eol_lower_cycle",
        "eol_upper_cycle",
        "remaining_cycles",
    ]
    assert rows.loc["done", ["remaining_cycles", "past_end"]].tolist() == [0, True]
    assert rows.eol_cycle["done"] == pytest.approx(TRUE_END, abs=4)
    assert "cell done: It fell under 80 %" in result.err
    assert "cell one: No estimates. A forecast needs the capacities of at least two" in result.err
    assert "cell odd: Its history is unlike any in training" in result.err
    assert set(pd.read_csv("c.csv").cell) == set(rows.index) == cells.keys() - {"one"}
    page = Path("l.html").read_text("utf-8").partition("Overview")[2]
    assert page.index("cell done") < page.index("cell old") < page.index("cell young")


def test_a_log_a_summary_and_a_larger_cell_give_the_same_forecast(cli, life_run):
    cycles = list(range(1, 300, 10))
    SimulatedCell("new").log(cycles, 20).to_csv("log.csv", index=False)
    truth = SimulatedCell("new").soh_percent[cycles].to_numpy() / 50
    summary = {"Cycle_Index": cycles, "Test_Time(s)": np.multiply(cycles, 1e4), "Voltage(V)": 3.1}
    summary = pd.DataFrame(summary | {"Current(A)": -2.0, "Discharge_Capacity(Ah)": truth})
    summary.to_csv("summary.csv", index=False)
    pd.DataFrame({"cycle": cycles, "capacity (Ah)": 25 * truth}).to_csv("large.csv", index=False)
    assert cli("estimate", life_run, "log.csv", "summary.csv", "-o=a.csv").status == 0
    assert cli("estimate", life_run, "large.csv", "--capacity=50", "-o=b.csv").status == 0
    ends = pd.concat(map(pd.read_csv, ["a.csv", "b.csv"])).set_index("cell").eol_cycle
    assert ends["large"] == ends["summary"] == pytest.approx(ends["log"], rel=0.05)
    assert (
        "--join is for logs" in cli("estimate", life_run, "summary.csv", "--join", "-o=c.csv").err
    )


@pytest.mark.slow
def test_censored_cells_correct_the_bias_towards_short_lives():
    """A campaign that stops at cycle 480 has finished only its weakest cells."""
    table, long_lived = capacities(30, 4), capacities([f"n{n}" for n in range(12)])
    ends = long_lived[long_lived.capacity_ampere_hour < 1.6].groupby("cell").cycle_count.min()
    stopped, errors = table[table.cycle_count <= 480], []
    finished = stopped.groupby("cell").filter(lambda cell: cell.capacity_ampere_hour.min() < 1.58)
    for cells in (stopped, finished):
        network, data = loaded({"all": cells})
        network.calibrate(data.calibration_batches())
        samples, _ = data.spec.sampler.find(long_lived[long_lived.cycle_count <= 200])
        forecasts = 200 + network.eval()(data.spec.sampler.batch(samples)).numpy()
        errors.append(np.abs(forecasts - ends[[s.keys["cell"] for s in samples]]).mean())
    assert errors[0] < 0.9 * errors[1]


def test_too_few_finished_cells_are_counted():
    table = capacities(8, 5).query("cycle_count < 200 or cell in ['c0', 'c1']")
    with pytest.raises(BatlightError, match=r"At least 5 cells .* and 2 have.* add 3 finished"):
        loaded({"all": table})


@pytest.mark.slow
def test_a_network_trains_on_it_too_and_then_cells_are_held_out():
    parts = {"model.embedding": "curve", "model.head": "mlp", "data.cells": 10}
    run = batlight.fit("life_demo", {**parts, "trainer.max_epochs": 2, "data.length": 8})
    cells = read_json(run.path / "provenance.json")["data"]["samples"]
    assert cells["val"].keys().isdisjoint(cells["train"])
    assert run.metrics["intervals"]["basis"] == "the validation cells"


def test_the_change_of_the_curve_by_hand():
    volt = np.linspace(3, 4, 50)
    curves = {n: (volt, (100 - 0.1 * n) * (4 - volt)) for n in range(1, 101)}
    history = History(np.arange(1, 101.0), np.full(100, 100.0), curves)
    np.testing.assert_allclose(curve_change(history, 3, averaged=1), [-9, -4.5, 0])
    assert not curve_change(History(np.arange(1, 201.0), np.full(200, 100.0), curves), 3).any()


@pytest.mark.slow
def test_tune_and_onnx_work(cli, life_run):
    space = "--space={model.head.noise: [0.1, 0.4]}"
    result = cli("tune", "--recipe=life_demo", "--overrides={data.cells: 7}", space, "--trials=1")
    assert result.status == 0, result.err
    NEW[:300].to_csv("new.csv", index=False)
    result = cli("export", life_run, "--format=onnx", "--data=new.csv", "-o=onnx")
    assert result.status == 0, result.err
    remaining = np.load("onnx/test_vectors.npz")["expected"][0, 0]
    assert remaining == pytest.approx(forecast(life_run, NEW[:300]).remaining_cycles, abs=0.51)
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path("onnx/example.py", run_name="__main__")


@pytest.mark.slow
def test_the_variance_model_has_the_errors_of_its_paper(real_data):
    _, data = loaded(None, "life_severson_early", **{"data.root": real_data / "severson"})
    rows = data.rows("test").join(baseline_estimates(data, "test"))
    squares = (rows.variance_model - rows.target) ** 2
    assert (squares.groupby(rows.cell.str[:7]).mean() ** 0.5).round().tolist() == [138, 196]


@pytest.mark.slow
def test_two_commands_lead_from_everyday_charges_to_remaining_life(cli, real_data):
    log = pd.read_parquet(real_data / "tju_charge/NCA_CY45-05_1_01.bdf.parquet")  # a test cell
    log[log.cycle_count <= 300].to_parquet("cell.parquet")
    assert cli("estimate", "tju-nca-soh", "cell.parquet", "-o=soh.csv").status == 0
    assert cli("estimate", "tju-nca-life", "soh.csv", "-o=life.csv").status == 0
    labels = pd.read_parquet(real_data / "tju_charge/capacity.parquet")
    end = labels.query(
        "cell == 'NCA_CY45-05_1_01' and capacity_ampere_hour < 2.625"
    ).cycle_count.min()
    row = pd.read_csv("life.csv").iloc[0]
    assert row.eol_lower_cycle < end < row.eol_upper_cycle
    assert row.eol_cycle == pytest.approx(end, rel=0.15)
