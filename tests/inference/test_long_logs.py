"""A long file is read, estimated and written in parts, with the results of one pass."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight.io import CURRENT, TIME, VOLTAGE, ReadOptions, read_file, reading
from batlight.io.formats import delimited
from batlight.io.interpretation.parts import WholeFileNeededError
from batlight.io.spool import Spool
from batlight.io.writing import write_table
from tests.service_logs import packaged_drive


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(reading, "PART_VALUES", 6000)
    monkeypatch.setattr(delimited, "_PIECE_CHARACTERS", 20_000)


def with_dates(log):
    dates = pd.Timestamp("2024-03-14 23:00") + pd.to_timedelta(log[TIME], unit="s")
    return log.drop(columns=TIME).assign(Date=dates.dt.strftime("%d/%m/%Y %H:%M:%S"))


def with_step_time(log):
    steps = {"Step Time (s)": log[TIME] % 700 + 1, "Step": log[TIME] // 700}
    return log.drop(columns=TIME).assign(**steps)


def with_holes(log):
    return log.assign(**{TIME: log[TIME].mask(log.index % 211 == 5), "cell_id": "A"})


def reversed_sign(log):
    renamed = log.rename(columns={TIME: "t (s)", VOLTAGE: "U (V)", CURRENT: "I (mA)"})
    return renamed.assign(**{"I (mA)": -1000 * log[CURRENT]})


def save(log, name):
    write_table(log.drop(columns="soc_percent").round(4), path := Path(name))
    return path


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@pytest.mark.parametrize("layout", [with_dates, with_step_time, with_holes, reversed_sign])
def test_the_parts_of_a_file_make_the_whole(layout, name):
    path = save(layout(packaged_drive(0)), name)
    parts, whole = list(reading.read_in_parts(path, ReadOptions())), read_file(path)
    assert len(parts) > 3
    joined = pd.concat([part.table for part in parts], ignore_index=True)
    pd.testing.assert_frame_equal(joined, whole.table)
    assert len([note for part in parts for note in part.notes]) <= len(whole.notes) + 1


def second_cell(log):
    return log.assign(cell_id=np.where(log.index < 5000, "A", "B"))


def changed_sign(log):
    table = reversed_sign(log)
    return table.assign(**{"I (mA)": table["I (mA)"].where(log.index < 5000, 1000 * log[CURRENT])})


@pytest.mark.parametrize("layout", [second_cell, changed_sign])
def test_parts_that_differ_are_not_joined(layout):
    with pytest.raises(WholeFileNeededError):
        list(reading.read_in_parts(save(layout(packaged_drive(0)), "log.csv"), ReadOptions()))


@pytest.mark.parametrize("layout", [with_dates, second_cell])
def test_the_command_gives_what_one_pass_gives(layout, cli, monkeypatch):
    log = packaged_drive(0)
    log = log.assign(**{VOLTAGE: log[VOLTAGE].mask(log.index > 6000, 3.7)}).drop(range(900, 1100))
    command = "estimate", "lg-hg2-bms", save(layout(log), "log.csv"), "-o"
    in_parts = cli(*command, "parts.parquet", "--report", "parts.html")
    monkeypatch.setattr(reading, "PART_VALUES", np.inf)
    at_once = cli(*command, "once.parquet")
    assert "voltage is stuck" in at_once.err
    assert set(at_once.err.splitlines()) <= set(in_parts.err.splitlines())
    tables = map(pd.read_parquet, ("parts.parquet", "once.parquet"))
    pd.testing.assert_frame_equal(*tables, atol=0.01)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_parts_with_other_columns_are_written_as_one_table(name, tmp_path):
    parts = [pd.DataFrame({"x": [1, 2]}), pd.DataFrame({"x": [0.5], "cell": ["B"]})]
    with Spool() as spool:
        for part in parts:
            spool.append(part)
        write_table(spool, tmp_path / name)
    written = pd.read_csv(name) if name.endswith(".csv") else pd.read_parquet(name)
    pd.testing.assert_frame_equal(written, pd.concat(parts, ignore_index=True))
