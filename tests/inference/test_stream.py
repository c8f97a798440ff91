import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight import BatlightError
from batlight.inference.estimator import Estimator
from batlight_plugins.soc.data.simulated import SimulatedDrive
from batlight_plugins.soc.heads.observer import ObserverHead
from tests.helpers import SENSORS, cell_table, soc_network

TIME = "test_time_second"


@pytest.fixture(scope="module")
def model(soc_run):
    return batlight.load(soc_run)


@pytest.fixture(scope="module")
def drive():
    recordings = SimulatedDrive(temperatures=[25]).load_recordings()
    return next(r.table for r in recordings if r.name == "25degC/aggressive")


@pytest.fixture(scope="module")
def rough(drive):
    """Irregular steps, a gap, missing values and late samples."""
    rng = np.random.default_rng(0)
    table = drive[:1500].sample(700, random_state=0).sort_index().reset_index(drop=True)
    table[TIME] += rng.uniform(0, 0.9, 700) + 500 * (table.index > 400)
    table.loc[[50, 300], TIME] -= 20
    return table.mask(rng.random(table.shape) < 0.01)


def stepped(stream, table):
    return np.array([stream.step(sample) for sample in table.to_dict("records")])


def test_a_stream_gives_what_the_test_scored(model, soc_run, drive):
    tested = pd.read_parquet(soc_run / "predictions.parquet").query("cell == '25degC/aggressive'")
    assert tested.prediction.std() > 1
    np.testing.assert_allclose(model.stream().update(drive), tested.prediction, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, 70])
@pytest.mark.parametrize("slots", [None, ("li_mamba", "physics_residual"), ("gru_tcn", "ekf_2rc")])
def test_steps_chunks_and_one_pass_agree(model, rough, slots, given):
    model = Estimator(soc_network(*slots)) if slots else model
    single, chunked, whole = (model.stream(initial_soc_percent=given) for _ in range(3))
    expected = whole.update(rough)
    chunks = (rough[a:b] for a, b in [(0, 0), (0, 1), (1, 9), (9, 401), (401, 402), (402, 700)])
    np.testing.assert_allclose(np.concatenate([*map(chunked.update, chunks)]), expected, atol=1e-3)
    np.testing.assert_allclose(stepped(single, rough), expected, atol=1e-3)
    assert single.skipped == chunked.skipped == whole.skipped
    assert whole.skipped["time runs backwards"] == 2


@pytest.mark.parametrize("options", [{"track_offset": False}, {"ocv_curve": True}])
def test_single_steps_mix_with_chunks(drive, options):
    network = soc_network()
    network.head = ObserverHead(network.encoder.outputs, **options)
    expected = Estimator(network).stream().update(drive[:90])
    stream = Estimator(network).stream()
    pieces = stepped(stream, drive[:30]), stream.update(drive[30:60]), stepped(stream, drive[60:90])
    np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-4)


def test_single_steps_use_the_advance_of_a_subclass(drive):
    class Halving(ObserverHead):
        def advance(self, *arguments):
            estimates, state = super().advance(*arguments)
            return estimates / 2, state

    network = soc_network()
    network.head = Halving(network.encoder.outputs)
    single, whole = (Estimator(network).stream() for _ in range(2))
    np.testing.assert_allclose(stepped(single, drive[:5]), whole.update(drive[:5]), atol=1e-4)


def test_estimate_gives_the_stream_at_each_step(model, drive):
    estimates = model.estimate(drive, initial_soc_percent=80).set_index(TIME).soc_percent
    streamed = pd.Series(model.stream(initial_soc_percent=80).update(drive), drive[TIME])
    np.testing.assert_allclose(estimates, streamed[estimates.index], atol=1e-3)
    assert estimates.iloc[0] != model.estimate(drive).soc_percent[0]


def test_estimate_names_what_it_left_out(model, rough):
    notes = model.estimate_with_notes(rough)[1]
    assert re.search("time runs backwards: 2.*gap of over 60 s: 1", " ".join(notes))
    with pytest.warns(UserWarning, match="left out|gap|range") as caught:
        model.estimate(rough)
    assert [str(warning.message) for warning in caught] == notes
    assert caught[0].filename == __file__


def test_after_a_gap_the_stream_starts_afresh(model, drive):
    stream = model.stream(initial_soc_percent=10)
    stream.update(drive[:100])
    np.testing.assert_array_equal(stream.update(drive[161:]), model.stream().update(drive[161:]))


def test_an_unusable_sample_gets_the_latest_estimate_until_that_is_stale(model, drive):
    stream, blind = model.stream(), drive.assign(voltage_volt=np.nan)
    assert np.isnan(stream.step(blind.iloc[0]))
    latest = stream.update(drive[:100])[-1]
    np.testing.assert_array_equal(stream.update(blind[100:170]), [latest] * 60 + [np.nan] * 10)
    assert stream.skipped == {"a value is missing": 71}


@pytest.mark.slow
@pytest.mark.parametrize("slots", [None, ("mamba", "physics_residual"), ("identity", "ekf_2rc")])
@pytest.mark.parametrize("rows", [0, 203])
def test_a_saved_state_goes_on_exactly(model, rough, slots, rows):
    model = Estimator(soc_network(*slots)) if slots else model
    first, second = model.stream(initial_soc_percent=70), model.stream()
    stepped(first, rough[:rows])
    second.load_state_dict(json.loads(json.dumps(first.state_dict(), allow_nan=False)))
    np.testing.assert_array_equal(*(stepped(s, rough[rows:300]) for s in (first, second)))
    assert second.skipped == first.skipped


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "0"}, "another model"),
        ({"version": 3}, "newer batlight"),
        ({"latest_percent": 99.9}, "checksum is wrong"),
        ({"network": []}, "not a complete state"),
        ({"resampler": [1.0]}, "not a complete state"),
        ({"steps": None}, "not a complete state"),
    ],
)
def test_a_refused_state_changes_nothing(model, drive, change, message):
    stream = model.stream()
    stream.update(drive[:50])
    before = stream.state_dict()
    with pytest.raises(BatlightError, match=message):
        stream.load_state_dict(model.stream().state_dict() | change)
    assert stream.state_dict() == before


def test_a_state_needs_its_checksum_and_a_stream_of_the_same_battery(model):
    state = model.stream(rated_capacity_ah=5, series=2).state_dict()
    model.stream(rated_capacity_ah=5, series=2).load_state_dict(state)
    for options in ({"series": 2}, {"rated_capacity_ah": 5}):
        with pytest.raises(BatlightError, match="another rated_capacity_ah or series"):
            model.stream(**options).load_state_dict(state)
    del state["checksum"]
    with pytest.raises(BatlightError, match="checksum is wrong or missing"):
        model.stream(rated_capacity_ah=5, series=2).load_state_dict(state)


@pytest.mark.slow
@pytest.mark.parametrize("slots", [("lstm", "observer"), ("mamba", "physics_residual")])
def test_nothing_drifts_or_grows_over_a_million_steps(slots):
    """The load repeats and its charge sums to zero, so the estimates must repeat as well."""
    network, second = soc_network(*slots), np.arange(1_000_000)
    if slots[1] == "physics_residual":
        torch.nn.init.constant_(network.head.count_weight, 0.3)  # so that nothing is clipped
    wave = np.sin(2 * np.pi * (second % 1000) / 1000)
    table = cell_table(1.7e9 + second, 3.7 + wave / 10, 5 * wave, surface_temperature_celsius=1.0)
    stream = Estimator(network).stream()
    early = stream.update(table[:100_000])[-1000:]
    size = len(pickle.dumps(stream.state_dict()))
    stream.update(table[100_000:999_000])
    assert 0 < early.min() < early.max() - 1 < 99
    np.testing.assert_allclose(stepped(stream, table[999_000:]), early, atol=1e-3)
    assert len(pickle.dumps(stream.state_dict())) == size


def test_a_sample_may_use_bdf_labels_and_none(model, drive):
    labels = ["Voltage / V", "Current / A", "Surface Temperature / degC", "Test Time / s"]
    sample = drive.iloc[0][[*SENSORS, TIME]].to_dict()
    labelled = dict(zip(labels, sample.values(), strict=True))
    assert model.stream().step(labelled) == model.stream().step(sample)
    assert np.isnan(model.stream().step(sample | {"current_ampere": None}))


def test_mistakes(model, drive):
    for sample, message in [
        ({TIME: 0, "voltage_volt": 4}, "needs one column 'current_ampere'"),
        (drive.iloc[0].to_dict() | {"voltage_volt": "high"}, "must hold numbers"),
        ([0, 4, -1, 25], "is a mapping"),
        (drive, "Give several to update"),
    ]:
        with pytest.raises(BatlightError, match=message):
            model.stream().step(sample)
    with pytest.raises(BatlightError, match="from 0 to 100"):
        model.stream(initial_soc_percent=120)
    with pytest.raises(BatlightError, match="No row of the table"):
        model.estimate(drive.assign(voltage_volt=np.nan))


def test_a_model_that_cannot_stream_says_so_and_still_estimates(drive):
    model = Estimator(soc_network("transformer"))
    with pytest.raises(BatlightError, match="cannot stream, as its encoder 'transformer'"):
        model.stream()
    assert model.estimate(drive[:300]).soc_percent.count() == 300
