"""The built-in data sets. Every file comes from a folder; nothing is downloaded."""

import importlib
import re
import runpy
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.io.datasets import source_of
from batlight.runs.recipes import packaged_recipes, read_mapping
from batlight_plugins.datasets.ageing import sdu_charge, severson, tju_charge, tju_relaxation
from tests.helpers import REPOSITORY
from tests.kollmeyer_files import write_lg
from tests.processes import run_python

# The ageing sets, and the number of their cells that have a sample.
SAMPLES = {"tju_charge": 2, "tju_relaxation": 8, "sdu_charge": 2, "attia_charge": 1}
SAMPLES |= {"severson": 2, "rwth_capacity": 1}


def test_every_data_set_of_a_recipe_is_listed_without_lightning_and_is_in_the_manual():
    output = run_python(
        "import sys; from batlight.cli.main import main; assert main(['data']) == 0\n"
        "print({'torch', 'lightning', 'numba'} & set(sys.modules))"
    )
    assert output.endswith("set()\n")
    used = {"nasa", "lg_hg2", "panasonic_18650pf", "drive_cycles"}  # datamodules name these
    used |= {"tju_raw", "samsung_30t_days", "samsung_30t_tests", "dmegc", "sim_packs"}  # benchmarks
    for path in packaged_recipes().values():
        if dataset := read_mapping(path).get("data", {}).get("init_args", {}).get("dataset"):
            used.add(dataset["name"])
    assert set(re.findall(r"^(\w+): ", output, re.MULTILINE)) == used
    manual = (REPOSITORY / "docs/datasets.md").read_text("utf-8")
    assert [name for name in used if f"`{name}`" not in manual] == []
    addresses = (file.url for name in SAMPLES for file in source_of(name).files)
    assert [url for url in addresses if "/".join(url.split("/")[3:5]) not in manual] == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit --config life_rwth", "Get it with: batlight data get rwth_capacity"),
        ("data get lg_hg2", "by hand from https://data.mendeley.com"),
        ("data get lg_hg2_days", "'lg_hg2' is missing. Download it by hand"),
        ("data get lg_hg2_days --from lg", "lacks the .mat file of the test n20degC/610_Mixed1"),
        ("data get lg_hg2_days --from nope.zip", "Name a folder or a zip"),
        ("data get lg_hg2 --from lg", "give it to a recipe with --data.root"),
        ("data get nasa --from lg", "give it to a recipe with --data.root"),
        ("fit --config lg-hg2-bms", "First get 'lg_hg2', from which it is built. Download it"),
        ("fit --config lg-hg2-bms", "Last, run: batlight data get lg_hg2_days"),
        ("fit --config bms_calce_a123", "There is no converter"),
        ("fit --config soh_nasa", "forbids a download. Run `batlight data get nasa`"),
        ("data files lg_hg2", "downloads no file"),
    ],
)
def test_missing_data_gets_one_message_with_the_remedy(cli, arguments, words):
    write_lg(Path("lg"))
    result = cli(*arguments.split())
    assert (result.status, len(result.err.splitlines())) == (2, 1)
    assert words in result.err
    assert "Present" not in cli("data").out


@pytest.mark.parametrize(
    ("arguments", "name", "remedy"),
    [
        ("fit --config life_rwth", "rwth_capacity", "run: batlight data get rwth_capacity"),
        ("fit --config life_severson", "severson", "run: batlight data get severson"),
        ("fit --config soh_charge_tju", "tju_charge", "run: batlight data get tju_charge"),
        ("fit --config lg-hg2-bms", "lg_hg2_days", "run: batlight data get lg_hg2_days"),
        ("fit --config soh_nasa", "nasa", "run: batlight data get nasa"),
        ("fit --config lg-hg2-soc", "lg_hg2", "not the prepared zip"),
        ("data get lg_hg2_days", "lg_hg2", "not the prepared zip"),
    ],
)
def test_a_partial_folder_is_called_incomplete(cli, monkeypatch, arguments, name, remedy):
    monkeypatch.setenv("BATLIGHT_DATA", "data")
    (folder := Path("data", name)).mkdir(parents=True)
    (folder / "train_0degC.parquet").touch()
    result = cli(*arguments.split())
    assert (result.status, len(result.err.splitlines())) == (2, 1)
    assert f"{folder} may be incomplete" in result.err
    assert remedy in result.err


def test_lg_files_without_a_split_are_called_incomplete(cli):
    write_lg(Path("lg"))
    for path in list(Path("lg").rglob("*Mixed8*")):
        path.unlink()
    assert "lg may be incomplete" in cli("fit", "--config=lg-hg2-soc", "--data.root=lg").err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("cell_model.py", "batlight data get lg_hg2_days"),
        ("service.py --fit", "batlight data get lg_hg2_days"),
        ("charges_to_life.py", "batlight data get tju_charge"),
        ("raw_charges.py", "tju_raw, tju_charge."),
        ("soh_trust.py test", "tju_charge, tju_raw, sdu_charge."),
        ("trust.py", "lg_hg2_days, calce_a123, samsung_30t_days"),
        ("life_histories.py", "severson, sdu_charge, tju_charge, rwth_capacity, tju_relaxation."),
    ],
)
def test_a_benchmark_names_all_its_missing_data_at_the_start(monkeypatch, capsys, command, words):
    monkeypatch.syspath_prepend(folder := REPOSITORY / "benchmarks")
    monkeypatch.setattr("sys.argv", arguments := command.split())
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(folder / arguments[0]), run_name="__main__")
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message


def test_tju_charge_drops_a_falling_curve_a_short_one_and_two_rests():
    charges = [np.linspace(0, 2000, 50) for _ in range(7)]
    charges[1][20], charges[3] = 0, 0.9 * charges[3]
    table = pd.DataFrame({"Cycle": range(1, 8), "Discharge_Capacity": 3000.0})
    table["Capacity_Increment"] = [charge.tolist() for charge in charges]
    table["Relaxation_Voltage"] = [[4.1] * count for count in (14, 14, 14, 14, 14, 28, 14)]
    Path("UL-NCMNCA").mkdir()
    table.to_csv(file := Path("UL-NCMNCA/CY45-025_2-#12.csv"))
    cell = tju_charge.read_cell(file)
    assert (cell.name, cell.celsius) == ("NCMNCA_CY45-025_2_12", 45)
    assert cell.capacities_ah == dict.fromkeys([1, 3, 5, 7], 3.0)
    assert cell.curves[0].time_s[-1] == pytest.approx(3600 * 2 * 47 / 49 / 0.625)


def test_tju_relaxation_names_the_cells_as_their_files_sort():
    rests = [np.linspace(4.19, 4.18, 14), np.linspace(4.19, 3.5, 14), np.linspace(4.1, 4.2, 14)]
    rows = [(n, str(rest), 1000.0 * cell) for cell in range(66) for n, rest in enumerate(rests, 1)]
    file = Path("Dataset_1_NCA_battery.xlsx")
    pd.DataFrame(rows, columns=["cycle", "Voltages", "Capacity"]).to_excel(file)
    cells = {cell.name: cell for cell in tju_relaxation.read_workbook(file)}
    assert len(cells) == 55
    places = [cells[f"NCA_CY25-05_1_{number}"].capacities_ah for number in ("01", "10", "02")]
    assert places == [{1: 7}, {1: 8}, {1: 18}]
    assert cells["NCA_CY45-05_1_09"].curves[0].time_s[[0, -1]].tolist() == [120, 1680]


def test_sdu_drops_filled_labels_and_clamped_points():
    labels = 1.9 - 1e-4 * np.arange(22.0) ** 2
    labels[5], labels[10] = (labels[4] + labels[6]) / 2, labels[9]
    zeros = [45 if cycle == 16 else 10 for cycle in range(1, 23)]
    table = pd.DataFrame({"Cycle": range(1, 23), "Discharge_Capacity": labels})
    table["Capacity_Increment"] = [[0] * n + list(range(1, 51 - n)) for n in zeros]
    table.to_csv("7.csv")
    cell = sdu_charge.read_cell(Path("7.csv"))
    assert (cell.name, list(cell.capacities_ah)) == ("SDU_07", [1, 21])
    assert cell.curves[0].voltage_volt == pytest.approx(np.linspace(3.8, 4.1, 50)[10:49])


def test_severson_drops_corrupt_curves_and_skips_the_cell_without_capacities():
    charges = np.outer(np.linspace(0, 1, 1000), [1, 1, 0.8, 1, 1])
    charges[600, 1] -= 0.02
    np.savetxt("cell1.csv", charges, delimiter=",")
    assert [curve.cycle for curve in severson.read_curves(Path("cell1.csv"))] == [2, 5, 6]
    (folder := Path("Case_study_1/Dataset/discharge_capacity/test1")).mkdir(parents=True)
    for number in (21, 22):
        (folder / f"cell{number}.csv").write_text(f"2,{number},0\n3,{number},0")
    found = [severson.read_capacities(Path(), "test1", number).get(2) for number in (21, 22, 23)]
    assert found == [21, None, 22]


def assert_equal_files(folder, expected_folder):
    for path in folder.iterdir():
        read = pd.read_csv if path.suffix == ".csv" else pd.read_parquet
        table, expected = read(path), read(expected_folder / path.name)
        if labels := "cell" in table:  # two copies keep their cycle numbers as floats
            expected = expected[expected.cell.isin(table.cell)].reset_index(drop=True)
        pd.testing.assert_frame_equal(table, expected, check_exact=True, check_dtype=not labels)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_converted_sample_equals_the_data_behind_the_figures(cli, real_data, monkeypatch, name):
    module = importlib.import_module(f"batlight_plugins.datasets.ageing.{name}")
    samples = real_data / "sources" / name
    files = [file for file in module.SOURCE.files if (samples / file.path).exists()]
    monkeypatch.setattr(module, "SOURCE", replace(module.SOURCE, files=files))
    monkeypatch.setenv("BATLIGHT_DATA", "data")
    result = cli("data", "get", name, "--from", samples)
    assert result.status == 0
    assert f"and {len(pd.read_parquet(real_data / name / 'capacity.parquet')):,}." in result.err
    assert len(pd.read_csv(f"data/{name}/cells.csv")) == SAMPLES[name]
    assert len(list(Path("data", name).glob("*.bdf.*"))) == SAMPLES[name] * ("rwth" not in name)
    assert_equal_files(Path("data", name), real_data / name)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_addresses_checksums_and_size_are_those_on_record(real_data, name):
    source, record = source_of(name), pd.read_csv(real_data / "sources/manifest.csv")
    record.index = "https://raw.githubusercontent.com/" + record.repository.str.cat(
        [record.commit, record.path], sep="/"
    )
    rows = record.loc[[unquote(file.url) for file in source.files]]
    assert [(file.path, file.sha256) for file in source.files] == list(
        zip(rows.path, rows.sha256, strict=True)
    )
    needed = record[(record.set == name) & ~record.path.str.contains("cycle_lives")]
    assert set(rows.sha256) == set(needed.sha256)
    assert source.size_mb == round(rows.bytes.sum() / 1e6, 1)


@pytest.mark.slow
def test_the_lg_days_equal_those_behind_the_figures(cli, real_data, monkeypatch):
    monkeypatch.setenv("BATLIGHT_DATA", "data")
    Path("data").mkdir()
    Path("data/lg_hg2").symlink_to(real_data / "lg_hg2")
    assert cli("data", "get", "lg_hg2_days").status == 0
    assert len(list(Path("data/lg_hg2_days").iterdir())) == 17
    assert_equal_files(Path("data/lg_hg2_days"), real_data / "lg_hg2_days")


@pytest.mark.slow
def test_tju_raw_files_train_the_template_as_they_are(real_data):
    """Three real logs, written again with the names, columns and units of the official files."""
    Path("cells").mkdir()
    cells = pd.read_csv(real_data / "tju_raw/cells.csv", index_col="original_name").cell
    for original, cell in cells.items():
        log = pd.read_parquet(real_data / f"tju_raw/{cell}.bdf.parquet")
        milliampere = 1000 * log.current_ampere
        step_mah = milliampere * log.test_time_second.diff().fillna(0) / 3600
        columns = {
            "time/s": log.test_time_second,
            "control/V/mA": milliampere.round(-1),
            "Ecell/V": log.voltage_volt,
            "<I>/mA": milliampere,
            "Q discharge/mA.h": (-step_mah).clip(lower=0).groupby(log.cycle_count).cumsum(),
            "control/mA": milliampere.round(-1),
            "cycle number": log.cycle_count.astype(float),
        }
        pd.DataFrame(columns).to_csv(f"cells/{original}.csv", index=False)
    data = {"data.files": "cells/*.csv", "data.rated_capacity_ah": 3.5}
    short = {"trainer.max_epochs": 1, "trainer.check_val_every_n_epoch": 1, "intervals.level": 0}
    run = batlight.fit("my_cells_soh_charge", data | short | {"model.embedding.d_model": 16})
    rows = run.predictions.assign(cell=lambda rows: rows.cell.map(cells))
    both = rows.merge(pd.read_parquet(real_data / "tju_raw/capacity.parquet"))
    assert len(both) == len(rows) > 0
    assert (both.target - 100 * both.capacity_ampere_hour / 3.5).abs().median() < 0.1
