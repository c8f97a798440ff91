import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from lightning.pytorch import Callback

import batlight
from batlight.io import cell_voltage
from batlight.runs.recipes import packaged_recipes, read_mapping
from batlight_plugins.life.examples import capacities
from batlight_plugins.soh.simulated_cell import SimulatedCell
from tests.cycler_files import cycling, plain
from tests.helpers import experiment_of, read_json
from tests.kollmeyer_files import write_lg
from tests.nasa_files import made_up_tests, write_csv_layout
from tests.pylontech_files import DAYS, write_pylontech
from tests.service_logs import day

pytestmark = pytest.mark.slow

NASA_L = (5, 6, 7, 18, 31, 34, 36, 45, 46, 47, 48, 54, 55, 56)
TRAIN_CELLS = [f"NCA_{n}" for n in range(6)]
# The suites are slow. One of each kind runs them: a stream, a window, a pack, a further sensor.
WITH_SUITES = ("soc_lg_hg2", "soc_transformer", "li_mamba_pack_depthwise", "mamba_pg")

# Other tests fit the demos and the templates of the manual. Two sizes only repeat sambamixer_l.
COVERED_ELSEWHERE = {
    *("demo", "soc_demo", "charge_demo", "life_demo", "sambamixer_m", "sambamixer_xl"),
    "my_field_soc",
    *(f"my_cells_{name}" for name in ("soc", "soh", "soh_charge", "life", "pressure")),
    "my_slow_test_soc",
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
        names += TRAIN_CELLS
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


def write_car(folder):
    log = pd.concat([day(n) for n in range(3)], ignore_index=True)[::4]
    volts = log.voltage_volt.to_numpy()[:, None] + np.linspace(-0.01, 0.01, 88)
    cells = pd.DataFrame(volts, log.index, [cell_voltage(n) for n in range(1, 89)])
    car = {"test_time_second": 30.0 * np.arange(len(log)), "voltage_volt": cells.sum(axis=1)}
    car |= {"current_ampere": 40 * log.current_ampere, "bms_soc_percent": log.soc_percent}
    folder.mkdir()
    cells.assign(**car, max_temperature_celsius=25.0).to_parquet(folder / "car3.parquet")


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
    write_car(root / "ev_faults")
    return root


class Watch(Callback):
    """Keeps what the one training step did to the error, and the batch that was tested."""

    def on_train_batch_start(self, trainer, task, batch, number):
        self.before = {k: v.detach().clone() for k, v in task.network.named_parameters()}
        self.hook = task.loss.register_forward_hook(self.note_gradient)
        self.network, self.gradient = task.network, dict.fromkeys(self.before, 0)

    def note_gradient(self, loss, arguments, value):
        """Of the absolute or squared error. It does not use the value of the loss."""
        estimate, target = arguments
        if estimate.requires_grad:
            weights = {k: v for k, v in self.network.named_parameters() if v.requires_grad}
            power = 2 if type(loss).__name__.startswith("Mse") else 1
            error = (estimate - target).abs().pow(power).sum()
            slopes = torch.autograd.grad(error, weights, retain_graph=True, materialize_grads=True)
            self.gradient |= {name: self.gradient[name] + slopes[name] for name in slopes}

    def on_train_batch_end(self, *_):
        self.hook.remove()

    def on_test_batch_end(self, trainer, task, estimates, batch, number):
        self.batch, self.estimates = batch, estimates

    def descent(self, network):
        """1 if each weight of this network has moved so that the error falls; 0 if by chance."""
        weights = network.named_parameters()
        changes = [
            self.gradient[name] * (now.detach() - self.before[name]) for name, now in weights
        ]
        changes = torch.cat([change.flatten() for change in changes])
        return float(-changes.sum() / changes.abs().sum())


def one_step(name):
    short = {f"trainer.limit_{stage}_batches": 1 for stage in ("train", "val", "test")}
    short |= {"trainer.max_epochs": 1, "data.batch_size": 2}
    if "life" in name:  # it forecasts all the test cells anyway
        short |= {"data.batch_size": 64, "trainer.limit_test_batches": 1.0}
        short["data.train_cells"] = TRAIN_CELLS
    if re.search("bms|soc_|lg-hg2|li_mamba|mamba_pg", name) and name not in WITH_SUITES:
        short |= {"model.service_suite": False, "model.stress": False}
    if name.startswith("li_mamba_pack"):
        short |= {"data.temperatures": [25], "data.train_profiles": ["highway", "aggressive"]}
        short |= {"data.val_profiles": ["highway+aggressive"], "data.test_profiles": ["urban"]}
    if name.startswith("sambamixer"):  # or saving takes long; the sizes are tested below
        short["model.encoder.n_layers"] = 1
        short["trainer.precision"] = "32-true"  # as a loaded model has it, on any processor
    if re.search("life|charge|tju|^bms_", name):  # the templates' tests calibrate these kinds
        short["intervals.level"] = 0
    if name == "li_mamba_nasa":  # the made-up discharges have a sample every three minutes
        short |= {"data.max_gap_s": 300, "data.period_s": 100}
    if name == "lg-hg2-soc":  # the made-up files have other temperatures
        short["intervals.refits"] = 2
    return short


@pytest.mark.parametrize("name", sorted(packaged_recipes().keys() - COVERED_ELSEWHERE))
def test_every_recipe_learns_and_saves_the_model_that_it_scored(tiny_data, monkeypatch, name):
    monkeypatch.setenv("BATLIGHT_DATA", str(tiny_data))
    shutil.copytree(tiny_data / "cells", "cells")
    watch = Watch()
    run = batlight.fit(f"recipes/{name}.yaml", one_step(name), callbacks=[watch])
    network, rows, metrics = batlight.load(run).network, run.predictions, run.metrics
    with torch.no_grad():
        estimates = network(watch.batch)
        of_other_inputs = network(replace(watch.batch, inputs=0.9 * watch.batch.inputs))
    torch.testing.assert_close(estimates, watch.estimates)
    assert (of_other_inputs - estimates).abs().max() > 0.01
    mae = (rows.prediction - rows.target).abs().mean()
    assert metrics["test"]["mae"] == pytest.approx(mae)
    if network.learns:
        assert watch.descent(network) > 0.4
        assert rows.prediction.iloc[0] == pytest.approx(float(estimates.flatten()[0]), abs=1e-3)
    else:  # its head is fitted already, so it must beat any constant
        assert mae < (rows.target - rows.target.median()).abs().mean()
    assert len(metrics["baselines"]) >= 2
    assert {"ekf_2rc", "ridge", "extra_trees"} & metrics["baselines"].keys()
    assert network.parameter_count == read_json(run.path / "provenance.json")["parameters"]


@pytest.mark.parametrize(("size", "millions"), [("s", 4.7), ("m", 15.2), ("l", 48.7), ("xl", 85.6)])
def test_parameter_counts_are_those_of_the_paper(size, millions):
    network = experiment_of([f"--config=sambamixer_{size}"]).model.network
    assert network.parameter_count == pytest.approx(1e6 * millions, rel=0.03)
