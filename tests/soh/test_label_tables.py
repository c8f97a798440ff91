"""Tables of capacities as people save them, and files that repeat."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from batlight.config.settings import from_overrides
from batlight.errors import BatlightError
from batlight.io import without_repeats
from batlight.training.experiment import Experiment
from batlight_plugins.soh.capacity_table import match_cells, read_capacities
from batlight_plugins.soh.simulated_cell import SimulatedCell, ageing_log

ROWS = [["007", 1, 100], ["007", 50, 95], ["B", 1, 99]]


def read(name="table.csv"):
    return read_capacities(Path(name), lambda cell: 2.0)


@pytest.mark.parametrize(
    "text",
    [
        "cell,cycle_count,capacity_ampere_hour\n007,1,2\n007,50,1.9\nB,1,1.98\n",
        "\ufeffCell ID;Cycle No.;Capacity [mAh];Note\n007;1;2000,0;\n007;50;1900;ok\nB;1;1980;x",
        "Check-ups, March\n\nBattery\tCycle\tSOH (%)\n007\t1\t100\n\t50\t95\nB\t1\t99\n",
        "cycle,soh,name\n1,1.0,007\n50,0.95,007\n1,0.99,B\n",
        "cell,cycle,SOH\n007,1,100%\n007,50,95%\nB,1,99 %\nB,2,\n",
        "cell,cycle,capacity\n,,Ah\n007,1,2\n007,50,1.9\nB,1,1.98\n",
        "cell,cycle,Charge Capacity,Discharge Capacity (Ah)\n007,1,3,2\n007,50,3,1.9\nB,1,3,1.98",
        "cell,cycle,capacity\n007,1,2000\n007,50,1900\nB,1,1980\n",
        "Cycle,007,B\n1,2,1.98\n50,1.9,\n",
        "cycle,soh_lower_percent,soh_percent,file\n1,9,100,007.csv\n50,9,95,a/007.csv\n1,9,99,B.csv",
    ],
    ids=range(10),
)
def test_each_way_to_write_a_table_gives_the_same(text):
    Path("table.csv").write_text(text, encoding="utf-8")
    assert read().table[["cell", "cycle_count", "soh_percent"]].round(6).to_numpy().tolist() == ROWS


def test_a_workbook_may_have_a_sheet_for_each_cell():
    with pd.ExcelWriter("table.xlsx") as book:
        for cell, rows in pd.DataFrame(ROWS, columns=["cell", "Cycle", "SoH / %"]).groupby("cell"):
            rows.drop(columns="cell").to_excel(book, sheet_name=cell, index=False)
    assert (
        read("table.xlsx").table[["cell", "cycle_count", "soh_percent"]].to_numpy().tolist() == ROWS
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cell,cycle,Capacity (mAh/g)\nA,1,150\n", "No column is the capacity"),
        ("cell,capacity\nA,2\nA,1.9\n", "No column is the cycle or the date"),
        ("cell,cycle,Capacity (Ah)\nA,1,2000\n", "SOH would be 1e\\+05 % at best"),
        ("cell,date,soh\nA,01/02/2024,99\nA,01/03/2024,98\n", "day or the month may come first"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    Path("table.csv").write_text(text)
    with pytest.raises(BatlightError, match=message):
        read()


def test_names_match_as_people_write_them_but_never_by_a_guess():
    cells = ["Cell_07", "lot2/B-1", "x3", "y3"]
    names = ["cell 7", "cell_07.csv", "7", "b1", "3", "z"]
    assert list(match_cells(names, cells).values()) == ["Cell_07"] * 3 + ["lot2/B-1"]


def loaded(recipe, **options):
    overrides = {f"data.{key}": value for key, value in options.items()}
    settings = {"config": recipe, "data.rated_capacity_ah": 2, **overrides}
    (data := Experiment(from_overrides(settings)).datamodule).setup("fit")
    return data


@pytest.fixture
def cells():
    """Cycle n is on day n of 2024."""
    Path("cells").mkdir()
    for name in "abc":
        log = SimulatedCell(name).log(range(1, 12), 120)
        log.assign(unix_time_second=1703980800 + log.test_time_second).to_csv(
            f"cells/{name}.csv", index=False
        )


@pytest.mark.parametrize("recipe", ["my_cells_soh", "my_cells_soh_charge"])
@pytest.mark.parametrize(
    ("column", "places"),
    [("cycle", [2, 6, 10]), ("date", ["2024-01-02", "2024-01-06", "2024-01-10"])],
)
def test_cycles_between_check_ups_train_and_only_check_ups_are_scored(
    cells, recipe, column, places
):
    rows = [
        [cell, place, soh]
        for cell in ("A", "B", "C", "typo")
        for place, soh in zip(places, (99, 95, 87), strict=True)
    ]
    pd.DataFrame(rows, columns=["cell", column, "soh_percent"]).to_csv(
        "cells/labels.csv", index=False
    )
    data = loaded(recipe, files="cells/*", labels="cells/labels.csv")
    assert data.rows("test")[["cycle_count", "target"]].to_numpy().tolist() == [
        [2, 99],
        [6, 95],
        [10, 87],
    ]
    seen = pd.concat([data.rows("train"), data.rows("val")]).query("cell == 'a'")
    assert seen.groupby("cycle_count").target.mean().tolist() == [
        99,
        98,
        97,
        96,
        95,
        93,
        91,
        89,
        87,
    ]
    assert set(data.rows("val").cycle_count) | set(
        data.testing_on(["a"]).rows("test").cycle_count
    ) <= {2, 6, 10}
    assert data.summary().notes["labels.csv"] == ["These cells match no file: typo."]


def test_cells_of_another_size_get_the_same_c_rates_and_their_own_soh():
    logs = {name: ageing_log(name, 3) for name in "abc"}
    usual = loaded("my_cells_soh_charge", files=logs)
    logs["b"] = logs["b"].assign(current_ampere=3 * logs["b"].current_ampere)
    mixed = loaded("my_cells_soh_charge", files=logs, rated_capacities_ah={"b*": 6})
    first, second = (next(iter(data.test_dataloader())) for data in (usual, mixed))
    assert first.inputs.numpy() == pytest.approx(second.inputs.numpy(), abs=1e-3)
    assert first.target.numpy() == pytest.approx(second.target.numpy())


def test_a_repeated_file_or_stretch_is_used_once(cells):
    whole = loaded("my_cells_soh", files="cells").summary()
    shutil.copy("cells/a.csv", "cells/a (copy).csv")
    copied = loaded("my_cells_soh", files="cells").summary()
    assert copied.samples == whole.samples
    assert copied.notes["a (copy).csv"] == ["It repeats the data of a, which is used once."]

    log = pd.read_csv("cells/b.csv")
    log[:500].to_csv("cells/b.csv", index=False)
    log[300:].to_csv("cells/b again.csv", index=False)
    joined = loaded("my_cells_soh", files="cells", cell_from="^(.)").summary()
    assert joined.fingerprints == whole.fingerprints
    assert "Its first 200 rows repeat rows of b.csv" in joined.notes["b again.csv"][-1]


def test_two_tests_that_only_begin_alike_are_both_kept():
    first, second = (SimulatedCell("a").log([1, last]) for last in (2, 3))
    assert without_repeats({"first": first, "second": second})[1] == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test_cells": ["x"]}, "there is no cell 'x'"),
        ({"labels": "no.csv"}, "no.csv does not exist"),
        ({"cell_from": "folder"}, "No cell is left"),
    ],
)
def test_a_mistake_that_needs_no_reading_is_reported_before_a_broken_file(cells, options, message):
    Path("cells/b.csv").write_text("broken")
    with pytest.raises(BatlightError, match=message):
        loaded("my_cells_soh_charge", files="cells", **options)
