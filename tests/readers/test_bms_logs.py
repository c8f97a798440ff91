"""Logs of BMSs, monitors, drones and hobby testers."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight import BatlightError
from batlight.io import CURRENT, TIME, UNIX_TIME, VOLTAGE
from batlight.io.parsing.units import parse_unit
from batlight.io.table import cell_number

SECONDS = np.arange(60.0)
SAGGING = (50 - SECONDS / 100).round(2)


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_kind_of_log_reads_without_options(real_data):
    folder = real_data / "bms_logs"
    expected, found = pd.read_csv(folder / "expected.csv", index_col=0).drop(columns="kind"), {}
    for name in expected.index[~expected.index.str.startswith("estimate")]:
        table = batlight.read(folder / name)
        ranges = table[[VOLTAGE, CURRENT]].agg(["min", "max"]).to_numpy().T.ravel()
        cells = sum(map(bool, map(cell_number, table))) or int(table[VOLTAGE].max() < 5)
        found[name] = [len(table), np.ptp(table[TIME]), *ranges, cells]
    assert len(found) >= 19
    table = pd.DataFrame(found, expected.columns).T
    pd.testing.assert_frame_equal(
        table, expected.loc[table.index].astype(float), atol=0.011, check_names=False
    )


def history(**signals):
    """Home Assistant's form, from each signal's seconds and values."""
    rows = [
        (f"sensor.{name}", value, pd.Timestamp(1.7e9 + second, unit="s").isoformat() + "Z")
        for name, (seconds, values) in signals.items()
        for second, value in zip(seconds, values, strict=True)
    ]
    return csv(pd.DataFrame(rows, columns=["entity_id", "state", "last_changed"]))


def test_a_signal_holds_its_value_until_it_changes_or_is_unavailable(reading):
    current = [0, 20, 40, 50], [-2.0, -3.0, "unavailable", -4.0]
    table = reading(history(bms_current=current, bms_voltage=(SECONDS, SAGGING))).table
    assert table[TIME].tolist() == SECONDS.tolist()
    np.testing.assert_array_equal(table[CURRENT], np.repeat([-2, -3, np.nan, -4], [20, 20, 10, 10]))


def test_of_two_batteries_the_user_must_choose(reading):
    volts = {"a_total_voltage": (SECONDS, SAGGING), "b_total_voltage": (SECONDS[::2], SAGGING[:30])}
    content = history(a_current=([0], [-2.0]), **volts)
    with pytest.raises(BatlightError, match=r"Several columns.*a_total_voltage.*b_total_voltage"):
        reading(content)
    assert len(reading(content, columns={"voltage": "sensor.b_total_voltage"}).table) == 30


@pytest.mark.parametrize("corner", ["timestamp", ""])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("start", ["2025-03-29 23:00", "2025-10-25 23:00"])  # the clock changes
def test_victron_names_the_device_and_the_zone_above_the_values(reading, corner, way, start):
    utc = pd.date_range(start, periods=60, freq="5min", tz="UTC")
    clock = utc.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M:%S")
    head = [
        corner + ",Solar Charger [1]" * 2 + ",Battery Monitor [7]" * 4,
        "Europe/Berlin (+02:00),Voltage,Current,Aux voltage,Voltage,Current,Battery temperature",
        ",V,A,V,V,A,C",
    ]
    rows = [f"{now},55,9,12,{volt},-4,21" for now, volt in zip(clock, SAGGING, strict=True)]
    table = reading("\n".join([*head, *rows[::way], ""])).table
    assert (table[VOLTAGE].tolist(), set(table[CURRENT])) == (SAGGING.tolist(), {-4})
    assert table[UNIX_TIME].tolist() == [now.timestamp() for now in utc]
    assert set(table["surface_temperature_celsius"]) == {21}


@pytest.mark.parametrize(
    ("zone", "stated", "note"),
    [
        ("America/New_York", False, ""),
        ("America/Chicago", False, ""),
        ("Europe/Berlin", False, ""),
        ("Asia/Kolkata", False, "IST for UTC+5.5 h"),
        ("Asia/Shanghai", True, ""),
        ("Asia/Jakarta", True, ""),
    ],
)
def test_orion_names_the_zone_in_each_date(reading, zone, stated, note):
    utc = pd.date_range("2025-11-02 04:00", periods=60, freq="5min", tz="UTC")
    columns = {"Time": utc.tz_convert(zone).strftime("%a %b %d %H:%M:%S %Z %Y")}
    columns |= {"Pack Voltage": SAGGING, "Pack Current": 3, "Pack CCL": 20}
    found = reading(csv(columns), time_zone=zone if stated else None)
    assert found.table[UNIX_TIME].tolist() == [now.timestamp() for now in utc]
    assert note in found.notes[0] if note else not found.notes


def test_json_lines_may_be_nested_and_a_cut_line_is_left_out(reading):
    rows = [{"time_s": s, "battery": {"voltage": v, "current": -2}} for s, v in enumerate(SAGGING)]
    content = "\n".join(map(json.dumps, rows))
    assert reading(content).table[VOLTAGE].tolist() == SAGGING.tolist()
    cut = reading(content[5:-9])
    assert cut.table[VOLTAGE].tolist() == SAGGING[1:-1].tolist()
    assert cut.notes[:2] == [f"Left out line {n}, which is cut off." for n in (1, 60)]
    with pytest.raises(BatlightError, match="Line 3 is no JSON"):
        reading(content.replace('"time_s": 2,', ","))


def test_a_stated_sign_comes_before_that_of_the_format(reading):
    content = csv({"TimeUS": 1e6 * SECONDS, "Volt": 12.0, "Curr": 5.0})
    assert set(reading(content).table[CURRENT]) == {-5}
    assert set(reading(content, sign="discharge-positive").table[CURRENT]) == {-5}
    assert set(reading(content, sign="charge-positive").table[CURRENT]) == {5}


def test_each_battery_of_a_drone_is_a_cell(reading):
    columns = {"TimeUS": 1e6 * SECONDS.repeat(2), "Inst": [0, 1] * 60, "Volt": [12.0, 24.0] * 60}
    table = reading(csv(columns | {"Curr": 5.0})).table
    assert table.groupby("cell")[VOLTAGE].mean().tolist() == [12, 24]


def test_a_missing_extra_is_named(reading, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(BatlightError, match="extra px4"):
        reading(b"ULog\x01\x12\x35\x01" + bytes(8))


@pytest.mark.parametrize(
    ("quantity", "text", "scale"),
    [("current", "10mA", 0.01), ("voltage", "(0.1 V)", 0.1), ("time", "100ms", 0.1)],
)
def test_a_unit_may_have_a_factor(quantity, text, scale):
    unit = parse_unit(quantity, text)
    assert (unit.scale, parse_unit(quantity, unit.name)) == (pytest.approx(scale), unit)


def test_a_rating_is_no_unit():
    texts = {"voltage": "10V", "current": "250mA", "temperature": "0.1C"}
    assert not any(parse_unit(*pair) for pair in texts.items())


def test_microseconds_are_not_taken_for_seconds(reading):
    content = csv({"timestamp": 5e7 + 5e5 * SECONDS, "voltage": SAGGING, "current": -2})
    with pytest.raises(BatlightError, match="--unit time=us"):
        reading(content)
    assert np.ptp(reading(content, units={"time": "us"}).table[TIME]) == 29.5


def test_a_steady_discharge_is_not_taken_for_a_charge(reading):
    columns = {"time / s": SECONDS, "voltage": SAGGING, "current": 61}
    with pytest.raises(BatlightError, match="--sign discharge-positive"):
        reading(csv(columns))
    assert set(reading(csv(columns | {"voltage": SAGGING[::-1]})).table[CURRENT]) == {61}


@pytest.mark.parametrize("form", ["%y-%m-%d", "%d-%m-%y", "%y/%m/%d"])
def test_days_do_not_become_years(reading, form):
    def content(hours):
        stamps = pd.date_range("2025-04-17", periods=60, freq=f"{hours}h")[: 240 // hours]
        return csv({"Time": stamps.strftime(f"{form} %H:%M:%S"), "U (V)": 3.7, "I (A)": 0})

    assert np.ptp(reading(content(1)).table[TIME]) == 59 * 3600
    if form.startswith("%y"):  # with long pauses, the file cannot decide
        with pytest.raises(BatlightError, match="--date-order ymd"):
            reading(content(12))
        assert np.ptp(reading(content(12), date_order="ymd").table[TIME]) == 19 * 12 * 3600


@pytest.mark.parametrize("name", ["Time", "Date/Time"])
def test_a_unix_time_comes_before_a_clock_in_whole_minutes(reading, name):
    unix_s = 1744881141 + 16 * SECONDS
    clock = pd.to_datetime(unix_s, unit="s").strftime("%d/%m/%Y %H:%M")
    table = reading(csv({name: clock, "U (V)": 3.7, "I (A)": 0, "epoch time": unix_s})).table
    assert table[UNIX_TIME].tolist() == unix_s.tolist()


def test_a_steady_charge_is_not_taken_for_a_discharge(reading):
    with pytest.raises(BatlightError, match="--sign discharge-positive"):
        reading(csv({"time / s": SECONDS, "voltage": SAGGING[::-1], "current": -9}))


def test_the_steps_of_an_eb_tester_give_the_sign_or_it_is_refused(reading):
    def content(*steps):
        ampere = np.repeat([2, 0.5, 0, 1], 15)
        rows = csv({"Time(S)": SECONDS, "Cur(A)": ampere, "Vol(V)": 3.7})
        return "\n".join(["-EB Tester Software-", *(f"*1-1,{k},0,0" for k in steps), rows])

    table = reading(content("D-CC", "D-CC", "Wait", "C-CV")).table
    assert table[CURRENT][::15].tolist() == [-2, -0.5, 0, 1]
    with pytest.raises(BatlightError, match="has no sign"):
        reading(content("C-CV", "D-CC", "Wait", "C-CV"))


def test_signals_pass_midnight(reading):
    signals = {"PID": ["Pack voltage", "Pack current"] * 60, "VALUE": [52, -3] * 60, "UNITS": ""}
    columns = {"SECONDS": (86370 + SECONDS.repeat(2)) % 86400} | signals
    assert np.ptp(reading(csv(columns)).table[TIME]) == 59
    today = {"ms_today": 1e3 * ((86370 + SECONDS) % 86400), "input_voltage": 48, "current_in": 5}
    assert np.ptp(reading(csv(today)).table[TIME]) == 59


@pytest.mark.parametrize("hosts", [("a", "b"), (7, 8)])
def test_a_long_form_is_split_into_its_batteries(reading, hosts):
    rows = [(s, "air", 9, "roof" if hosts[0] == "a" else 1) for s in SECONDS]
    for host, step, ampere in zip(hosts, (1, 10), (-2, -5), strict=True):
        for second in SECONDS[::step]:
            rows += [(second, "voltage", 50 + ampere, host), (second, "current", ampere, host)]
    log = pd.DataFrame(rows, columns=["t", "name", "x", "host"])
    form = {"time": "t", "signal": "name", "value": "x"}
    with pytest.raises(BatlightError, match="--column cell=host") as error:
        reading(log, long_form=form)
    assert type(error.value) is BatlightError  # a NoLogError would leave the file out of a batch
    with pytest.raises(BatlightError, match="state `long_form`"):
        reading(log, columns={"voltage": "x", "current": "x"})
    for table in (
        reading(log, long_form=form, columns={"cell": "host"}).table,
        reading(log.rename(columns={"host": "Battery ID"}), long_form=form).table,
    ):
        counts = table.value_counts(["cell", VOLTAGE, CURRENT, "air"]).to_dict()
        assert counts == {(str(hosts[0]), 48, -2, 9): 60, (str(hosts[1]), 45, -5, 9): 6}


def test_a_drone_without_a_sensor_is_not_at_zero_degrees(reading):
    table = reading(csv({"TimeUS": 1e6 * SECONDS, "Volt": 12.0, "Curr": 5.0, "Temp": 0})).table
    assert table["surface_temperature_celsius"].isna().all()


def test_two_controllers_share_the_battery(reading):
    columns = {"ms_today": 1e3 * SECONDS, "input_voltage": 48, "current_in": 5}
    assert set(reading(csv(columns | {"current_in_setup": 9, "num_vescs": 2})).table[CURRENT]) == {
        -9
    }


def test_a_placeholder_of_one_byte_counts_only_in_a_field_of_one_byte(reading):
    columns = {"time": SECONDS, "hv_voltage": 255, "hv_current": 254, "bcell_soc": [80, 255] * 30}
    table = reading(csv(columns | {"bcell_maxTemp": [25, 254, 215] * 20})).table
    kept = table[[VOLTAGE, CURRENT, "bcell_soc", "bcell_maxTemp"]]
    assert kept.count().tolist() == [60, 60, 30, 20]


def test_a_maker_is_known_by_its_columns_in_any_order_and_spelling(reading):
    table = reading(csv({"CURR": 5.0, "Volt": 12.0, "Time US": 1e6 * SECONDS})).table
    assert (set(table[CURRENT]), np.ptp(table[TIME])) == ({-5}, 59)


def test_a_list_in_json_gives_the_cells(reading):
    rows = [{"time_s": s, "cells": [3.3, 3.4], "current": 0} for s in range(9)]
    table = reading("\n".join(map(json.dumps, rows))).table
    assert (set(table["cell_02_voltage_volt"]), set(table[VOLTAGE])) == ({3.4}, {6.7})


@pytest.mark.parametrize("separator", [",", ";", "\t", "   "])
def test_the_history_of_a_pylontech_keeps_its_fields_apart(reading, separator):
    lines = ["Item,Time,Vo(mV),Cu(mA),Tempr,BTlow,BThigh,BVlow,BVhigh,Base.St"]
    lines += [f"{n},25-04-17,09:{n:02}:00,49500,900,27000,1,2,3290,3310,Charge" for n in range(9)]
    lines[1] = lines[1].replace("49500", "" if separator != "   " else "49500")
    table = reading("\n".join([*lines, "9,25-04-17,09:09:00,49"]).replace(",", separator)).table
    assert (set(table[VOLTAGE].dropna()), set(table[CURRENT]), len(table)) == ({49.5}, {0.9}, 9)
    assert table[UNIX_TIME][0] == pd.Timestamp("2025-04-17 09:00").timestamp()


def test_an_eb_tester_log_may_be_saved_by_a_spreadsheet(reading):
    rows = csv({"Time(S)": SECONDS, "Cur(A)": 1.5, "Vol(V)": 3.7}, sep=";", decimal=",")
    assert set(reading(f"-EB Tester Software-;;\n*1-1;D-CC;0\n{rows}").table[CURRENT]) == {-1.5}


def test_the_first_row_of_a_long_form_is_no_row_of_units(reading):
    rows = [(s, *row) for s in range(9) for row in (("Current", -2, "A"), ("Voltage", 52, "V"))]
    log = pd.DataFrame(
        [(0, "Aux", "n/a", "V"), *rows], columns=["SECONDS", "PID", "VALUE", "UNITS"]
    )
    assert reading(log).table[TIME].tolist() == list(range(9))
