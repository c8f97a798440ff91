"""The template for SOC in service, on a made-up cell, as a user would run it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight.config.settings import from_overrides
from batlight.data import GAP_S
from batlight.errors import BatlightError
from batlight.training.experiment import Experiment
from batlight_plugins.soc.data.service_conditions import ServiceConditions
from batlight_plugins.soc.suites import cases
from tests import service_logs
from tests.helpers import REPOSITORY, SENSORS, read_json
from tests.service_logs import SMALL_BMS, day, ocv, rest

TIME = "test_time_second"
COLUMNS = [f"{name}{part}_percent" for name in ("soc", "soh") for part in ("", "_lower", "_upper")]


@pytest.fixture(scope="module")
def model(bms_run):
    return batlight.load(bms_run)


def streamed(model, log):
    return model.stream().estimate(log).set_index(log.index)


def test_it_beats_the_ekf_on_average_and_its_intervals_hold(bms_run):
    suite = read_json(bms_run / "metrics.json")["service"]
    mae = pd.DataFrame({c: {k: v["mae"] for k, v in m.items()} for c, m in suite.items()})
    assert mae.mean(axis=1).idxmin() == "model"
    assert mae.loc["model"].max() < 1
    assert np.mean([case["model"]["coverage_percent"] for case in suite.values()]) > 75


def test_estimate_pieces_single_samples_and_a_saved_state_agree(model):
    (log,) = cases.asleep(day(7, trips=1), 2)
    log.iloc[[300, 900], 1] = 0.0
    whole, stream = streamed(model, log), model.stream()
    assert list(whole) == [*COLUMNS, "trusted"]
    gap = int(np.argmax(np.diff(log[TIME]) > 60))
    stream.update(log[: gap - 20])
    for row, sample in log[gap - 20 : gap + 40].iterrows():
        saved = json.dumps(stream.state_dict(), allow_nan=False)
        (stream := model.stream()).load_state_dict(json.loads(saved))
        assert stream.step(sample) == pytest.approx(whole.soc_percent[row], abs=2e-3)
        assert stream.latest == pytest.approx(whole.loc[row].to_dict(), abs=2e-3)
    assert stream.interval == pytest.approx(tuple(whole.loc[row, COLUMNS[1:3]]), abs=2e-3)
    assert stream.failed == {"voltage": 2}

    steps, notes = model.estimate_with_notes(log)
    assert notes == [
        "Failed voltage readings set aside: 2.",
        "Gaps of over 60 s, each taken for a rest: 2.",
    ]
    np.testing.assert_allclose(
        steps[COLUMNS], whole[COLUMNS][log[TIME].isin(steps[TIME])], atol=2e-3
    )


def test_training_meets_a_gap_as_a_stream_does(model):
    (log,) = cases.asleep(day(7, trips=1), 2)
    samples, _ = model.sampler.find_in_use(log, {})
    joined = model.sampler.batch([samples[0]._replace(data=np.vstack([s.data for s in samples]))])
    assert (joined.context[GAP_S] > 0).sum() == 2
    with torch.no_grad():
        at_once = model.network(joined)[0]
    np.testing.assert_allclose(at_once, model.estimate_with_notes(log)[0].soc_percent, atol=2e-3)


def test_capacity_is_found_despite_an_offset_and_is_uncertain_at_first(model):
    log = day(8, trips=3, capacity_ah=1.7)
    rows = streamed(model, log.assign(current_ampere=log.current_ampere + 0.05))
    width = rows.soh_upper_percent - rows.soh_lower_percent
    assert width.iloc[100] > 20 > 5 > width.iloc[-1]
    assert rows.soh_percent.iloc[-1] == pytest.approx(85, abs=1.5)
    assert (rows.soc_percent - log.soc_percent)[-5000:].abs().mean() < 0.7


@pytest.mark.parametrize(("sensor", "value"), [("voltage_volt", 0), ("current_ampere", 655.35)])
def test_a_long_failure_widens_the_interval_and_the_estimate_recovers(model, sensor, value):
    log = day(9)
    sound, failing = streamed(model, log), log.index[-5000:-3200]
    log.loc[failing, sensor] = value
    rows = streamed(model, log)
    usual, widened = (
        (r.soc_upper_percent - r.soc_lower_percent)[failing[-1]] for r in (sound, rows)
    )
    assert widened > 2 * usual
    assert (rows.soc_percent - log.soc_percent)[-2400:].abs().max() < 2


@pytest.mark.parametrize("under_load", [False, True])
def test_it_notices_a_charge_during_a_gap_and_does_not_blame_the_capacity(model, under_load):
    before, after = day(10)[:-2400], day(11, trips=1)[30 if under_load else 0 :]
    after = after.assign(**{TIME: after[TIME] + 10**5})
    assert after.soc_percent.iloc[0] > before.soc_percent.iloc[-1] + 50
    stream = model.stream()
    stream.update(before)
    rows = stream.estimate(after)
    assert np.abs(rows.soc_percent - after.soc_percent.to_numpy())[150:].max() < 2
    assert (rows.soh_percent - 100).abs().max() < 4


@pytest.mark.parametrize("name", ["fitted here", "lg-hg2-bms"])
def test_a_long_rest_reads_the_same_at_any_temperature(model, name):
    model, volt = (model, ocv(60)) if name == "fitted here" else (batlight.load(name), 3.75)
    ends = [model.stream().update(rest(volt, celsius, 3))[-1] for celsius in (24, -10, -20)]
    assert np.ptp(ends) < 1.5
    assert name != "fitted here" or ends[0] == pytest.approx(60, abs=1)


def test_a_log_without_a_surface_temperature_gets_an_estimate_and_a_note(model):
    log = day(12, 10, trips=1)
    ambient = log.rename(columns={SENSORS[2]: "ambient_temperature_celsius"})
    rows, (note,) = model.estimate_with_notes(ambient)
    assert "the ambient temperature is used" in note
    pd.testing.assert_frame_equal(rows, model.estimate(log))
    bare, warm = log.drop(columns=SENSORS[2]), log.assign(**{SENSORS[2]: 25.0})
    with pytest.warns(UserWarning, match="25 degC is assumed"):
        pd.testing.assert_frame_equal(model.estimate(bare), model.estimate(warm))
    for table, like in ((ambient, log), (bare, warm)):
        samples = table[:20].drop(columns="soc_percent").to_dict("records")
        with pytest.warns(UserWarning, match="temperature is missing"):
            estimates = list(map(model.stream().step, samples))
        np.testing.assert_allclose(estimates, model.stream().update(like[:20]), atol=2e-3)


def test_a_given_soc_counts_where_the_voltage_says_little(model):
    log = day(13, trips=1)[600:610]
    low, high = (model.stream(initial=guess).update(log)[0] for guess in (20, 90))
    assert low + 1 < model.stream().update(log)[0] < high


def test_the_page_of_estimates_gives_the_capacity(bms_run, cli):
    day(14, capacity_ah=1.8).to_csv("day.csv", index=False)
    assert cli("estimate", bms_run, "day.csv", "-o", "soc.csv", "--report", "soc.html").status == 0
    last = pd.read_csv("soc.csv").iloc[-1]
    assert last.soh_lower_percent < 90 < last.soh_upper_percent
    shown = f"{last.soh_percent:.1f} % ({last.soh_lower_percent:.1f} to"
    assert shown in Path("soc.html").read_text("utf-8")


def test_a_log_of_another_kind_of_battery_is_refused_with_the_reason(model):
    with pytest.raises(batlight.BatlightError, match="No voltage in the table suits this model"):
        model.estimate(rest(48))


def head_of(recipe="my_cells_soc", **overrides):
    settings = {key.replace("__", "."): value for key, value in overrides.items()}
    network = Experiment(from_overrides({"config": recipe, **settings})).model.network
    return network.slot_name("head"), network.spec.channels


def test_what_was_written_for_the_template_with_the_observer_still_gets_the_observer():
    assert head_of() == head_of(**{"data.channels+": SENSORS[2]}) == ("bms", SENSORS)
    assert head_of(init_from="lg-hg2-bms") == ("bms", SENSORS)
    Path("mine.yaml").write_text(
        "extends: my_cells_soc\nmodel: {init_args: {head: {init_args: {anchor_points: 1.5}}}}"
    )
    assert (
        head_of("mine.yaml") == head_of(model__head__ocv_curve=False) == ("observer", SENSORS[:2])
    )
    assert head_of(init_from=REPOSITORY / "models/lg-hg2-soc.ckpt")[0] == "observer"


def test_the_options_of_an_lstm_give_the_template_one():
    def encoder_of(recipe="my_cells_soc", **overrides):
        settings = {f"model.encoder{key.replace('_', '.', 1)}": v for key, v in overrides.items()}
        network = Experiment(from_overrides({"config": recipe, **settings})).model.network
        return network.slot_name("encoder"), network.encoder.init_args.get("hidden_size")

    Path("mine.yaml").write_text(
        "extends: my_cells_soc\nmodel: {init_args: {encoder: {init_args: {n_layers: 2}}}}"
    )
    assert encoder_of() == ("identity", None)
    assert encoder_of(_hidden_size=12) == ("lstm", 12)
    assert encoder_of("mine.yaml") == ("lstm", 20)
    assert encoder_of(_class_path="gru", _hidden_size=12) == ("gru", 12)
    assert encoder_of("lg-hg2-bms", _n_layers=2) == ("mamba", None)


def test_a_misfit_has_its_size_changes_slowly_and_is_smaller_at_rest():
    conditions, rng = ServiceConditions(misfit_share=1, misfit_volt=0.01), np.random.default_rng(0)
    soc_percent = np.linspace(100, 0, 360)
    loaded, resting = (
        np.array([conditions.misfit(np.full(360, c), soc_percent, 10, rng) for _ in range(300)])
        for c in (-1.0, 0.0)
    )
    assert 0.008 < loaded.std() < 0.011
    assert np.abs(np.diff(loaded)).max() < 0.001
    assert resting.std() == pytest.approx(0.4 * loaded.std(), rel=0.15)
    assert ServiceConditions().misfit(np.ones(360), soc_percent, 10, rng) == 0


def test_early_ageing_moves_the_curve_with_the_lost_capacity_but_not_at_full():
    conditions, rng = ServiceConditions(misfit_share=1), np.random.default_rng(0)
    soc, curve = np.array([100.0, 50.0]), np.array([[0, 100], [3.2, 4.2]])
    windows = np.tile([[4.2, -1.0], [3.7, -1.0]], (500, 1, 1))
    ServiceConditions().age_early(windows[0], soc, curve, rng)
    assert windows[0].tolist() == windows[1].tolist()
    for window in windows:
        conditions.age_early(window, soc, curve, rng)
    fade, moved = 100 * (1 + windows[:, 1, 1]), 100 * (windows[:, 1, 0] - 3.7)  # in points
    assert ((fade > 0).mean(), fade.max() / 10) == pytest.approx((0.7, 0.8), abs=0.05)
    assert np.std(moved[fade > 0] / fade[fade > 0]) == pytest.approx(0.21, abs=0.03)
    assert (windows[:, 0, 0] == 4.2).all()


@pytest.mark.parametrize(("capacity", "ages"), [(1.0, False), (0.97, True)])
def test_only_logs_that_differ_in_capacity_train_for_it(capacity, ages, monkeypatch):
    logs = {name: day(seed, trips=1) for seed, name in enumerate("abc")}
    logs["b"] = logs["b"].assign(current_ampere=capacity * logs["b"].current_ampere)
    given = {"data.files": logs, "data.val_cells": ["b"], "data.test_cells": ["c"]}
    given |= {key: value for key, value in SMALL_BMS.items() if key.startswith("data.")}
    data, calls = Experiment(from_overrides({"config": "my_cells_soc", **given})).datamodule, []
    monkeypatch.setattr(ServiceConditions, "age_early", lambda *args: calls.append(args))
    data.setup("fit")
    next(iter(data.train_dataloader()))
    assert bool(calls) == ages


def test_a_guard_without_the_voltage_is_refused():
    with pytest.raises(BatlightError, match="guard needs the channel voltage_volt"):
        head_of(data__channels=["current_ampere"], model__head="mlp")


@pytest.mark.slow
def test_a_fit_says_when_it_only_overfits_and_when_a_baseline_wins(capsys):
    tables = {n: day(n, trips=1).drop(columns=SENSORS[2]) for n in range(3)}
    useless = {"model.head": "mlp", "model.optimizer.lr": 0, "trainer.check_val_every_n_epoch": 1}
    run = batlight.fit("my_cells_soc", {**SMALL_BMS, **useless, "data.files": tables})
    (first,), second = run.metrics["advice"], run.metrics["verdict"]["text"]
    assert first.startswith("Epoch 1 of 6 had the lowest validation error")
    assert second.startswith("Use the baseline ekf_2rc (--model.head ekf_2rc), not the model.")
    printed = capsys.readouterr().out
    assert second in printed
    assert "25 degC is assumed" in printed
    assert first in (run.path / "report.html").read_text("utf-8")


def test_the_packaged_model_holds_on_a_real_cold_day(real_data):
    log = pd.read_parquet(real_data / "lg_hg2_days/test_n10degC.parquet")
    model = batlight.load("lg-hg2-bms")
    for case, most in {"logged": 0.5, "aged": 0.9, "glitches": 0.5, "asleep": 0.5}.items():
        (run,) = cases.CASES[case](log, 3.0)
        rows = streamed(model, run)
        assert (rows.soc_percent - run.soc_percent).abs().mean() < most, case
        assert rows.soh_percent.iloc[-1] == pytest.approx(80 if case == "aged" else 100, abs=2)


def test_the_model_for_discharges_says_so():
    _, notes = batlight.load("lg-hg2-soc").estimate_with_notes(service_logs.rest(3.8))
    assert "knows only discharges" in notes[0]
