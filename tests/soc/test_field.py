"""Logs with no labels. The simulated cell's curve and circuit are not those of the chemistry."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.io import TIME
from batlight_plugins.soc.field.datamodule import FieldFiles
from batlight_plugins.soc.field.held_out import splits_of
from batlight_plugins.soc.suites.cases import asleep
from tests.service_logs import CAPACITY_AH, day

SHORT = {"trainer.max_epochs": 1, "trainer.limit_train_batches": 2, "data.batch_size": 8}
SHORT |= {"trainer.check_val_every_n_epoch": 1}
OFFSET_AMPERE, SERIES = 0.02, 12


def field_log(trips=6, **cell):
    """It begins under load, sleeps, has an offset, and still has its true SOC."""
    (log,) = asleep(day(0, trips=trips, **cell)[400:], CAPACITY_AH)
    return log.assign(current_ampere=log.current_ampere + OFFSET_AMPERE).reset_index(drop=True)


def loaded(log, **options):
    usual = {"split_by": "time", "guard": True, "period_s": 10, "max_gap_s": 300}
    data = FieldFiles(files="", **usual | {"rated_capacity_ah": CAPACITY_AH} | options)
    data.use_tables({"log": log})
    data.setup("fit")
    return data


def label_errors(data, log):
    (held_out,) = data.logs("val")
    true = np.interp(held_out.table.test_time_second, log.test_time_second, log.soc_percent)
    return held_out.soc_percent - true


def charged_to_full(log):
    """Each charge ends with five minutes at 4.2 V and C/20."""
    top = (log.soc_percent > 99.9) & (log.current_ampere.abs() < 0.1)
    since_s = log.test_time_second - log.test_time_second.where(~top).ffill()
    return log.assign(voltage_volt=log.voltage_volt.mask(top & (since_s < 300), 4.2))


def test_a_stuck_voltage_is_refused_and_not_learned():
    log = field_log(trips=3)
    log.loc[len(log) // 3 :, "voltage_volt"] = 3.7
    with pytest.raises(batlight.BatlightError, match="The voltage is stuck from"):
        loaded(log)


def test_the_offset_and_the_course_of_the_soc_are_recovered():
    data = loaded((log := field_log()).drop(columns="soc_percent"), capacity="rated")
    errors, scale = label_errors(data, log), data.recovered.scale
    assert data.offset_ampere == pytest.approx(OFFSET_AMPERE, abs=0.004)
    assert errors.std() < 0.3
    # It is never full, so all labels share an error, and the scale admits that.
    assert scale.full_charges == 0
    assert max(abs(errors.mean()) / 3, 0.5) < scale.soc_error < 5


def test_full_charges_fix_the_scale():
    log = charged_to_full(day(0, trips=6, top_percent=100))
    data = loaded(log.drop(columns="soc_percent"), capacity="rated")
    assert data.recovered.scale.full_charges >= 4
    assert np.abs(label_errors(data, log)).mean() < 0.3
    assert data.recovered.scale.soc_error < 0.5
    assert data.hand_over() is None


def test_a_charge_that_was_not_logged_and_bad_readings_do_no_harm():
    log = field_log()
    charging = (log.current_ampere > 0.5) & (log.current_ampere.diff() == 0)
    log = log[~charging | (log.index > len(log) / 2)].copy()
    log.loc[log.index[500::900], "voltage_volt"] = 65.535
    log.loc[log.index[700::900], "current_ampere"] = 655.35
    data = loaded(log.drop(columns="soc_percent"), capacity="rated")
    assert data.offset_ampere == pytest.approx(OFFSET_AMPERE, abs=0.008)
    assert label_errors(data, log).std() < 0.4


def test_the_curve_shows_a_clear_loss_of_capacity():
    new, aged = (
        loaded(field_log(capacity_ah=share * CAPACITY_AH)).recovered.scale for share in (1, 0.7)
    )
    assert aged.capacity == "curve"
    assert aged.soh_percent / new.curve_soh_percent == pytest.approx(0.7, abs=0.03)


def test_the_soc_of_a_bms_and_the_test_data_change_no_label():
    log = field_log(trips=4)
    other = log.assign(soc_percent=100 - log.soc_percent)
    first = loaded(log)
    tested_s = first.logs("test")[0].table.test_time_second.iloc[[20, -20]]
    other.loc[other.test_time_second.between(*tested_s), "voltage_volt"] -= 0.05
    np.testing.assert_allclose(first.steps("train")[1], loaded(other).steps("train")[1], atol=1e-6)


@pytest.mark.parametrize("count", [1, 4, 20])
def test_the_held_out_shares_leave_both_ends_of_a_log_to_train_on(count):
    splits = np.array(splits_of([np.arange(1.0, 1001)] * count, 0.1, 0.2))
    np.testing.assert_allclose(np.bincount(splits.flat) / splits.size, [0.7, 0.1, 0.2], atol=0.01)
    assert splits[0, 0] == splits[-1, -1] == 0
    assert (np.ptp(splits, axis=1) == 0).sum() >= (17 if count == 20 else 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": 1}, "about 12 cells in series. Check data.series"),
        ({"chemistry": "lfp"}, "but lfp has 2.9 to 3.55 V"),
        ({"chemistry": "lead"}, "must be lfp or nmc"),
        ({"series": 0}, "series must be positive"),
        ({"rated_capacity_ah": 4.5}, "Check data.rated_capacity_ah"),
        ({"rated_capacity_ah": 2000}, "check data.rated_capacity_ah"),
        ({"max_gap_s": 1}, "Most samples are more than data.max_gap_s"),
        ({"bms_column": "soc"}, "there is no column 'soc'"),
        ({"label_column": "soc_percent"}, "name it in data.bms_column"),
        ({"split_by": "cell"}, "need data.split_by time"),
    ],
)
def test_a_mistake_is_named(options, message):
    log = field_log(trips=2)
    with pytest.raises(batlight.BatlightError, match=message):
        loaded(log.assign(voltage_volt=SERIES * log.voltage_volt), **{"series": SERIES} | options)


@pytest.mark.slow
def test_one_file_of_a_pack_gives_a_model_that_claims_no_accuracy(cli, capsys):
    log = field_log()[::5]  # spot values every 10 s
    pack = log.assign(
        voltage_volt=SERIES * log.voltage_volt, SOC=(1.1 * log.soc_percent - 8).round()
    )
    pack.drop(columns="soc_percent").to_csv("pack.csv", index=False)
    data = {"data.files": "pack.csv", "data.rated_capacity_ah": CAPACITY_AH, "data.series": SERIES}
    run = batlight.fit("my_field_soc", data, run_dir="run")
    printed, page = capsys.readouterr().out, Path("run/report.html").read_text("utf-8")
    for text in (printed, page):
        assert "never full" in text
        assert f"--series {SERIES}" in text
        assert "Test errors" not in text
    assert "target" not in run.predictions
    assert run.metrics["test"]["mae"] < 25  # in mV
    assert run.metrics["points_from_bms_line"] < 2

    assert cli("estimate", "run", "pack.csv", f"--series={SERIES}", "-o", "soc.csv").status == 0
    rows = pd.read_csv("soc.csv").query("5 < soc_percent < 90")
    errors = rows.soc_percent - np.interp(
        rows.test_time_second, log.test_time_second, log.soc_percent
    )
    assert errors.std() < 2.5
    widths = rows.soc_upper_percent - rows.soc_lower_percent
    assert widths.median() > 2 * run.metrics["scale"]["soc_error"]
    assert batlight.load(run).network.input_ranges["voltage_volt"][0] < 3
    assert "field_adaptive" in Path("run/config.yaml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("top_percent", [95, 100])
def test_a_network_is_trained_on_full_charges_or_on_demand(top_percent):
    log = charged_to_full(day(0, trips=6, top_percent=top_percent))[::5]
    data = {"data.files": {"log": log.drop(columns="soc_percent")}, "data.capacity": "rated"}
    data |= {"data.rated_capacity_ah": CAPACITY_AH}
    data |= {} if top_percent == 100 else {"model.head": "field"}
    run = batlight.fit("my_field_soc", data | SHORT, run_dir="run", quiet=True)
    model, scale = batlight.load(run), run.metrics["scale"]
    assert model.network.learns
    assert ("Warning" in run.metrics["findings"]["facts"]) == (top_percent < 100)
    rows = model.estimate_with_notes(log)[0].query("10 < soc_percent < 85")
    errors = rows.soc_percent - np.interp(rows[TIME], log[TIME], log.soc_percent)
    assert errors.abs().mean() < 1 + 4 * scale["soc_error"]
    assert (rows.soc_upper_percent - rows.soc_percent).min() > 1.64 * scale["soc_error"]
