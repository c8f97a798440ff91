"""The head `bms` checks a log against its cell model, and names what is wrong."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.soc.suites import faults
from tests.service_logs import day, packaged_drive


@cache
def model():
    return batlight.load("lg-hg2-bms")


def scored(log, **options):
    """The estimates with their `error`, whether each is `silently_wrong`, and the notes."""
    rows, notes = model().estimate_with_notes(log, **options)
    truth = np.interp(rows[TIME], log[TIME], log["soc_percent"])
    rows["error"] = (rows["soc_percent"] - truth).abs()
    outside = (truth < rows["soc_lower_percent"]) | (truth > rows["soc_upper_percent"])
    rows["silently_wrong"] = rows["trusted"] & outside & (rows["error"] > 5)
    return rows, " ".join(notes)


def width(rows, quantity="soc"):
    return rows[f"{quantity}_upper_percent"] - rows[f"{quantity}_lower_percent"]


@pytest.mark.parametrize(("seed", "celsius"), [(0, 25), (1, 0), (2, 40)])
def test_a_sound_log_is_trusted_and_gets_no_note(seed, celsius):
    rows, notes = scored(packaged_drive(seed, celsius))
    assert rows["trusted"].all()
    assert not notes
    assert width(rows).median() < 4


def test_a_fitted_model_trusts_its_own_cell_and_no_other(bms_run):
    fitted = batlight.load(bms_run)
    assert fitted.estimate_with_notes(day(30))[0]["trusted"].mean() > 0.98
    other = day(30).assign(voltage_volt=lambda log: 3.5 + (log[VOLTAGE] - 3.7) / 3)
    assert fitted.estimate_with_notes(other)[0]["trusted"].mean() < 0.1


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("voltage stuck", "Check the voltage sensor"),
        ("current stuck at 0 A", "Check the current sensor"),
        ("current stuck at -1 A", "Check the current sensor"),
        ("time in minutes", "--unit time=min"),
        ("current a thousandth", "--unit current="),
        ("current reversed", "--sign"),
        ("temperature at 0 degC", "temperature sensor"),
        ("every 120 s", "too few samples"),
    ],
)
def test_a_fault_is_named_and_seldom_silently_wrong(fault, remedy):
    rows, notes = scored(faults.FAULTS[fault](packaged_drive(0)))
    assert remedy in notes
    sensors = [name for name in ("voltage", "current") if f"The {name} is stuck" in notes]
    assert sensors == [name for name in ("voltage", "current") if f"{name} stuck" in fault]
    assert rows["silently_wrong"].mean() < 0.05
    untrusted = rows[~rows["trusted"]]
    assert width(untrusted).min() > 12
    assert width(untrusted, "soh").min() > 40


@pytest.mark.parametrize("fault", ["voltage stuck", "current stuck at 0 A", "current reversed"])
def test_trust_returns_when_the_fault_ends(fault):
    log = packaged_drive(0)
    rows, _ = scored(log.mask(log[TIME].between(2000, 4000), faults.FAULTS[fault](log)))
    assert not rows["trusted"][rows[TIME].between(2900, 4000)].any()
    after = rows[rows[TIME] > 4900]
    assert after["trusted"].all()
    assert after["error"].max() < 3
    assert after["soh_percent"].iloc[-1] == pytest.approx(100, abs=5)


def test_a_cell_of_another_size_is_trusted_only_with_its_capacity():
    larger = faults.scaled(packaged_drive(0), CURRENT, 1.7)
    rows, notes = scored(larger)
    assert "--capacity" in notes
    assert rows["trusted"].mean() < 0.1
    assert scored(larger, rated_capacity_ah=5.1)[0]["trusted"].all()


@pytest.mark.parametrize("cells", [2, 4, 96])
def test_cells_in_series_are_named_and_then_estimated(cells, cli):
    log = packaged_drive(0)[:900]
    stack = faults.scaled(log, VOLTAGE, cells)
    stack.to_csv("stack.csv", index=False)
    assert "--series" in cli("estimate", "lg-hg2-bms", "stack.csv", "-o", "unfit.csv").err
    result = cli("estimate", "lg-hg2-bms", "stack.csv", "-o", "out.csv", "--series", cells)
    assert result.status == 0, result.err
    pd.testing.assert_frame_equal(
        pd.read_csv("out.csv"), model().estimate(log), check_dtype=False, atol=1e-3
    )
    expected = model().stream().update(log)
    np.testing.assert_allclose(model().stream(series=cells).update(stack), expected, atol=1e-3)
    with pytest.raises(batlight.BatlightError, match="whole number of cells"):
        model().estimate(stack, series=0)


def test_a_gap_under_load_is_not_called_a_rest():
    log = packaged_drive(0)
    loaded = log[TIME][(log[CURRENT].rolling(20).max() < -1) & (log[TIME] > 1000)].iloc[0]
    rows, notes = scored(log[~log[TIME].between(loaded, loaded + 2500)])
    assert "begin under load: 1." in notes
    assert "rest" not in notes
    assert not rows["silently_wrong"].any()
    resting = pd.DataFrame({TIME: [0, 10, 3000, 3010], VOLTAGE: 3.7, CURRENT: 0.0})
    assert "each taken for a rest: 1." in " ".join(model().estimate_with_notes(resting)[1])


def test_a_stream_gives_the_flag_of_the_table_and_its_causes():
    log = faults.FAULTS["voltage stuck"](packaged_drive(0))[:2600]
    stream = model().stream()
    assert list(stream.causes) == ["failed_sensor"]
    assert not stream.latest["trusted"]
    by_sample = stream.estimate(log[:2000])["trusted"].tolist()
    assert not stream.causes
    for sample in log[2000:].to_dict("records"):
        stream.step(sample)
        by_sample.append(stream.latest["trusted"])
    assert by_sample[::10] == model().estimate_with_notes(log)[0]["trusted"].tolist()
    assert list(stream.causes) == ["voltage_stuck"]
    restored = model().stream()
    restored.load_state_dict(json.loads(json.dumps(stream.state_dict())))
    assert restored.latest == pytest.approx(stream.latest)
    assert restored.causes == stream.causes


def test_a_temperature_outside_the_training_is_not_trusted():
    log = packaged_drive(0)[:600].assign(**{SURFACE_TEMPERATURE: 70.0})
    rows, notes = scored(log)
    assert not rows["trusted"].any()
    assert f"{SURFACE_TEMPERATURE} is outside the training range" in notes
    stream = model().stream()
    stream.update(log)
    assert "outside_training" in stream.causes


def bms_log(real_data, name):
    reading = batlight.io.read_file(real_data / "bms_logs" / f"estimate_{name}.csv")
    return reading.table.assign(soc_percent=reading.table.iloc[:, -1])


def test_the_estimate_follows_a_change_of_the_battery(real_data):
    rows, notes = scored(bms_log(real_data, "battery_swap"))
    after = rows[rows[TIME] > 1000]
    assert after["error"][after["silently_wrong"]].max() < 6  # its curve is not quite the model's
    assert after["error"][after[TIME] > 1200].max() < 6
    assert after["trusted"][after[TIME] > 1200].all()
    assert "Check the sensor" in notes


def test_a_battery_that_is_changed_with_no_break_in_the_log_is_noticed():
    first, second = packaged_drive(0), packaged_drive(1)[60:3000]
    rows, notes = scored(pd.concat([first, second.assign(**{TIME: second[TIME] + 7140})]))
    assert "If the battery was changed" in notes
    assert rows["silently_wrong"].sum() < 10  # steps of 10 s
    assert rows["error"].iloc[-250:].max() < 5


def test_a_voltage_that_rises_at_boot_is_not_taken_for_an_empty_cell(real_data):
    rows, _ = scored(bms_log(real_data, "voltage_ramp_at_boot").assign(soc_percent=99.0))
    assert not rows["silently_wrong"].any()
    assert rows["soc_percent"][rows[TIME] > 60].min() > 90
    assert rows["trusted"].iloc[-1]


def test_an_soh_at_its_limit_is_never_narrow(real_data):
    rows, notes = scored(bms_log(real_data, "wrong_chemistry"))
    assert "another chemistry" in notes
    last = rows.iloc[-1]
    assert not last["trusted"]
    assert last["soh_lower_percent"] <= 80
    assert last["soh_upper_percent"] >= last["soh_percent"] * 1.2


def test_a_real_lfp_cell_is_not_trusted(real_data):
    log = pd.read_parquet(real_data / "calce_a123/us06_25degC.parquet")
    rows, notes = scored(log, rated_capacity_ah=1.1)
    assert "another chemistry" in notes
    assert rows["silently_wrong"].mean() < 0.05
