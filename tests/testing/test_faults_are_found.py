import pytest
import torch
from torch import nn

from batlight import BatlightError
from batlight.data import Sampler, Target
from batlight.nn import Encoder, Loss
from batlight.testing import check_component
from batlight.training import Task
from batlight_plugins.soh.discharge.sampler import DischargeSampler
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from batlight_plugins.soh.discharge.task import SohTask
from tests.helpers import spec


class Faulty(Encoder):
    def __init__(self, inputs, fault=None, declares=("causal", "streaming")):
        super().__init__(inputs)
        self.fault, self.capabilities, self.level = fault, frozenset(declares), 0.0
        self.layer = nn.Linear(inputs.width, inputs.width)

    def calibrate(self, training_data):
        self.level = 0.3 * (self.fault == "forgets")

    def forward(self, tokens):
        faults = {
            "short": lambda: tokens[:, 1:],
            "detached": tokens.detach,
            "mixes": lambda: tokens - tokens.mean(0),
            "peeks": lambda: tokens.roll(-1, 1),
            "remembers": lambda: tokens.cumsum(1) / 10,
        }
        return self.layer(faults.get(self.fault, lambda: tokens)()) + self.level


def failed(component, **options):
    with pytest.raises(AssertionError) as error:
        check_component(component, **options)
    return {line.partition(":")[0].rpartition("-")[2] for line in str(error.value).splitlines()}


@pytest.mark.parametrize(
    ("fault", "declares", "check"),
    [
        ("short", [], "shapes"),
        ("detached", [], "gradients"),
        ("mixes", [], "batch_independence"),
        ("peeks", ["causal"], "causality"),
        ("remembers", ["causal", "streaming"], "step_against_forward"),
        ("forgets", [], "save_and_load"),
    ],
)
def test_each_fault_fails_its_check_and_no_other(fault, declares, check):
    assert failed(Faulty, fault=fault, declares=declares) == {check}


def test_only_what_is_declared_is_checked():
    assert "Faulty-soc-causality" in check_component(Faulty)
    assert "Faulty-soc-causality" not in check_component(Faulty, fault="peeks", declares=[])


def test_losses_and_datamodules():
    class Summed(Loss):
        def forward(self, prediction, target):
            return -(prediction - target).abs().sum()

    class Skipping(SimulatedAgeing):
        def evaluation_dataloader(self, split):
            return list(super().evaluation_dataloader(split))[1:]

    assert failed(Summed) == {"descends", "averages"}
    assert failed(Skipping, train_cells=["a"], batch_size=2) == {"each_row_once"}
    with pytest.raises(BatlightError, match="no class of a slot"):
        check_component(torch.nn.Linear)


def test_samplers_targets_and_tasks():
    class Peeking(DischargeSampler):
        def find(self, table):
            try:
                return super().find(
                    table.assign(voltage_volt=table.filter(regex="volt|soh").sum(axis=1))
                )
            except BatlightError:
                return [], []

    class Unkeyed(DischargeSampler):
        def made_up_batch(self, ranges):
            return Sampler.made_up_batch(self, ranges)

    class Cocksure(Target):
        name = "so sure"

        def bounds(self, intervals, estimates, *since_start):
            return estimates - 0.1, estimates + 0.1

    class Flattering(SohTask):
        def score(self, rows, column):
            return {"mae": 0.0}

    assert failed(Peeking, spec=spec()) == {"reads_only_channels", "refuses_clearly"}
    assert failed(Unkeyed, spec=spec()) == {"samples"}
    assert failed(Cocksure) == {"columns", "intervals_hold"}
    assert failed(Flattering) == failed(Task) == {"evaluates"}
