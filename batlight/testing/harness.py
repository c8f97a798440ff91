"""A slot in the simplest network that can hold it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from batlight import registry
from batlight.data import Batch, DataModule
from batlight.nn import Embedding, Encoder, FusedNetwork, Head, Layout, Model, Network
from batlight.nn.slots import Capability, Slot
from batlight.training import DirectTask

_WIDTH = 16
_ALL: frozenset[Capability] = frozenset({"causal", "streaming", "export"})


class PlainEmbedding(Embedding):
    capabilities = _ALL

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.projection = nn.Linear(inputs.width, _WIDTH)
        self.outputs = replace(inputs, width=_WIDTH)

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        return self.projection(scaled)


class PlainEncoder(Encoder):
    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.capabilities = _ALL if inputs.cls_index is None else frozenset()

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens


class PlainHead(Head):
    capabilities = _ALL

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.output = nn.Linear(inputs.width, 1)

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        estimates = self.output(tokens)[..., 0].tanh()  # tanh keeps it from being clipped
        return estimates if self.inputs.data.per_step else estimates.mean(1)


STAND_INS: Any = {"embedding": PlainEmbedding, "encoder": PlainEncoder, "head": PlainHead}


@cache
def example_data(task: Any) -> dict[str, DataModule]:
    """The example data of the task, loaded."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return {name: loaded(data) for name, data in task.example_data().items()}


def data_for(slot: type, general: bool = True) -> dict[str, DataModule]:
    """Example data of the built-in tasks and the slot's package, by `Task.checks_every_slot`."""
    packages = ("batlight_plugins", slot.__module__.partition(".")[0])
    near = (p for p in registry.plugins("tasks") if re.split("[.:]", p.target)[0] in packages)
    tasks: list[Any] = [plugin.load() for plugin in near]
    trained = (task for task in tasks if not issubclass(task, DirectTask))
    chosen = (task for task in trained if task.checks_every_slot == general)
    return {name: data for task in chosen for name, data in example_data(task).items()}


def loaded(data: DataModule) -> DataModule:
    data.prepare_data()
    data.setup("fit")
    return data


@dataclass(frozen=True)
class Harness:
    model: Model
    key: str
    data: DataModule

    @classmethod
    def build(cls, key: str, factory: Callable[[Layout], Any], data: DataModule) -> "Harness":
        if key == "fusion":
            return cls(FusedNetwork(data.spec, dict.fromkeys("ab", STAND_INS), factory), key, data)
        return cls(Network(data.spec, **STAND_INS | {key: factory}), key, data)

    @property
    def slot(self) -> Slot:
        return self.model.slots[self.key]

    def prepare(self) -> None:
        """Calibrate, and move the weights: at zero, as some start, they would hide a fault."""
        self.model.calibrate(self.data.calibration_batches())
        with torch.no_grad():
            for parameter in self.model.parameters():
                parameter.add_(0.05 * torch.randn_like(parameter))
        self.model.fit_fusion(self.data.evaluation_dataloader("val"))
        self.model.eval()

    def batch(self) -> Batch:
        return next(iter(self.data.train_dataloader()))
