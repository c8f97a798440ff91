"""Micro-batches, and the time that is left."""

import itertools
from types import SimpleNamespace

import pytest
import torch

import batlight
from batlight.training import time_left
from tests.helpers import TINY, TINY_SOC

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "flags",
    [
        [*TINY, "--data.batch_size=7", "--trainer.accumulate_grad_batches=2"],
        [*TINY_SOC, "--data.batch_size=7", "--data.random_starts=true"],  # of unequal lengths
    ],
)
def test_micro_batches_train_the_same_weights(cli, flags):
    steps = [
        "--model.optimizer=torch.optim.SGD",
        "--model.optimizer.lr=1e-3",
        "--intervals.level=0",
    ]
    steps += ["--trainer.max_epochs=1", "--trainer.limit_test_batches=0"]
    runs = {"whole": [], "parts": ["--model.micro_batch_size=3"]}
    runs["untrained"] = ["--model.optimizer.lr=0"]
    for name, more in runs.items():
        result = cli("fit", *flags, *steps, *more, f"--run_dir={name}")
        assert result.status == 0, result.err
    whole, parts, untrained = (
        torch.nn.utils.parameters_to_vector(batlight.load(name).network.parameters())
        for name in runs
    )
    assert (parts - whole).norm() < 1e-3 * (whole - untrained).norm()


def test_a_long_fit_tells_its_time_and_how_to_stop_and_resume(cli, monkeypatch):
    """On a clock by which each step takes ten minutes."""
    clock = itertools.count(step=600)
    monkeypatch.setattr(time_left, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    flags = ["--trainer.max_epochs=4", "--trainer.limit_train_batches=2", "--smaller_recipe=demo"]
    out = cli("fit", *TINY, *flags, "--run_dir=run").out
    assert out.index("Time left   about 1 h 10 min") < out.index("epoch 1/4")
    assert out.index("left 1 h 00 min") < out.index("left 20 min")
    assert "batlight fit --config demo" in out
    resume = out.split("To resume")[1].splitlines()[0].split()[1:]
    assert "epoch 5/5" in cli(*resume, "--trainer.max_epochs=5").out
