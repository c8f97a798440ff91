import gzip
import json
import shutil
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.fleet import lock
from batlight.fleet.place import Place
from batlight.io import CURRENT, TIME, UNIX_TIME
from batlight_plugins.life.examples import capacities
from batlight_plugins.pack.examples import example_pack
from batlight_plugins.soh.simulated_cell import ageing_log
from tests.fleet_files import (
    FLAGS,
    START_S,
    assert_same,
    dated,
    estimates,
    pieces,
    summary,
    whole_log,
    write,
    write_fleet,
)
from tests.helpers import REPOSITORY


@pytest.fixture
def fleet(cli):
    def run(*flags, status=0):
        result = cli("fleet", *FLAGS, "--workers=1", *flags)
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def equals_a_new_run(fleet):
    def check(*flags):
        shutil.rmtree("new", ignore_errors=True)
        fleet("-o", "new", *flags)
        assert_same("out", "new")

    return check


def assert_like(table, expected):
    assert len(table) == len(expected)
    pd.testing.assert_frame_equal(table[list(expected)], expected, atol=2e-3, check_dtype=False)


def plain(log, **given):
    return batlight.load("any-nmc").estimate_with_notes(log, rated_capacity_ah=2, **given)[0]


@pytest.mark.parametrize("clock", ["dates", "running"])
@pytest.mark.parametrize("overlap", [0, 1, 40])
def test_a_battery_in_several_files_gets_the_estimates_of_its_whole_log(fleet, clock, overlap):
    log = dated(whole_log()) if clock == "dates" else whole_log()
    for name, rows in zip("cab", pieces(log), strict=True):
        write(log.loc[rows.index[0] - overlap : rows.index[-1]], f"logs/b0/{name}.csv")
    fleet()
    assert_like(table := estimates(), expected := plain(whole_log()))
    row = summary().loc["b0"]
    assert row["soc_percent"] == pytest.approx(expected["soc_percent"].iloc[-1], abs=2e-3)
    assert (row["trusted"], row["files"]) == (True, 3)
    assert table[UNIX_TIME].equals(table[TIME] + (START_S if clock == "dates" else np.nan))


def test_files_whose_clocks_restart_are_joined_as_estimate_joins_them(fleet, cli):
    for number, rows in zip((2, 9, 10), pieces(whole_log()), strict=True):
        write(rows.assign(**{TIME: rows[TIME] - rows[TIME].min()}), f"logs/b0/{number}.csv")
    fleet()
    cli("estimate", "any-nmc", "logs/b0/*.csv", "--join", "--capacity=2", "-o", "joined.parquet")
    assert_like(estimates(), pd.read_parquet("joined.parquet"))
    assert "the pauses between them are guessed" in summary().loc["b0", "notes"]


@pytest.mark.parametrize("clock", ["dates", "running"])
@pytest.mark.parametrize("rows", [slice(0, 700), slice(300, 500), slice(-250, -3), slice(5, 7)])
def test_an_excerpt_of_another_file_counts_once(fleet, clock, rows):
    log = dated(whole_log()) if clock == "dates" else whole_log()
    write(log, "logs/b0/full.csv")
    write(log[rows if clock == "dates" or rows.start != 5 else slice(200)], "logs/b0/part.csv")
    fleet()
    assert_like(estimates(), plain(whole_log()))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m-%d-%Y", "%Y/%m/%d/log"])
def test_a_date_in_the_name_places_a_file_that_has_only_the_time_of_day(fleet, form):
    starts = pd.to_datetime(["2025-03-31 17:00", "2025-04-01 08:00", "2025-04-03 13:00"])
    expected = []
    for start, rows in zip(starts, pieces(whole_log()), strict=True):
        times = start + pd.to_timedelta(rows[TIME] - rows[TIME].min(), "s")
        expected.append(rows.assign(**{TIME: (times - starts[0].normalize()).dt.total_seconds()}))
        own = rows.drop(columns=TIME).assign(Time=times.dt.strftime("%H:%M:%S"))
        write(own, f"logs/b0/{start.strftime(form)}.csv")
        assert "guessed" not in fleet().err
    assert_like(estimates(), plain(pd.concat(expected)))


def test_rotated_logs_are_read_from_the_highest_number_on(fleet):
    for name, rows in zip(("a.log.2", "a.log.1", "a.log"), pieces(whole_log()), strict=True):
        write(rows.assign(**{TIME: rows[TIME] - rows[TIME].min()}), f"logs/b0/{name}")
    assert "guessed" in fleet().err
    last = plain(whole_log())["soc_percent"].iloc[-1]
    assert summary().loc["b0", "soc_percent"] == pytest.approx(last, abs=5)


def test_a_file_of_one_row_keeps_the_pause_after_it(fleet):
    log = dated(whole_log())
    log.loc[301:, UNIX_TIME] += 70_000
    for name, rows in zip("abc", (log[:300], log[300:301], log[301:]), strict=True):
        write(rows, f"logs/b0/{name}.csv")
    fleet()
    assert (estimates()[UNIX_TIME] - estimates()[TIME]).eq(START_S).all()


def test_days_that_could_be_months_ask_for_the_order(fleet):
    for day, rows in zip(("31/03", "01/04"), pieces(whole_log(), 2), strict=True):
        times = pd.to_datetime(rows[TIME], unit="s").dt.strftime(f"{day}/2025 %H:%M:%S")
        write(rows.drop(columns=TIME).assign(Date=times), f"logs/b0/{day[:2]}.csv")
    assert "--date-order dmy" in fleet(status=2).err
    fleet("--date-order=dmy")
    assert estimates()[TIME].iloc[-1] > 86400


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({UNIX_TIME: lambda t: t[UNIX_TIME] + 4e8}, "wrong clock"),
        ({"VIN": ["a", "b"] * 50}, "'VIN'"),
    ],
)
def test_a_file_that_cannot_be_of_this_battery_is_named(fleet, change, message):
    write(dated(whole_log())[:100], "logs/b0/a.csv")
    write(dated(whole_log())[100:200].assign(**change), "logs/b0/b.csv")
    assert message in fleet(status=2).err


@pytest.mark.parametrize("overlap", [0, 100])
def test_a_file_that_is_overwritten_by_the_next_log_keeps_its_estimates(fleet, overlap):
    for rows in pieces(log := dated(whole_log())):
        write(log.loc[rows.index[0] - overlap : rows.index[-1]], "logs/b0.csv")
        fleet()
    assert_like(estimates(), plain(whole_log()))


def test_an_undated_file_with_other_rows_is_not_taken_for_a_correction(fleet, equals_a_new_run):
    write(whole_log(), "logs/b0.csv")
    fleet()
    write(whole_log(1), "logs/b0.csv")
    assert "give it a new name" in fleet(status=2).err
    assert_like(estimates(), plain(whole_log()))
    fleet("--restart=b0")
    equals_a_new_run()


def test_a_file_that_grows_from_its_header_on_is_followed(fleet):
    write_fleet(1, files=(0, 1))
    for count in (0, 50, None):
        write(pieces(dated(whole_log()))[2][:count], "logs/b0/day2.csv")
        assert ("no rows yet" in fleet().err) == (count == 0)
    assert_like(estimates(), plain(whole_log()))


def test_a_stray_date_does_not_hide_the_files_after_it(fleet):
    write_fleet(1)
    rows = pd.read_csv("logs/b0/day0.csv")
    rows.loc[len(rows) - 1, UNIX_TIME] += 3e7
    write(rows, "logs/b0/day0.csv")
    assert "starts before b0/day0.csv ends" in fleet(status=2).err


def test_a_stray_file_deletes_no_estimates(fleet):
    write_fleet(1)
    fleet()
    write(dated(whole_log(1))[20:], "logs/b0/stray.csv")
    assert "has other rows" in fleet(status=2).err
    assert_like(estimates(), plain(whole_log()))


@pytest.mark.parametrize("flags", [(), ("--voltage-limits", "3", "4.2", "--initial=90")])
def test_a_second_run_reads_only_the_new_files(fleet, equals_a_new_run, flags):
    write_fleet(files=(0, 1))
    assert "Files read: 4." in fleet(*flags).out
    assert "Files read: 0." in fleet(*flags).out
    write_fleet(3, files=(2,))
    assert "Files read: 3." in fleet(*flags).out
    equals_a_new_run(*flags)


def test_a_changed_file_is_noticed_and_costs_only_what_follows_it(fleet, equals_a_new_run):
    write_fleet()
    fleet()
    rows = pd.read_csv("logs/b0/day1.csv")
    write(rows.assign(**{CURRENT: 1.01 * rows[CURRENT]}), "logs/b0/day1.csv")
    result = fleet()
    assert ("b0/day1.csv changed" in result.err, "Files read: 2." in result.out) == (True, True)
    equals_a_new_run()


def test_a_file_that_comes_late_takes_its_place(fleet, equals_a_new_run):
    write_fleet(1, files=(0, 2))
    fleet()
    write_fleet(1, files=(1,))
    assert "Files read: 2." in fleet().out
    equals_a_new_run()


def test_a_file_that_is_copied_renamed_or_packed_counts_once(fleet):
    write_fleet(1)
    fleet()
    before, folder = estimates(), Path("logs/b0")
    shutil.copy(folder / "day0.csv", folder / "day0 - Copy.csv")
    (folder / "day1.csv").rename(folder / "z.csv")
    (folder / "day2.csv.gz").write_bytes(gzip.compress((folder / "day2.csv").read_bytes()))
    (folder / "day2.csv").unlink()
    assert "gone" not in fleet().err
    assert (estimates().equals(before), summary().loc["b0", "files"]) == (True, 3)


def test_the_estimates_of_archived_files_are_kept_until_they_are_given_up(fleet, equals_a_new_run):
    write_fleet(files=(0, 1))
    fleet()
    Path("logs/b0/day0.csv").unlink()
    write_fleet(files=(2,))
    assert "Files of earlier runs are gone: 1." in fleet().err
    assert_like(before := estimates(), plain(whole_log()))
    fleet("--capacity=2.1")
    assert "no longer has b0/day0.csv" in summary().loc["b0", "error"]
    assert estimates().equals(before)
    fleet("--force", "--report=copy.html")
    assert (estimates().equals(before), summary().loc["b0", "files"]) == (True, 3)
    fleet("--restart=b0")
    equals_a_new_run()


def test_another_model_is_refused_until_it_is_forced(cli, fleet):
    write_fleet(1)
    fleet()
    before, other = estimates(), ("fleet", "lg-hg2-bms", *FLAGS[1:])
    assert "another model" in cli(*other).err
    assert estimates().equals(before)
    assert cli(*other, "--force").status == cli(*other, "-o", "new").status == 0
    assert_same("out", "new")
    assert not estimates().equals(before)


@pytest.mark.parametrize("lost", ["estimates/b0/000002.parquet", "state/b0/ledger.json"])
def test_an_output_that_was_deleted_is_made_again(fleet, equals_a_new_run, lost):
    write_fleet(1)
    fleet()
    Path("out", lost).unlink()
    fleet()
    equals_a_new_run()


def test_a_run_that_stops_at_any_write_loses_nothing(fleet, monkeypatch):
    def stopping(real, left):
        def change(*arguments):
            if next(left, None) is None:
                raise SystemExit
            real(*arguments)

        return change

    write_fleet(1)
    fleet("-o", "new")
    write_fleet(1, files=(0, 2), folder="early")
    batlight.estimate_fleet("any-nmc", "early", "first", rated_capacity_ah=2)
    for count in range(100):
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("first", "out")
        left = iter(range(count))
        with monkeypatch.context() as patch:
            for name in ("write", "remove"):
                patch.setattr(Place, name, stopping(getattr(Place, name), left))
            try:
                fleet()
                break
            except SystemExit:
                assert estimates()[TIME].is_unique
        fleet()
        assert_same("out", "new")
    assert 5 < count < 99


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


def test_two_batteries_in_one_folder_are_refused(fleet):
    for seed in (0, 1):
        write(dated(whole_log(seed)).iloc[seed:], f"logs/b0/{seed}.csv")
    assert "b0/1.csv starts before b0/0.csv ends" in fleet(status=2).err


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


@pytest.mark.parametrize("name", ["pack", "whole"])
def test_a_folder_of_format_1_goes_on(cli, name):
    shutil.copytree(REPOSITORY / "tests/fixtures/fleet_1" / name, ".", dirs_exist_ok=True)
    assert json.loads(Path("out/fleet.json").read_text())["version"] == 1
    flags = ("fleet", "out/model.ckpt", "logs", "--capacity=2", "-o")
    assert "Files read: 1." in cli(*flags, "out").out
    assert "Files read: 2." in cli(*flags, "new").out
    assert_like(estimates(), estimates(output="new"))
