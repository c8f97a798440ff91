from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import r2_score

from batlight_plugins.soc.data.simulated import SimulatedDrive
from batlight_plugins.soc.plots import pulse_response
from batlight_plugins.soc.scoring import run_model
from batlight_plugins.soc.suites.stress import cases, run_suite
from tests.helpers import TINY, TINY_SOC, experiment_of, read_json, soc_batch, soc_network


@pytest.fixture(scope="module")
def simulated():
    data = SimulatedDrive(temperatures=[25])
    data.setup("test")
    return data


def test_the_metrics_follow_from_the_predictions(soc_run):
    rows, metrics = (
        pd.read_parquet(soc_run / "predictions.parquet"),
        read_json(soc_run / "metrics.json"),
    )
    assert (rows.groupby("cell").test_time_second.diff().dropna() == 1).all()
    for column, scores in {"prediction": metrics["test"], **metrics["baselines"]}.items():
        errors = (rows[column] - rows.target).abs()
        expected = {
            "mae": errors.groupby(rows.cell).mean().mean(),
            "rmse": np.sqrt((errors**2).groupby(rows.cell).mean()).mean(),
            "max": errors.max(),
            "p99": errors.quantile(0.99),
            "r2": r2_score(rows.target, rows[column]),
        }
        assert {key: scores[key] for key in expected} == pytest.approx(expected)
    by_file = (rows.prediction - rows.target).abs().groupby(rows.cell).mean()
    assert {k: v["mae"] for k, v in metrics["per_cell"].items()} == pytest.approx(dict(by_file))
    assert metrics["per_group"]["10 degC"]["mae"] == pytest.approx(by_file.filter(like="10").mean())


def test_the_run_holds_the_stress_suite_and_the_plots(soc_run):
    stress = read_json(soc_run / "metrics.json")["stress"]
    assert list(stress) == [
        *("noise_low", "noise_medium", "noise_high"),
        *(f"offset_{sign}{ampere}A" for ampere in (0.03, 0.1, 0.3) for sign in "+-"),
        *("cold_start", "wrong_start", "unseen_profile", "drift_3h"),
    ]
    assert stress["wrong_start"]["ekf_2rc"]["mae"] < 2
    assert stress["wrong_start"]["coulomb_counting"]["mae"] > 15
    assert {p.stem for p in soc_run.glob("*.png")} == {"estimates", "impulse_response", "drift"}


@pytest.mark.slow
def test_the_baselines_do_not_depend_on_the_models_period(cli, soc_run):
    other = ["--data.period_s=4", "--model.stress=false", "--trainer.max_epochs=1"]
    assert cli("fit", *TINY_SOC, *other, "--run_dir=run").status == 0
    baselines = read_json(soc_run / "metrics.json")["baselines"]
    assert read_json("run/metrics.json")["baselines"] == baselines


def test_the_suite_on_a_counter_whose_errors_are_known(simulated):
    """Untrained, the counter starts at 100 from any voltage above 4.2 V."""
    counter, (urban, _) = soc_network("identity", "coulomb_counting"), simulated.stretches("test")
    counter.head.lookup.volt -= 1
    methods = {"model": partial(run_model, counter)}
    scores, _ = run_suite(cases([urban], [], [0.03]), methods, counter)
    mae = {name: own and own["model"]["mae"] for name, own in scores.items()}
    assert mae["unseen_profile"] is None
    assert mae["noise_high"] < 0.1
    assert mae["offset_+0.03A"] == pytest.approx(len(urban) / 3600 / 2, abs=0.03)
    assert mae["drift_3h"] == pytest.approx(2.75, abs=0.03)
    assert mae["cold_start"] == pytest.approx(100 - urban.soc_percent[len(urban) * 2 // 5], abs=0.1)
    wrong = run_suite(cases([urban[:1000]], [], []), methods, counter)[0]["wrong_start"]["model"]
    assert (wrong["mae"], wrong["max"]) == pytest.approx((20, 20), abs=0.03)


def test_a_counter_answers_a_pulse_with_a_step(simulated):
    counter, stretch = soc_network("identity", "coulomb_counting"), simulated.stretches("test")[0]
    response = pulse_response(counter, stretch[:2000], step=1000, signal=1, size=1.0)
    np.testing.assert_allclose(response, [100 / 3600 / 3] * 1000, atol=2e-5)


def test_padding_is_not_trained_on():
    task, batch = experiment_of(TINY_SOC).model, soc_batch(2, 4)
    batch.target, batch.lengths = torch.zeros(2, 4), torch.tensor([4, 2])
    assert task._loss(torch.tensor([[1.0, 1, 1, 1], [4, 4, 99, 99]]), batch) == 2


@pytest.mark.slow
def test_test_repeats_the_fit_and_refuses_what_was_trained_on(cli, soc_run):
    config = f"--config={soc_run / 'config.yaml'}"
    assert cli("test", config, "--model.stress=false", "--run_dir=again").status == 0
    assert read_json("again/metrics.json")["test"] == read_json(soc_run / "metrics.json")["test"]
    swapped = ["--data.train_profiles=[highway]", "--data.test_profiles=[highway+urban]"]
    assert "trained or validated on it" in cli("test", config, *swapped).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*TINY_SOC, "--model.encoder=sambamixer"], "'causal', which the encoder 'sambamixer'"),
        ([*TINY_SOC, "--model.embedding.cls_position=tail"], "'causal', which the embedding"),
        ([*TINY_SOC, "--model.head=gated_charge"], "discharged_ah"),
        ([*TINY_SOC, "--data.test_profiles=[urbna]"], "'urbna' is none of urban"),
        ([*TINY, "--model.head=observer"], "no label at each"),
        ([*TINY, "--model=soc"], "needs a WindowDataModule"),
        ([*TINY_SOC, "--model=soh"], "needs a CycleDataModule"),
    ],
)
def test_mistakes(cli, arguments, message):
    result = cli("fit", *arguments)
    assert result.status == 2
    assert message in result.err
