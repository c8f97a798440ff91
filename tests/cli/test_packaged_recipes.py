import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.io

import batlight
from batlight.runs.recipes import packaged_recipes, read_mapping
from batlight_plugins.life.examples import capacities
from batlight_plugins.soh.simulated_cell import SimulatedCell
from tests.cycler_files import cycling, plain
from tests.helpers import experiment_of, read_json
from tests.kollmeyer_files import write_lg
from tests.nasa_files import made_up_tests, write_csv_layout
from tests.pylontech_files import DAYS, write_pylontech
from tests.service_logs import day

NASA_L = (5, 6, 7, 18, 31, 34, 36, 45, 46, 47, 48, 54, 55, 56)
# The suites are slow. One recipe of each kind runs them: a stream, a window and a pack.
WITH_SUITES = ("soc_lg_hg2", "soc_transformer", "li_mamba_pack_depthwise")

# Other tests fit the demos and the templates of the manual. Two sizes only repeat sambamixer_l.
COVERED_ELSEWHERE = {
    *("demo", "soc_demo", "charge_demo", "life_demo", "sambamixer_m", "sambamixer_xl"),
    *(f"my_cells_{name}" for name in ("soc", "soh", "soh_charge", "life", "pressure")),
}


def write_cell(path, rated_ah, number):
    truth = cycling([2 - 0.01 * (number + cycle) for cycle in range(3)])
    current, swelling = truth.current_ampere * rated_ah / 2, truth.soc / 100
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".csv":
        sensors = {"Current (A)": current, "Strain / 1": swelling, "pressure": swelling}
        plain(truth, **sensors).to_csv(path, index=False)
        return
    fields = {
        "Time": truth.test_time_second,
        "Voltage": truth.voltage_volt,
        "Deformation": swelling,
    }
    table = pd.DataFrame(fields).assign(Current=-current, TrueCurrent=-current)
    discharge = table[(truth.cycle_count == 1) & (truth.step_index > 2)]
    scipy.io.savemat(path, {"Meas": {name: discharge[name].to_numpy() for name in table}})


def write_ageing(root):
    """The same six cells train in every data set. Test cells have the names in the recipes."""
    sets = {"soh_charge_tju": 3.5, "soh_charge_sdu": 2.4, "soh_charge_attia": 1.1}
    sets |= {"soh_rest_tju": 3.5, "life_rwth": 1.85, "life_severson": 1.1}
    for recipe, rated_ah in sets.items():
        data = read_mapping(packaged_recipes()[recipe])["data"]["init_args"]
        (folder := root / data["dataset"]["name"]).mkdir()
        names = [*data.get("train_cells", []), *data.get("test_cells", [])]
        names += [f"NCA_{n}" for n in range(6)]
        if recipe == "soh_charge_tju":
            names += read_mapping(packaged_recipes()["tju-nca-life"])["data"]["init_args"][
                "train_cells"
            ]
        table = capacities(names, 10)
        sizes = np.where(table.cell.str.startswith("NCMNCA"), 2.5, rated_ah) / 2
        sizes = sizes * (0.8 if "sdu" in recipe else 1)
        table.assign(capacity_ampere_hour=sizes * table.capacity_ampere_hour).to_parquet(
            folder / "capacity.parquet"
        )
        pd.DataFrame({"cell": names[:1], "cycle_life": 700}).to_csv(folder / "cells.csv")
        for name in names if "severson" in recipe else names[: len(data.get("test_cells", [])) + 3]:
            log = SimulatedCell(name).log([1, 91], 240)
            log = log.assign(current_ampere=log.current_ampere * rated_ah / 2)
            log.to_parquet(folder / f"{name}.bdf.parquet")


@pytest.fixture(scope="module")
def tiny_data(tmp_path_factory):
    """Every data set, made up, and a folder `cells` for the templates."""
    root = tmp_path_factory.mktemp("data")
    write_csv_layout(root / "nasa", {f"B{n:04d}": made_up_tests(n) for n in NASA_L})
    write_lg(root / "lg_hg2")
    write_pylontech(root / "pylontech", DAYS[3:7])
    for number, profile in enumerate(["DST1", "DST2", "DriveCycle"]):
        write_cell(root / f"calce_cs2/CS2_{35 + number}.csv", 1.1, number)
        write_cell(root / f"samsung_30q_strain/cell{number}.csv", 3.0, number)
        write_cell(root / f"polisoc/NMC/{profile}.mat", 7.95, number)
        write_cell(root / f"cells/{number}.csv", 2.5, number)
    for recipe in ("lg-hg2-bms", "bms_calce_a123", "bms_plett_a123", "bms_stanford_m50t"):
        data = read_mapping(packaged_recipes()[recipe])["data"]["init_args"]
        (folder := root / data["dataset"]["name"]).mkdir()
        for number, cell in enumerate(["train", *data["val_cells"], *data["test_cells"]]):
            day(number, trips=1)[:300].to_parquet(folder / f"{cell}.parquet")
    write_ageing(root)
    return root


@pytest.mark.parametrize("name", sorted(packaged_recipes().keys() - COVERED_ELSEWHERE))
def test_every_recipe_runs_on_tiny_data(cli, tiny_data, monkeypatch, name):
    monkeypatch.setenv("BATLIGHT_DATA", str(tiny_data))
    shutil.copytree(tiny_data / "cells", "cells")
    limits = [f"--trainer.limit_{stage}_batches=1" for stage in ("train", "val", "test")]
    short = ["--trainer.max_epochs=1", "--data.batch_size=2", *limits]
    if name.startswith(("bms_", "lg-hg2-", "soc_", "li_mamba")) and name not in WITH_SUITES:
        short += ["--model.service_suite=false", "--model.stress=false"]
    if name.startswith("li_mamba_pack"):
        short.append("--data.temperatures=[25]")
    if name.startswith("sambamixer"):  # or saving takes long; the sizes are tested below
        short.append("--model.encoder.n_layers=1")
    if "life" in name or "charge" in name or "tju" in name:
        short.append("--intervals.level=0")
    if name == "lg-hg2-soc":  # the made-up files have other temperatures
        short.append("--intervals.refits=2")
    result = cli("fit", "--config", f"recipes/{name}.yaml", *short, "--run_dir=run")
    assert result.status == 0, result.err
    metrics = read_json("run/metrics.json")
    assert metrics["test"]["mae"] > 0
    network = batlight.load("run").network
    assert len(metrics["baselines"]) >= 2
    assert {"ekf_2rc", "ridge", "extra_trees"} & metrics["baselines"].keys()
    assert network.parameter_count == read_json("run/provenance.json")["parameters"]


@pytest.mark.parametrize(("size", "millions"), [("s", 4.7), ("m", 15.2), ("l", 48.7), ("xl", 85.6)])
def test_parameter_counts_are_those_of_the_paper(size, millions):
    network = experiment_of([f"--config=sambamixer_{size}"]).model.network
    assert network.parameter_count == pytest.approx(1e6 * millions, rel=0.03)
