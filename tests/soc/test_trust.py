"""The head `bms` checks a log against its cell model, and names what is wrong."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.soc.suites import faults
from tests.service_logs import day, packaged_drive, rest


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


def followed_by(first, second, pause_s=1):
    shift_s = first[TIME].iloc[-1] + pause_s - second[TIME].iloc[0]
    return pd.concat([first, second.assign(**{TIME: second[TIME] + shift_s})], ignore_index=True)


@pytest.mark.parametrize("volt", [0.001, 0.003])
def test_a_stuck_voltage_with_noise_stays_untrusted(volt):
    rows, notes = scored(faults.noisy(faults.stuck(packaged_drive(0), VOLTAGE), volt))
    assert not rows["trusted"][rows[TIME] > 2900].any()
    assert "The voltage is stuck" in notes
    assert "chemistry" not in notes


def test_a_noisy_voltage_at_rest_is_no_stuck_current():
    assert scored(faults.noisy(rest(3.8, hours=6).assign(soc_percent=58), 0.005))[0][
        "trusted"
    ].all()


@pytest.mark.parametrize("ampere", [-2.8, -1.0, 0.8])
def test_frozen_readings_under_load_stay_untrusted(ampere):
    log = packaged_drive(0)
    start = (log[CURRENT][1000:2000] - ampere).abs().idxmin()
    frozen = log.copy()
    frozen.loc[start:, [VOLTAGE, CURRENT, SURFACE_TEMPERATURE]] = np.nan
    rows, notes = scored(frozen.fillna(log.loc[start]))
    assert not rows["trusted"][rows[TIME] > start + 900].any()
    assert "check the link" in notes


def test_a_current_without_its_sign_stays_untrusted():
    rows, notes = scored(faults.FAULTS["current without its sign"](packaged_drive(0)))
    assert not rows["trusted"][rows[TIME] > 900].any()
    assert "reversed or missing" in notes


def test_a_time_in_hours_is_noticed_in_a_table_and_in_a_stream():
    log = faults.scaled(packaged_drive(0), TIME, 1 / 3600)
    rows, notes = scored(log)
    assert not rows["trusted"].any()
    assert "time=h" in notes
    stream, restored = model().stream(), model().stream()
    assert not stream.estimate(log)["trusted"][200:].any()
    restored.load_state_dict(stream.state_dict())
    assert list(restored.causes) == ["time_unit"]
    assert "--" not in restored.causes["time_unit"]


def test_fast_samples_and_bursts_are_no_wrong_clock():
    sample = np.arange(20_000)
    for time_s in (sample / 1000, sample // 50 + sample % 50 * 1e-4, sample // 500):
        log = pd.DataFrame({TIME: time_s, VOLTAGE: 3.8, CURRENT: 0.0, SURFACE_TEMPERATURE: 25.0})
        assert model().stream().estimate(log)["trusted"].all()


@pytest.mark.parametrize(("ampere", "factor", "words"), [(0.3, 1, "offset"), (0, 0.5, "worn out")])
def test_an_offset_and_a_worn_cell_are_named(ampere, factor, words):
    log = packaged_drive(0)
    assert words in scored(log.assign(**{CURRENT: factor * log[CURRENT] + ampere}))[1]


def test_trust_returns_soon_after_a_dropout():
    log = packaged_drive(0)
    loaded = (log[CURRENT].rolling(20).max() < -2) & (log[CURRENT].shift(-502) > 0.2)
    start_s = log[TIME][loaded].iloc[0]
    rows, notes = scored(log[~log[TIME].between(start_s + 1, start_s + 501)])
    assert "Samples were lost" in notes
    assert rows["trusted"][rows[TIME] > start_s + 500 + 600].all()
    assert not rows["silently_wrong"].any()


@pytest.mark.parametrize("pause_s", [1, 600])
def test_a_flat_battery_is_called_so_and_may_be_changed(pause_s):
    flat = rest(3.05).assign(soc_percent=10.0)
    rows, notes = scored(followed_by(flat, packaged_drive(0), pause_s))
    assert "below the range" in notes
    assert "another chemistry" not in notes
    assert rows["trusted"].iloc[-500:].all()
    assert rows["error"].iloc[-500:].max() < 2


@pytest.mark.parametrize(
    ("name", "trusted"), [("551_Charge2", 0.6), ("549_HPPC", 0.9), ("549_C20DisCh", 0.9)]
)
def test_a_real_cell_that_is_run_flat_is_no_other_cell(real_data, name, trusted):
    (path,) = (real_data / "lg_hg2/25degC").glob(f"* {name}[._]*")
    rows, notes = model().estimate_with_notes(batlight.read(path))
    assert [note for note in notes if "below the range" in note]
    assert not [note for note in notes if "another chemistry" in note]
    assert rows["trusted"].mean() > trusted


def test_a_stream_tells_no_sample_from_a_failed_sensor():
    stream = model().stream()
    stream.update(faults.scaled(packaged_drive(0)[:9], VOLTAGE, 4))
    assert list(stream.causes) == ["failed_sensor"]
    assert "--" not in stream.causes["failed_sensor"]
    stream.reset()
    assert list(stream.causes) == ["no_sample"]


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
    assert list(stream.causes) == ["no_sample"]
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
    rows, notes = scored(followed_by(packaged_drive(0), packaged_drive(1)[60:3000]))
    assert "If the battery was changed" in notes
    assert "chemistry" not in notes
    assert rows["trusted"].iloc[-100:].all()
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
