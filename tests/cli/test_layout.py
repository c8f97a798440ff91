"""A user describes a logger's files once."""

import json
from pathlib import Path

import pandas as pd
import pytest

LOG = pd.DataFrame({"tick": range(0, 30000, 1000), "ch: A": 3700, "ch #B": 150})


def facts(cli, *arguments):
    result = cli("inspect", *arguments, "--json")
    assert result.status == 0, result.err
    return json.loads(result.out)


def test_a_draft_of_a_refused_file_is_completed_and_serves_each_command(cli):
    LOG.assign(**{"ch: A": [3700] * 29 + [65535]}).to_csv("log.csv", index=False)
    assert cli("inspect", "log.csv", "--column=current=ch #B", "--draft=my.yaml").status == 0
    text = Path("my.yaml").read_text()
    assert '"tick", "ch: A", "ch #B"' in text
    for old, new in {
        '# time: "NAME"': "time: tick",
        '# voltage: "NAME"': 'voltage: "ch: A"',
        '# time: "UNIT"': "time: ms",
        '# current: "UNIT"': "current: 10mA",
        "# sign: charge-positive or ": "sign: ",
        "# placeholders": "placeholders",
    }.items():
        text = text.replace(old, new)
    Path("my.yaml").write_text(text)
    found = facts(cli, "log.csv", "--layout=my.yaml")
    assert [found[k] for k in ("duration_s", "voltage_max", "current_min")] == [29, 3.7, -1.5]
    assert facts(cli, "log.csv", "--layout=my.yaml", "--unit=current=mA")["current_min"] == -0.15
    assert cli("convert", "log.csv", "--layout=my.yaml", "-o", "out.csv").status == 0
    assert set(pd.read_csv("out.csv").current_ampere) == {-1.5}
    assert "already exists" in cli("inspect", "log.csv", "--draft=my.yaml").err
    assert Path("my.yaml").read_text() == text


def test_an_unchanged_draft_changes_nothing(cli):
    LOG.set_axis(["Time (ms)", "U (mV)", "I (mA)"], axis=1).to_csv("log.csv", index=False)
    cli("inspect", "log.csv", "--draft=my.yaml")
    assert '# voltage: "U (mV)"' in Path("my.yaml").read_text()
    assert facts(cli, "log.csv", "--layout=my.yaml") == facts(cli, "log.csv")


def test_a_layout_describes_a_row_for_each_signal(cli):
    rows = [(1.7e9 + n, *pair) for n in range(30) for pair in (("bus", 52.0), ("shunt", -4.0))]
    pd.DataFrame(rows, columns=["_time", "_field", "_value"]).to_csv("log.csv", index=False)
    Path("my.yaml").write_text(
        "long_form: {time: _time, signal: _field, value: _value}\n"
        "columns: {voltage: bus, current: shunt}"
    )
    found = facts(cli, "log.csv", "--layout=my.yaml")
    assert [found[k] for k in ("duration_s", "voltage_max", "current_min")] == [29, 52, -4]


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_layout_describes_several_header_rows(cli, separator):
    head = ["Site,7,2025", "Clock,Inverter,,Pack,", ",U,I,U,I", ",V,A,V,mA"]
    rows = [f"2025-07-01 12:00:{n:02},230,1,255,{255 if n == 5 else -4000}" for n in range(30)]
    Path("log.csv").write_text("\n".join([*head, *rows]).replace(",", separator))
    Path("my.yaml").write_text(
        "header_rows: [2, 3, 4]\ncolumns: {time: Clock, voltage: Pack U, current: Pack I}\n"
        "placeholders: {Pack I: [255]}"
    )
    found = facts(cli, "log.csv", "--layout=my.yaml", "--time-zone=Asia/Tokyo")
    keys = "rows", "voltage_max", "current_max", "start_utc"
    assert [found[k] for k in keys] == [30, 255, -4, "2025-07-01 03:00:00"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("colums: {}", "no key 'colums'"),
        ("columns: a", "must be pairs"),
        ("columns: [", "not valid YAML"),
        ("- a", "is not a layout"),
        ("sign: a\nsign: b", "'sign' is repeated"),
        ("columns: " + "[" * 50 + "]" * 50, "nests deeper"),
        ("time_zone: Europe/Atlantis", "my.yaml: There is no time zone"),
        ("header_rows: [0]", "rows from 1"),
        ("placeholders: {SOC: 255}", "must be numbers"),
        ("placeholders: {SOC: [255]}", "column named 'SOC'"),
        ("placeholders: [a]", "must be numbers"),
        ("long_form: {time: a}", "needs the columns"),
    ],
)
def test_a_wrong_layout_is_named(cli, text, message):
    LOG.to_csv("log.csv", index=False)
    Path("my.yaml").write_text(text)
    assert message in cli("inspect", "log.csv", "--layout=my.yaml").err
