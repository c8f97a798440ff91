"""A run that goes on from an earlier one."""

import gzip
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import batlight
from batlight.fleet.place import Place
from batlight.io import CURRENT, TIME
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
from tests.helpers import REPOSITORY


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


@pytest.mark.parametrize("name", ["pack", "whole"])
def test_a_folder_of_format_1_goes_on(cli, name):
    shutil.copytree(REPOSITORY / "tests/fixtures/fleet_1" / name, ".", dirs_exist_ok=True)
    assert json.loads(Path("out/fleet.json").read_text())["version"] == 1
    flags = ("fleet", "out/model.ckpt", "logs", "--capacity=2", "-o")
    assert "Files read: 1." in cli(*flags, "out").out
    assert "Files read: 2." in cli(*flags, "new").out
    assert_like(estimates(), estimates(output="new"))
