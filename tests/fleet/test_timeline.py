"""The order of a battery's files, their clock, and their repeated rows."""

import numpy as np
import pandas as pd
import pytest

from batlight.io import TIME, UNIX_TIME
from tests.fleet_files import (
    START_S,
    assert_like,
    dated,
    estimates,
    pieces,
    plain,
    summary,
    whole_log,
    write,
    write_fleet,
)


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


def test_a_stray_date_does_not_hide_the_files_after_it(fleet):
    write_fleet(1)
    rows = pd.read_csv("logs/b0/day0.csv")
    rows.loc[len(rows) - 1, UNIX_TIME] += 3e7
    write(rows, "logs/b0/day0.csv")
    assert "starts before b0/day0.csv ends" in fleet(status=2).err


def test_two_batteries_in_one_folder_are_refused(fleet):
    for seed in (0, 1):
        write(dated(whole_log(seed)).iloc[seed:], f"logs/b0/{seed}.csv")
    assert "b0/1.csv starts before b0/0.csv ends" in fleet(status=2).err
