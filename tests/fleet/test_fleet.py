"""The command with each kind of model, file system and mistake."""

import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.fleet import lock
from batlight.fleet.place import Place
from batlight.io import CURRENT, UNIX_TIME
from batlight_plugins.life.examples import capacities
from batlight_plugins.pack.examples import example_pack
from batlight_plugins.soh.simulated_cell import ageing_log
from tests.fleet_files import (
    FLAGS,
    assert_like,
    assert_same,
    dated,
    estimates,
    pieces,
    plain,
    summary,
    whole_log,
    write,
    write_fleet,
)


@pytest.mark.parametrize("content", [b"", b"PAR1 cut short", bytes(range(256)), b"a,b\n1,2\n"])
def test_a_bad_file_costs_only_its_own_battery(fleet, equals_a_new_run, content):
    write_fleet()
    Path("logs/b1/bad.csv").write_bytes(content)
    for name in ("README.md", ".DS_Store", "b0/photo.png"):
        Path("logs", name).write_bytes(b"no log")
    assert "b1: No estimates. b1/bad.csv: " in fleet().err
    rows = summary()
    assert rows["trusted"].to_dict() == {"b0": True, "b1": False}
    assert rows["error"].str.startswith("b1/bad.csv: ").tolist() == [False, True]
    assert np.isnan(rows.loc["b1", "soc_percent"])
    fleet("--pattern=day*")
    assert summary()["error"].isna().all()
    fleet("--pattern=day[01]*")
    assert summary()["files"].tolist() == [2, 2]
    equals_a_new_run("--pattern=day[01]*")


def test_files_that_disagree_on_the_sign_ask_for_it(fleet):
    log = dated(whole_log())
    driving, steady = log.iloc[:-200], log[log[CURRENT] > 0.5].iloc[-12:]
    steady = steady.assign(**{UNIX_TIME: steady[UNIX_TIME] + 9000})
    for name, rows in (("a", driving), ("b", steady)):
        own = rows.assign(**{CURRENT: -rows[CURRENT]}).set_axis(["Time", "V", "I", "Temp"], axis=1)
        write(own, f"logs/b0/{name}.csv")
    assert "differ in the sign of the current" in fleet(status=2).err
    write(log, "logs/other.csv")
    Path("bms.yaml").write_text("sign: discharge-positive")
    Path("table.csv").write_text("battery,layout\nb0,bms.yaml\nother,\n")
    fleet("--batteries=table.csv")
    assert_like(estimates("other"), expected := plain(whole_log()))
    assert_like(estimates()[:500], expected[:500])


def test_a_table_gives_each_battery_its_size(cli):
    log = whole_log()
    write(log, "logs/007.csv")
    write(
        log.assign(voltage_volt=4 * log.voltage_volt, current_ampere=5 * log[CURRENT]),
        "logs/big.csv",
    )
    write(log, "logs/unlisted.csv")
    Path("logs/sizes.csv").write_text(
        "Battery;Capacity (mAh);Cells\n007;2000;\nbig.csv;10000;4\nsold;1;1\n"
    )
    result = cli("fleet", *FLAGS[:-1], "--batteries=logs/sizes.csv", "--workers=1")
    assert ("folder does not: sold." in result.err, result.status) == (True, 0)
    assert list(summary().index) == ["007", "big", "unlisted"]
    assert "needs the rated capacity" in summary().loc["unlisted", "error"]
    assert_like(estimates("007"), expected := plain(log))
    assert_like(estimates("big"), expected)


@pytest.mark.slow
def test_a_pack_goes_on_with_its_cells(fleet, equals_a_new_run, cli):
    log = example_pack().log
    outputs = ("--capacity=20", "--cells=cells.csv", "--curves=curves.parquet", "--force")
    for number, rows in enumerate(pieces(log)):
        write(rows, f"logs/b0/{number}.csv")
        fleet(*outputs)
    cells, curves = pd.read_csv("cells.csv"), pd.read_parquet("curves.parquet")
    equals_a_new_run("--capacity=20")
    write(log, "whole.csv")
    assert cli("estimate", "any-nmc", "whole.csv", "-o", "whole.parquet", *outputs).status == 0
    assert_like(estimates(), pd.read_parquet("whole.parquet"))
    assert_like(curves, pd.read_parquet("curves.parquet"))
    assert cells["finding"].equals(pd.read_csv("cells.csv")["finding"])
    assert "low_capacity in cell 3" in summary().loc["b0", "finding"]
    assert "Cell 9 leaks" in Path("out/report.html").read_text()


@pytest.mark.parametrize("model", ["tju-nca-soh", "nasa-soh-partial", "tju-nca-life"])
def test_a_model_that_does_not_stream_goes_on_from_the_saved_history(cli, model):
    flags = (model, "logs", "--capacity=2", "--workers=1")
    for number, rows in enumerate(pieces(log := ageing_log("a", 24))):
        write(rows, f"logs/b0/{number}.csv")
        assert "Files read: 1." in cli("fleet", *flags, "-o", "out").out
    cli("fleet", *flags, "-o", "new")
    assert_same("out", "new")
    expected = batlight.load(model).estimate_with_notes(log, rated_capacity_ah=2)[0]
    assert_like(estimates(), expected.drop(columns="cell", errors="ignore"))
    assert "fade_percent_per_100_cycles" in summary()


def test_tables_of_capacities_give_the_life_and_the_fade(life_run):
    for name, slope in (("slow", 0.0004), ("fast", 0.001)):
        table = pd.DataFrame(
            {"cycle_count": (n := np.arange(1, 121)), "capacity_ah": 2 - slope * n}
        )
        for number, rows in enumerate(pieces(table, 2)):
            write(rows, f"logs/{name}/{number}.csv")
    write(capacities(3), "logs/several.csv")
    with pytest.warns(UserWarning, match="several.csv: It holds several batteries"):
        rows = batlight.estimate_fleet(life_run, "logs", "out", workers=1).set_index("battery")
    assert rows["fade_percent_per_100_cycles"].dropna().to_dict() == pytest.approx(
        {"fast": 5.0, "slow": 2.0}, rel=0.01
    )
    assert rows["last_cycle"].dropna().tolist() == [120, 120]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_logs_and_output_may_be_on_any_file_system(fleet, tmp_path):
    write_fleet()
    fleet()
    with zipfile.ZipFile("logs.zip", "w") as archive:
        for path in Path("logs").rglob("*.csv"):
            archive.write(path)
    url = f"memory://{tmp_path.name}"
    for _ in range(2):
        batlight.estimate_fleet(
            "any-nmc", "zip://logs::logs.zip", url, rated_capacity_ah=2, workers=1
        )
    fsspec.filesystem("memory").get(f"/{tmp_path.name}", "copied", recursive=True)
    assert_same("out", "copied")


def test_a_remote_folder_is_leased_to_one_run(monkeypatch, tmp_path):
    folder = Place.of(f"memory://{tmp_path.name}")
    monkeypatch.setattr(lock, "LEASE_S", 1000)
    with lock.only_run(folder), pytest.raises(batlight.BatlightError, match="Another run"):
        lock.only_run(folder).__enter__()
    (folder / ".lock").write(b"killed 1")
    with pytest.raises(batlight.BatlightError, match="another took"), lock.only_run(folder):
        (folder / ".lock").write(b"newcomer 2")
    assert (folder / ".lock").read() == b"newcomer 2"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent -o out --capacity=2", "absent does not exist"),
        ("logs/b0/day0.csv -o out --capacity=2", "is no folder"),
        ("logs -o out", "needs the rated capacity"),
        ("logs -o logs --capacity=2", "would mix with the logs"),
        ("logs -o logs/b0/out --capacity=2", "would mix with the logs"),
        ("logs -o mine --capacity=2", "holds something else"),
        ("logs -o out --capacity=2 --workers=0", "--workers must be 1 or more"),
        ("logs -o out --capacity=2 --workers=1 --scheduler=a", "Give one"),
        ("logs -o out --batteries=mine/a.csv", "needs the column battery"),
        ("logs -o logs/../logs/b0/out --capacity=2", "would mix with the logs"),
        ("logs -o out --capacity=2 --cells=logs/b0/day0.csv --force", "among the logs"),
        ("logs -o out --capacity=2 --restart=b7", "no battery 'b7'"),
        ("nowhere://logs -o out --capacity=2", "cannot be opened"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, arguments, message):
    write_fleet(1)
    write(pd.DataFrame({"battery": ["b0"], "colour": ["red"]}), "mine/a.csv")
    before = sorted(Path().rglob("*"))
    result = cli("fleet", "any-nmc", *arguments.split())
    assert (result.status, message in result.err) == (2, True), result.err
    assert sorted(Path().rglob("*")) == before


def test_the_output_may_stand_beside_the_batteries(fleet):
    write_fleet(1)
    fleet("-o", "logs/out")
    Path("logs/b0").rename("moved")
    Path("logs/linked").symlink_to(Path("moved").resolve())
    assert "keep their estimates: b0." in fleet("-o", "logs/out").err
    assert summary("logs/out")["trusted"].to_dict() == {"linked": True}
