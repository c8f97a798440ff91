"""The spellings and the faults of time."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight import BatlightError, read
from tests.cycler_files import START, clock, cycling, dates, plain

NO_TIME = {"Time (s)": None}
LONG = cycling([2.0] * 9)  # over a day


@pytest.mark.parametrize(
    "pattern",
    [
        "{H}:{m:02}:{s:06.3f}", "{H}:{m:02}:{s:02.0f}:000", "{d}d {h:02}:{m:02}:{s:05.2f}",
        "{d} days {h:02}:{m:02}:{s:02.0f}", "{d}.{h:02}:{m:02}:{s:06.3f}", "{d}:{h}:{m}:{s:.0f}",
        "{H}:{m:02}:{s:02.0f},0", "{h:02}:{m:02}:{s:02.0f}",
    ],
)  # fmt: skip
def test_durations(reads_truth, pattern):
    reads_truth(plain(LONG, **NO_TIME, Time=clock(LONG.test_time_second, pattern)), LONG)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p", "%d/%m/%y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%B %d, %Y %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)  # fmt: skip
@pytest.mark.parametrize("label", ["Date", "Time"])
def test_dates(reads_truth, reading, truth, pattern, label):
    table = plain(truth, **NO_TIME, **{label: dates(truth, pattern)})
    assert reads_truth(table) == ""
    assert reading(table).table.unix_time_second[0] == START.timestamp() + 60


def test_dates_as_numbers_in_two_columns_and_with_a_zone(reads_truth, reading, truth):
    unix_s = START.timestamp() + truth.test_time_second
    for columns in (
        {"timestamp": unix_s},
        {"time": 1000 * unix_s},
        {"Date": unix_s / 86400 + 25569},
        {"Time": unix_s / 86400 + 719529},
        {"Time": dates(truth, "%Y%m%d%H%M%S")},
        {"Date": dates(truth, "%d.%m.%Y"), "Time": dates(truth, "%H:%M:%S")},
        {"Date": dates(truth, "%Y-%m-%d %H:%M:%S-03:30", START - pd.Timedelta(hours=3.5))},
    ):
        reads_truth(table := plain(truth, **NO_TIME, **columns))
        np.testing.assert_allclose(reading(table).table.unix_time_second, unix_s, rtol=0, atol=0.01)
    reads_truth(plain(truth, **NO_TIME, timestamp=40000 + truth.test_time_second))
    reads_truth(plain(truth, **NO_TIME, **{"Time (ms)": 2e9 + 1000 * truth.test_time_second}))


def test_day_and_month_follow_from_midnight_or_are_asked_for(reads_truth, reading, truth):
    start = pd.Timestamp("2024-03-04 22:30")
    overnight = plain(truth, **NO_TIME, Date=dates(truth, "%d/%m/%Y %H:%M:%S", start))
    assert reads_truth(overnight) == ""
    apart = "Date,Voltage (V),Current (A)\n01/02/2024 10:00,3.7,0\n01/03/2024 10:00,3.7,0\n"
    with pytest.raises(BatlightError, match="--date-order dmy or --date-order mdy"):
        reading(apart)
    for order, days in (("dmy", 29), ("mdy", 1)):
        assert reading(apart, date_order=order).table.test_time_second[1] == days * 86400


def test_the_end_of_summer_time(reads_truth, truth):
    local = truth.assign(test_time_second=truth.test_time_second - 3600 * (truth.index > 200))
    assert "set back" in reads_truth(plain(truth, **NO_TIME, Date=dates(local)))


def test_two_part_times_need_their_unit(reads_truth, truth):
    table = plain(truth, **NO_TIME, Time=clock(truth.test_time_second, "{H}:{m}"))
    with pytest.raises(BatlightError, match="--unit time=h:min or --unit time=min:s"):
        reads_truth(table)
    reads_truth(table, units={"time": "h:min"})
    reads_truth(table.assign(Date=dates(truth)))
    shifted = truth.test_time_second + 0.5  # as a spreadsheet shows it, without the hours
    reads_truth(plain(truth, **NO_TIME, Time=clock(shifted, "{m:02}:{s:04.1f}")))


def test_a_missing_unit_follows_from_dates_or_a_counter_or_is_asked_for(reads_truth, truth):
    hours = plain(truth, **NO_TIME, Time=truth.test_time_second / 3600)
    assert "as h, as the dates show" in reads_truth(hours.assign(Date=dates(truth)))
    counter = hours.assign(**{"Capacity (mAh)": 20 * truth.soc})
    assert "as the counter 'Capacity (mAh)' shows" in reads_truth(counter)
    with pytest.raises(BatlightError, match=r"too little for seconds.*--unit time=h"):
        reads_truth(hours)
    assert reads_truth(hours, units={"time": "hours"}) == ""
    assert "It is read as s" in reads_truth(plain(truth, **NO_TIME, Time=truth.test_time_second))


@pytest.mark.parametrize("label", ["Step Time (s)", "Time (s)"])
def test_step_time_runs_on(reads_truth, truth, label):
    table = plain(truth, **NO_TIME | {label: truth.step_time_second})
    assert "Continued the time in 7 places" in reads_truth(table)


def test_step_time_after_a_step_of_one_row_and_after_a_pause(reading):
    rows = [(1, 5, 0), (1, 10, 5), (2, 1, 6), (3, 5, 11), (3, 10, 16), (4, 5, 1021)]
    text = "Step,Step Time (s),Voltage (V),Current (A),Unix Time\n" + "".join(
        f"{step},{step_s},3.7,0,{1.7e9 + date_s}\n" for step, step_s, date_s in rows
    )
    assert reading(text).table.test_time_second.tolist() == [5, 10, 11, 16, 21, 1026]


def test_what_is_certain_about_order_is_mended(reads_truth, reading, truth):
    table = plain(truth)
    assert "Sorted the rows" in reads_truth(table[::-1])
    assert "Left out 50 rows that repeat" in reads_truth(pd.concat([table[:100], table[50:]]))
    for stray in (0, 1e7):
        odd = table.copy()
        odd.loc[20, "Time (s)"] = stray
        assert "Placed 1 stray times between their neighbours, the first in line 22" in reads_truth(
            odd
        )
    jitter = "t/s,U/V,I/A\n" + "".join(f"{t},3.7,0\n" for t in (0, 1, 2, 2.5, 1.8, 1.9, 3))
    assert reading(jitter).table.test_time_second.tolist() == [0, 1, 2, 2.5, 2.5, 2.5, 3]


def test_any_other_fall_of_time_is_refused_with_its_remedies(reads_truth, truth):
    table = plain(truth)
    swapped = pd.concat([table[:20], table[60:100], table[20:60], table[100:]])
    with pytest.raises(BatlightError, match=r"backwards by 4740 s in line 62.*--backwards sort"):
        reads_truth(swapped)
    reads_truth(swapped, backwards="sort")
    assert "Left out 40 rows" in reads_truth(swapped, truth.drop(range(20, 60)), backwards="drop")
    table.loc[50:, "Time (s)"] -= table["Time (s)"][49]
    reads_truth(table, backwards="join")


def test_cells_in_one_file_each_have_their_own_time(reading, truth):
    mixed = pd.concat([plain(truth, Cell=name) for name in "BA"]).sort_index(kind="stable")
    result = reading(mixed)
    assert result.notes == []
    assert result.table.cell.tolist() == ["B"] * len(truth) + ["A"] * len(truth)
    assert result.table.test_time_second.tolist() == 2 * truth.test_time_second.tolist()


def test_cycle_numbers_are_filled_in_and_count_on(reading):
    rows = enumerate([1, "", 2, "", 1, 2])
    text = "t/s,U/V,I/A,Cycle\n" + "".join(f"{t},3.7,0,{cycle}\n" for t, cycle in rows)
    assert reading(text).table.cycle_count.tolist() == [1, 1, 2, 2, 3, 4]


def idle(times, **columns):
    return pd.DataFrame({"Voltage (V)": 3.7, "Current (A)": 0, **columns, "Time": times})


@pytest.mark.parametrize("form", ["%y-%m-%d", "%y/%m/%d"])
def test_one_day_cannot_show_that_the_year_is_first(reading, form):
    stamps = pd.date_range("2025-04-17 09:00", periods=30, freq="min")
    found = reading(log := idle(stamps.strftime(f"{form} %H:%M:%S")))
    assert "unix_time_second" not in found.table
    assert "--date-order dmy or --date-order ymd" in found.notes[0]
    assert found.table.test_time_second.iloc[-1] == 29 * 60
    assert reading(log, date_order="ymd").table.unix_time_second[0] == stamps[0].timestamp()


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("units", [{}, {"time": "s"}])
@pytest.mark.parametrize("lost", [1, 5, 9])
def test_a_unix_time_that_is_cut_off_is_left_out(reading, end, units, lost):
    text = idle(1744881100 + np.arange(30)).to_csv(index=False).rstrip()
    found = reading(text[:-lost] + end, units=units)
    assert (len(found.table), np.ptp(found.table.test_time_second)) == (29, 28)
    assert "line 31" in " ".join(found.notes)


def test_a_date_that_is_cut_off_is_left_out(reading):
    text = idle(pd.date_range("2025-04-17 09:00:07", periods=30, freq="s")).to_csv(index=False)
    for lost in range(1, 19):
        assert reading(text.rstrip()[:-lost]).table.test_time_second.tolist() == list(range(29))


def test_rows_before_the_clock_is_set_do_not_add_55_years(reading):
    unix_s = np.r_[np.arange(40), 1744881100 + np.arange(30)]
    stamps = pd.to_datetime(unix_s, unit="s")
    for times, unset in ((unix_s, 40), (stamps[38:], 2)):
        found = reading(idle(times))
        assert found.table.test_time_second.tolist() == list(range(30))
        assert f"Left out {unset} rows" in found.notes[0]
    with pytest.raises(BatlightError, match="40 values that are no time, such as '1970"):
        reading(idle(stamps))


def test_one_day_between_dots_is_read_day_first_with_a_note(reading):
    found = reading(idle([f"25.04.17 09:{n:02}:00" for n in range(30)]))
    assert found.table.unix_time_second[0] == pd.Timestamp("2017-04-25 09:00").timestamp()
    assert "--date-order ymd" in found.notes[0]


def test_sorting_is_not_advised_where_it_would_mix_or_stretch_tests(reading):
    falling = {"Voltage (V)": np.r_[np.linspace(4, 3.8, 30), np.linspace(3.4, 3.2, 30)]}
    for log in (
        idle(np.tile(np.arange(100, 130), 2), **falling),
        idle(np.r_[1744881100 + np.arange(30), 100 + np.arange(30)]),
    ):
        with pytest.raises(BatlightError, match="--backwards join") as error:
            reading(log, units={"time": "s"})
        assert "sort" not in str(error.value)


def test_a_stated_zone_moves_only_local_dates(reading):
    utc = pd.date_range("2025-07-01 22:00", periods=30, freq="min", tz="UTC")
    local = utc.tz_convert("Asia/Tokyo")
    unix_s = [stamp.timestamp() for stamp in utc]
    for log in (
        idle(local.tz_localize(None)),
        idle(local.strftime("%H:%M:%S"), Date=local.strftime("%Y-%m-%d")),
        idle(local),
        idle(utc.strftime("%Y-%m-%dT%H:%M:%SZ")),
        idle(unix_s),
    ):
        for content in (log, log.to_parquet()):
            for zone in ("Asia/Tokyo", "+09:00"):
                assert reading(content, time_zone=zone).table.unix_time_second.tolist() == unix_s


def test_days_without_a_known_time_of_day_ask_for_its_column():
    rows = [f"2025-03-25,06:00:{n:02},{3.9 - n / 1000},-1" for n in range(30)]
    Path("log.csv").write_text("\n".join(["Date,Klockan,Voltage (V),Current (A)", *rows]))
    with pytest.raises(BatlightError, match="--column time=NAME"):
        read("log.csv")
    table = read("log.csv", columns={"time": "Klockan"})
    assert table["unix_time_second"].iloc[-1] == pd.Timestamp("2025-03-25 06:00:29Z").timestamp()
