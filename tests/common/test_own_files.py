from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight import BatlightError
from batlight.data import CurveWindow
from batlight.io import ReadOptions
from batlight_plugins.soc.data.files import SocFiles
from batlight_plugins.soh.files import SohFiles
from tests.cycler_files import cycling, dates, plain, write_cells

BASIC = {"files": "cells", "rated_capacity_ah": 2.0, "channels": ["voltage_volt", "current_ampere"]}


def soh(**options):
    data = SohFiles(**BASIC | options)
    data.setup("fit")
    return data


def soc(**options):
    data = SocFiles(**BASIC | {"period_s": 60, "max_gap_s": 600} | options)
    data.setup("fit")
    return data


def labels(data):
    rows = pd.concat(map(data.rows, ("train", "val", "test")))
    return {
        cell: own.sort_values("cycle_count").target.tolist() for cell, own in rows.groupby("cell")
    }


def split(data):
    return {name: list(cells) for name, cells in data.summary().samples.items()}


def write(name, table):
    Path("cells", name).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(Path("cells", name), index=False)


def test_counted_soh_is_the_true_capacity_and_whole_cells_are_tested():
    capacities = write_cells(Path("cells"), count=10, cycles=4)
    data = soh()
    assert labels(data) == {
        name: pytest.approx(50 * own, abs=0.02) for name, own in capacities.items()
    }
    assert split(data)["test"] == ["cell3", "cell8"]
    assert split(soh(train_cells=["cell1"], val_cells=["cell2"]))["test"] == [
        f"cell{n}" for n in range(3, 11)
    ]


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(
    ("cell_from", "name"), [("folder", "{}/{}.csv"), (r"SN(\w)", "{1} SN{0}.txt")]
)
def test_the_files_of_a_cell_are_joined_in_order(dated, cell_from, name):
    for cell, fade in (("a", 0.02), ("b", 0.03)):
        for day, file in enumerate(["z", "y", "x"] if dated else [8, 9, 10]):
            truth = cycling(2 - fade * np.array([2 * day, 2 * day + 1]))
            start = pd.Timestamp("2024-01-01") + pd.Timedelta(days=day)
            table = plain(
                truth, Cycle=truth.cycle_count, Date=dates(truth, start=start) if dated else None
            )
            write(name.format(cell, file), table)
    data = soh(cell_from=cell_from)
    assert labels(data)["b"] == pytest.approx([100, 98.5, 97, 95.5, 94, 92.5], abs=0.02)
    assert data.rows("test").cycle_count.tolist() == [1, 2, 3, 4, 5, 6]


def test_files_that_overlap_in_time_are_not_one_cell():
    for number, name in enumerate(["a/1.csv", "a/2.csv", "b/1.csv"]):
        write(name, plain(truth := cycling([2 - 0.1 * number] * 2), Date=dates(truth)))
    with pytest.raises(BatlightError, match=r"Cell a: a/2\.csv starts before a/1\.csv ends"):
        soh(cell_from="folder")


def test_cells_labels_and_extra_channels_from_columns():
    tables = []
    for serial, first in (("007", 95), ("008", 90)):
        truth = cycling([2, 1.9, first / 50])
        health = first - truth.cycle_count
        tables.append(
            plain(truth, SN=serial, Health=health / 100, Cycle=truth.cycle_count, Strain=truth.soc)
        )
    write("all.csv", pd.concat(tables))
    options = {
        "cell_column": "SN",
        "label_column": "Health",
        "channels": ["voltage_volt", "Strain"],
    }
    data = soh(**options, label_unit="fraction")
    assert labels(data) == {"007": pytest.approx([94, 93, 92]), "008": pytest.approx([89, 88, 87])}
    assert data.calibration_batches()[0].inputs[0, 0, 1] == 100
    with pytest.raises(BatlightError, match=r"0\.9\d* % at best.*data\.label_unit"):
        soh(**options)


def test_a_counter_that_runs_through_the_whole_test_gives_each_cycles_capacity():
    for name, capacities in (("a", [2, 1.95, 1.9]), ("b", [1.9, 1.85, 1.8])):
        truth = cycling(capacities)
        counter = (
            -truth.current_ampere.clip(upper=0) * truth.test_time_second.diff()
        ).cumsum() / 3.6
        write(name, plain(truth, Cycle=truth.cycle_count, Q=counter))
    assert labels(soh(label_column="Q", label_unit="mAh"))["b"] == pytest.approx([95, 92.5, 90])


def test_outliers_and_cycles_cut_short_are_flagged():
    write_cells(Path("cells"), count=1)
    truth = cycling([2, 1.99, 1.7, 1.97, 1.96, 1.95, 1.94, 1.93, 1.92])
    short = (truth.cycle_count == 5) & (truth.step_index == 4) & (truth.soc < 6)
    write("odd.csv", plain(truth, Cycle=truth.cycle_count)[~short][:-70])
    data = soh(test_cells=["odd"], min_soh_percent=96.75)
    assert data.summary().dropped_cycles["odd"] == {
        3: "outlier", 5: "cut short", 8: "SOH under 96.75 %", 9: "no discharge"
    }  # fmt: skip


def test_only_the_check_ups_among_shallow_cycles_give_labels():
    for name, first in (("a", 2), ("b", 1.9)):
        truth = cycling(first - 0.01 * np.arange(9))
        shallow = (truth.cycle_count % 4 != 1) & (truth.soc < 40)
        write(name, plain(truth, Cycle=truth.cycle_count)[~shallow])
    assert soh().rows("test").cycle_count.tolist() == [1, 5, 9]
    to_cutoff = soh(cutoff_volt=3.6).rows("test")
    assert to_cutoff.cycle_count.tolist() == list(range(1, 10))
    assert to_cutoff.target.between(40, 55).all()


def test_a_split_by_time_tests_the_end_of_each_life():
    write_cells(Path("cells"), count=1, cycles=10)
    with pytest.raises(BatlightError, match=r"No cell is left to test on.*split_by time"):
        soh()
    data = soh(split_by="time", test_fraction=0.3)
    assert data.rows("test").cycle_count.tolist() == [7, 8, 9]
    assert sorted([*data.rows("train").cycle_count, *data.rows("val").cycle_count]) == list(
        range(7)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"files": "cells/*.txt"}, r"No file matches data\.files, cells/\*\.txt"),
        ({"test_cells": ["cell_2"]}, "no cell 'cell_2'. Did you mean 'cell2'"),
        ({"cell_from": "folders"}, r"data\.cell_from must be file, folder"),
        ({"cell_from": r"SN(\d)"}, r"finds no cell in cell1\.csv"),
        ({"rated_capacity_ah": 1.0}, r"19\d % at best. Check data\.rated_capacity_ah"),
        ({"rated_capacity_ah": 2000}, r"No cycle gives a label.*data\.rated_capacity_ah"),
        ({"channels": ["voltage_volt", "Discharge_Capacity(Ah)"]}, "would reveal the answer"),
        ({"channels": ["voltage_volt", "pressure"]}, "Cell cell1: .*'pressure'"),
        ({"label_column": "SOH"}, "no label column 'SOH'"),
        (
            {"read": ReadOptions(columns={"time": "Zeit"})},
            "cell1.csv: There is not exactly one column named 'Zeit'",
        ),
        ({"window": CurveWindow(voltage_volt=(4.3, 4.4))}, "no usable discharge from 4.3 to 4.4 V"),
    ],
)
def test_mistakes(options, message):
    write_cells(Path("cells"), count=2, cycles=3)
    with pytest.raises(BatlightError, match=message):
        soh(**options)


NO_LOGS = {
    "a_empty.csv": ("", "It is empty"),
    "b_header.csv": ("time,voltage,current\n", "The file is left out"),
    "cell1_Metadata.csv": ("test_id,schedule_file_name,max_voltage\n7,cc.sdu,4.2\n", "one row"),
    "logs.csv": ("file,n,Ah,end (V)\na.csv,1,2,2.5\nb.csv,2,2,2.5\n", "list of files"),
    "masses.csv": ("cell,mass\n1,45.1\n2,45.3\n", "no column of voltage or of current"),
    "notes.md": ("Cycled at 1, 2, 3 C\n1, 2\n", "The file is left out"),
    "README.txt": ("These cells were cycled in May.\n", "The file is left out"),
}


@pytest.mark.parametrize("cell_from", ["file", r"(cell\d)"])
def test_files_that_hold_no_log_are_left_out_and_named(cell_from):
    write_cells(Path("cells"), count=2, cycles=3)
    alone = labels(soh())
    for name, (text, _) in NO_LOGS.items():
        Path("cells", name).write_text(text)
    data = soh(cell_from=cell_from)
    assert labels(data) == alone
    for name, (_, cause) in NO_LOGS.items():
        assert cause in data.summary().notes[name][0]


def test_a_log_that_needs_a_flag_a_named_cell_and_the_last_file_are_not_left_out():
    write_cells(Path("cells"), count=2, cycles=3)
    Path("cells/empty.csv").touch()
    for options in ({"test_cells": ["empty"]}, {"files": "cells/empty.csv"}):
        with pytest.raises(BatlightError, match=r"empty\.csv: It is empty"):
            soh(**options)
    write("odd.csv", pd.DataFrame({"time": [0, 1, 2], "voltage": 3.7, "x": -1.0}))
    with pytest.raises(BatlightError, match=r"odd\.csv: .*data\.read\.columns\.current"):
        soh()


def test_counted_soc_against_the_true_one():
    truths = {name: cycling(own, 10.0) for name, own in (("a", [2, 1.9, 1.85]), ("b", [1.8, 1.6]))}
    for name, truth in truths.items():
        write(name, plain(truth, Reference=truth.soc))
    truth = truths["b"]
    rated = 100 - (100 - truth.soc) * np.where(truth.cycle_count == 1, 0.9, 0.8)
    for options, expected in (
        ({"capacity": "cycle"}, truth.soc),
        ({"label_column": "Reference"}, truth.soc),
        ({}, rated),
        ({"initial_soc_percent": 0}, truth.soc * np.where(truth.cycle_count == 1, 0.9, 0.8)),
    ):
        rows = soc(**options).rows("test")
        true = np.interp(rows.test_time_second, truth.test_time_second, expected)
        assert np.percentile(np.abs(rows.target - true), 99) < 0.35, options


def test_soc_splits_share_no_row():
    write_cells(Path("cells"), count=2, cycles=5)
    for options in ({}, {"split_by": "time"}, {"files": "cells/cell1.csv", "split_by": "time"}):
        data = soc(**options)
        rows = {name: data.rows(name) for name in ("train", "val", "test")}
        keys = pd.concat(rows.values()).assign(cell=lambda own: own.cell.str[:5])
        assert not keys.duplicated(["cell", "test_time_second"]).any()
    assert rows["test"].test_time_second.min() > rows["train"].test_time_second.max()


def test_a_file_that_is_never_full_gets_no_counted_soc():
    write_cells(Path("cells"), count=3, cycles=3)
    write("half.csv", plain(cycling([2]).query("step_index == 4 and soc < 50")))
    data = soc(test_cells=["cell3", "half"])
    assert split(data)["test"] == ["cell3.csv"]
    assert data.summary().dropped["half.csv"] == {"cycles that are never full": 1}


def test_a_cycle_that_is_not_full_counts_on_from_one_that_is():
    write_cells(Path("cells"), count=2, cycles=3)
    truth = cycling([2, 2], 10.0)
    write("more.csv", plain(truth[: truth.query("cycle_count == 2 and soc > 40").index[0]]))
    assert soc(test_cells=["more"]).rows("test").target.iloc[-1] == pytest.approx(40, abs=1)


@pytest.mark.slow
def test_calce_cells(real_data):
    window = CurveWindow(phase="charge", voltage_volt=(3.9, 4.1))
    data = soh(
        files=str(real_data / "calce_cs2"), rated_capacity_ah=1.1, window=window, min_soh_percent=70
    )
    for cell, own in labels(data).items():
        assert 600 < len(own) < 800
        assert 100 < own[0] < 106
        assert np.abs(np.diff(own)).max() < 8
        assert 20 < data.summary().dropped[cell]["outlier"] < 40  # "about 30 isolated dips"
