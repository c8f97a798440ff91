"""Small inputs that several test modules share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from batlight.data import Batch, DataSpec
from batlight.nn import Layout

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


def cell_table(time_s, voltage, current, **columns):
    names = {"test_time_second": time_s, "voltage_volt": voltage, "current_ampere": current}
    return pd.DataFrame({name: np.array(values, float) for name, values in names.items()} | columns)


def read_json(path):
    return json.loads(Path(path).read_text())


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def run_python(code, **options):
    """The output of `code` in a fresh interpreter."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
