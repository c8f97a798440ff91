"""Small inputs that several test modules share."""

import json
import re
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from batlight import registry
from batlight.config.settings import from_flags
from batlight.data import INITIAL_SOC, Batch, DataSpec
from batlight.nn import Layout, Network
from batlight.training.experiment import Experiment

REPOSITORY = Path(__file__).parents[1]

TINY = [
    "--config=demo",
    "--data.train_cells=[a,b]",
    "--data.test_cells=[x,y]",
    "--data.cycles=12",
    "--data.length=16",
    "--data.batch_size=8",
    "--model.embedding.d_model=8",
    "--trainer.max_epochs=2",
]

TINY_SOC = [
    "--config=soc_demo",
    "--data.temperatures=[10,25]",
    "--data.train_profiles=[highway+urban,aggressive+urban]",
    "--data.val_profiles=[aggressive+highway]",
    "--data.test_profiles=[urban,aggressive]",
    "--data.length=32",
    "--data.stride=256",
    "--model.encoder.hidden_size=8",
    "--model.service_suite=false",
    "--trainer.max_epochs=2",
]
# For the SOC template. Other tests score its baselines and suites.
MODEL_ALONE = {"model.baselines": [], "model.service_suite": False, "model.stress": False}
SENSORS = ("voltage_volt", "current_ampere", "surface_temperature_celsius")


def experiment_of(flags):
    return Experiment(from_flags(flags))


def spec(channels=("voltage_volt", "discharged_ah"), length=5):
    return DataSpec(
        preprocessing="discharges", channels=channels, length=length, rated_capacity_ah=2.0
    )


def layout(width=2, length=5):
    return Layout(data=spec(length=length), length=length, width=width)


def random_batch(size=3, length=5, channels=2):
    return Batch(
        inputs=torch.randn(size, length, channels),
        time_s=100 * torch.rand(size, length).cumsum(1),
        context={"hours_since_previous": 10 * torch.rand(size)},
        target=80 + torch.randn(size),
    )


def soc_spec(period_s=1.0, channels=SENSORS):
    return DataSpec(
        preprocessing="steps",
        channels=channels,
        length=16,
        rated_capacity_ah=3.0,
        period_s=period_s,
        max_gap_s=60.0,
    )


def soc_layout(width=2, period_s=1.0):
    return Layout(data=soc_spec(period_s), length=16, width=width)


def soc_batch(size=2, length=40, initial_soc=float("nan")):
    mean, spread = torch.tensor([3.7, -1.0, 25.0]), torch.tensor([0.2, 2.0, 1.0])
    return Batch(
        inputs=mean + spread * torch.randn(size, length, 3),
        time_s=torch.arange(float(length)).expand(size, -1),
        context={INITIAL_SOC: torch.full((size,), initial_soc)},
    )


def soc_network(encoder="lstm", head="observer", period_s=1.0):
    """Small and untrained."""
    embedding = partial(registry.resolve("embeddings", "linear"), d_model=8)
    slots = registry.resolve("encoders", encoder), registry.resolve("heads", head)
    return Network(soc_spec(period_s), embedding, *slots).eval()


def cell_table(time_s, voltage, current, **columns):
    names = {"test_time_second": time_s, "voltage_volt": voltage, "current_ampere": current}
    return pd.DataFrame({name: np.array(values, float) for name, values in names.items()} | columns)


def read_json(path):
    return json.loads(Path(path).read_text())


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def code_blocks(page, language):
    text = (REPOSITORY / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_commands(cli, lines, *short):
    """Those of batlight. `short` is added to any that trains."""
    commands = [
        words[1:] for line in lines if (words := shlex.split(line, True))[:1] == ["batlight"]
    ]
    assert commands
    for arguments in commands:
        result = cli(*arguments, *short * (arguments[0] in ("demo", "fit", "compare", "tune")))
        assert result.status == 0, (arguments, result.err)


def holds_all_of(state, earlier):
    """Whether a stream's state has all values of one of an earlier version. It may have more."""
    kept = state | {
        "version": earlier["version"],
        **{part: state[part][: len(earlier[part])] for part in ("resampler", "network")},
    }
    kept["extras"] = {name: value for name, value in state["extras"].items() if name != "status"}
    return earlier.items() <= kept.items()
