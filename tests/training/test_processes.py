"""Several processes must give what one gives."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy

from batlight.runs.checkpoint import Checkpoint
from batlight.runs.folder import RunFolder
from tests.helpers import TINY, TINY_SOC, experiment_of, read_json
from tests.processes import Worker, free_port, torchrun

pytestmark = pytest.mark.slow

COUNTING = """
import os
from batlight_plugins.datamodules.simulated_ageing import SimulatedAgeing

class Counting(SimulatedAgeing):
    def prepare_data(self):
        with open("prepared.txt", "a") as file:
            print(os.environ.get("RANK"), file=file)
"""
# 33 training curves leave a last batch of one. 3 curves validate, and 39 test in 5 batches.
ODD = [*TINY, "--data.train_cells=[a,b,c]", "--data.test_cells=[x,y,z]", "--data.cycles=13"]
ODD += ["--data.val_fraction=0.15"]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


def two_nodes(*arguments):
    Path("command.py").write_text("from batlight.cli.main import main\nassert main() == 0")
    job = ["--nnodes=2", "--nproc-per-node=1", "--master-addr=127.0.0.1"]
    job += [f"--master-port={free_port()}", "command.py", *arguments, "--trainer.num_nodes=2"]
    return [Worker(f"--node-rank={node}", *job, program=torchrun, **LOOPBACK) for node in (0, 1)]


def assert_same_run(shared, alone):
    assert read_json(shared / "provenance.json")["processes"] == 2
    ours, theirs = (read_json(folder / "metrics.json") for folder in (shared, alone))
    for split in ("test", "val"):
        assert ours[split] == pytest.approx(theirs[split], rel=1e-4)
    tables = (pd.read_parquet(folder / "predictions.parquet") for folder in (shared, alone))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)
    weights = (Checkpoint.read(folder).weights for folder in (shared, alone))
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)


def test_two_nodes_fit_as_one_process_does(cli, install):
    assert cli("fit", *ODD, "--run_dir=alone").status == 0
    samples = read_json("alone/provenance.json")["data"]["samples"]
    assert [sum(samples[split].values()) for split in ("train", "test")] == [33, 39]

    install("counting", "[batlight.datamodules]\ncounting = counting:Counting", COUNTING)
    leader, other = (node.finish() for node in two_nodes("fit", *ODD, "--data=counting"))
    (shared,) = Path("runs").iterdir()
    assert_same_run(shared, Path("alone"))
    assert Path("prepared.txt").read_text() == "0\n"
    assert [path.name for path in shared.glob("logs/*")] == ["version_0"]
    assert "Test errors" in leader
    assert "Run folder" not in other


def test_two_devices_fit_windows_of_unequal_length_as_one_does(cli):
    flags = [*TINY_SOC, "--data.batch_size=7", "--data.temperatures=[25]", "--model.stress=false"]
    flags.append("--model.baselines=[coulomb_counting]")
    assert cli("fit", *flags, "--run_dir=alone").status == 0
    shared = ["fit", *flags, "--trainer.devices=2", "--run_dir=shared"]
    Worker(*shared, **LOOPBACK).finish()  # Lightning starts the other with a fresh interpreter
    assert_same_run(Path("shared"), Path("alone"))
    output = Worker(*shared, **LOOPBACK).finish(status=2)
    assert "shared already exists" in output
    assert "Traceback" not in output


def test_one_device_by_flag_needs_no_ddp():
    trainer = experiment_of([*TINY, "--trainer.devices=1"]).make_trainer(RunFolder(Path()))
    assert isinstance(trainer.strategy, SingleDeviceStrategy)


def test_a_strategy_with_options_serves_each_trainer_of_a_run():
    flags = ["--trainer.strategy=DDPStrategy", "--trainer.strategy.process_group_backend=gloo"]
    experiment = experiment_of([*TINY, "--trainer.devices=2", *flags])
    trainers = [experiment.make_trainer(RunFolder(Path())) for _ in range(2)]
    assert [trainer.strategy.process_group_backend for trainer in trainers] == ["gloo", "gloo"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([*TINY, "--trainer.strategy=ddp_spawn"], "must be auto or ddp"),
        (["--config=soc_ekf"], "learns nothing"),
    ],
)
def test_what_cannot_be_shared_is_refused(cli, flags, message):
    assert message in cli("fit", *flags, "--trainer.devices=2").err
