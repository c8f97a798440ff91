import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight import BatlightError
from batlight_plugins.datasets.nasa import files
from batlight_plugins.datasets.nasa.datamodule import NasaCycles, clean
from tests.nasa_files import made_up_tests, write_csv_layout, write_mat

CAPACITIES = (1.0, 1.9, 1.85, None, 1.2, 1.8, 0, 1.75)
TESTS = made_up_tests(5, CAPACITIES, charge_first=False)


def csv_folder(**options):
    write_csv_layout(Path("csv/cleaned_dataset"), {"B0005": TESTS}, **options)
    return "csv"


def mat_file():
    write_mat(Path("mat/B0005.mat"), TESTS)
    return "mat/B0005.mat"


def nested_zips():
    mat_file()
    for name in ("1. First", "2. Again"):
        shutil.make_archive(f"outer/5. Battery Data Set/{name}", "zip", "mat")
    Path("outer/5. Battery Data Set/._1. First.zip").write_text("a Mac's resource fork")
    return Path(shutil.make_archive("download/5.+Battery+Data+Set", "zip", "outer")).parent


def load(root, name="B0005"):
    return NasaCycles(root=root).load_cell(name)


@pytest.mark.parametrize(
    "write",
    [
        csv_folder,
        lambda: shutil.make_archive("archive", "zip", csv_folder()),
        lambda: csv_folder(sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"),
        lambda: csv_folder(sep="\t", encoding="utf-16"),
        mat_file,
        lambda: Path(mat_file()).parent,
        nested_zips,
    ],
    ids=["csv", "csv zip", "semicolons", "utf-16", "mat", "mat folder", "nested zips"],
)
def test_every_layout_gives_the_same_cell(write):
    cell = load(write())
    assert cell.soh_percent == pytest.approx({1: 95, 2: 92.5, 5: 90, 7: 87.5})
    assert cell.dropped == {"before the first charge": 1, "no capacity": 2, "outlier": 1}
    rows, written = cell.table[cell.table.cycle_count == 2], TESTS[6]["data"]
    assert rows.test_time_second.tolist() == pytest.approx(written["Time"] + 12 * 3600)
    signals = rows[["voltage_volt", "current_ampere", "surface_temperature_celsius"]]
    expected = [written[f"{name}_measured"] for name in ("Voltage", "Current", "Temperature")]
    np.testing.assert_allclose(signals.T, expected, rtol=1e-15)  # pandas 3.0 may miss the last bit
    assert len(rows.columns) == 5  # the capacity is not among them


@pytest.mark.parametrize("seed", range(30))
def test_cleaning_against_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    soh = rng.choice([np.nan, 0, 60, 70, 75, 80, 95], rng.integers(1, 12))
    charged = np.arange(len(soh)) >= rng.integers(0, 2)
    candidates = [i for i in range(len(soh)) if charged[i] and soh[i] > 0]
    expected = []
    for place, cycle in enumerate(candidates):
        neighbours = candidates[max(place - 1, 0) : place] + candidates[place + 1 : place + 2]
        if not neighbours or any(abs(soh[cycle] - soh[other]) <= 10 for other in neighbours):
            expected.append(cycle)
    kept, dropped = clean(pd.Series(soh), pd.Series(charged))
    assert kept.index.tolist() == expected
    assert sum(dropped.values()) == len(soh) - len(expected)


def test_the_cache_is_used_until_the_files_change(monkeypatch):
    root = mat_file()
    first = load(root)
    with monkeypatch.context() as patch:
        patch.setattr(files, "read_mat", None)
        pd.testing.assert_frame_equal(load(root).table, first.table)
    write_mat(Path(root), made_up_tests(5, [1.5]))
    assert load(root).soh_percent == {0: 75}


def test_a_validation_cell_leaves_the_preset_but_a_test_cell_does_not():
    assert NasaCycles(split="S", val_cells=["B0029"]).cells["train"] == ["B0005", "B0025", "B0048"]
    with pytest.raises(BatlightError, match="B0005 is in both"):
        NasaCycles(test_cells=["B0005"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("data/00004.csv", None, "00004.csv is missing"),
        ("data/00004.csv", "Time\n0", "00004.csv lacks the field 'voltage_measured'"),
        ("data/00004.csv", "Time\nsoon", "00004.csv is damaged.*soon"),
        ("metadata.csv", "a,b\n1,2", "metadata.csv lacks the field"),
        ("metadata.csv", None, "neither files like B0005.mat nor a metadata.csv"),
        ("B0005.mat", "not MATLAB", "B0005.mat is damaged"),
        ("more.zip", "PK cut", "more.zip is cut short"),
    ],
)
def test_damaged_files_are_named(name, content, message):
    path = Path(csv_folder(), "cleaned_dataset", name)
    if content is None:
        path.unlink()
    else:
        path.write_text(content)
    with pytest.raises(BatlightError, match=message):
        load("csv")


def test_an_absent_cell_lists_the_nearest():
    with pytest.raises(BatlightError, match=r"has no cell B005\. Did you mean 'B0005'"):
        load(mat_file(), "B005")
