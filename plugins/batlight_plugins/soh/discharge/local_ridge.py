"""SOH from a ridge regression whose weights depend on the load and the temperature."""

from collections.abc import Sequence

import torch
from torch import Tensor

from batlight.data import Batch
from batlight.errors import BatlightError, require_positive
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.nn import Head, Layout
from batlight_plugins.common.channels import REST_VOLTAGE

_MAX_CONDITIONS = 8  # operating conditions that get weights of their own
_WIDTH_LOG_CURRENT = 0.5  # two curves whose loads are this far apart share little
_WIDTH_CELSIUS = 12.0  # the same for their temperatures
_MIN_SQUARED_DISTANCE = 0.5  # between two conditions, in those widths


class LocalRidgeHead(Head):
    """log SOH, linear in the voltage's steps, its mean, its drop from rest, and other channels.

    The weights are a shared set plus one for each operating condition in the training data, blended
    by nearness. They are solved for and not trained. From a handful of cells a network learns to
    tell them apart; this cannot, and it carries a trend on beyond the SOH that it has seen.

    Args:
        penalty: On the squared weights, against the sum of squared errors of log SOH.
    """

    capabilities = frozenset({"export"})
    gives_percent = True
    reads_tokens = False
    mean: Tensor
    std: Tensor
    conditions: Tensor  # (conditions, 2); infinitely far if unused
    weights: Tensor  # (1 + conditions, features + 1)
    log_soh: Tensor

    def __init__(self, inputs: Layout, penalty: float = 0.003) -> None:
        super().__init__(inputs)
        require_positive(penalty=penalty)
        if inputs.data.per_step:
            raise BatlightError("It reads a whole curve, and cannot give an SOC at every step.")
        self.penalty, self.channels = penalty, inputs.data.channels
        for name in (VOLTAGE, CURRENT):
            inputs.data.channel_index(name)
        others = set(self.channels) - {VOLTAGE, CURRENT, SURFACE_TEMPERATURE}
        width = inputs.data.length + len(others)
        shapes = {
            "mean": (width,),
            "conditions": (_MAX_CONDITIONS, 2),
            "weights": (1 + _MAX_CONDITIONS, width + 1),
            "log_soh": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("std", torch.ones_like(self.mean))

    def _describe(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each curve's features, and its operating condition."""
        signals = dict(zip(self.channels, inputs.double().unbind(-1), strict=True))
        voltage, current = signals.pop(VOLTAGE), signals.pop(CURRENT)
        celsius = signals.pop(SURFACE_TEMPERATURE, torch.zeros_like(voltage))
        if REST_VOLTAGE in signals:
            signals[REST_VOLTAGE] = signals[REST_VOLTAGE] - voltage[:, :1]
        means = torch.stack([values.mean(1) for values in (voltage, *signals.values())], 1)
        load = current.abs().mean(1).clamp(min=1e-12).log()
        condition = torch.stack([load / _WIDTH_LOG_CURRENT, celsius[:, 0] / _WIDTH_CELSIUS], 1)
        return torch.cat([voltage.diff(dim=1), means], 1), condition

    def _design(self, features: Tensor, condition: Tensor) -> Tensor:
        ones = torch.ones_like(features[:, :1])
        scaled = (features - self.mean) / self.std / len(self.mean) ** 0.5
        nearness = (-(condition[:, None] - self.conditions).square().sum(-1)).softmax(1)
        shares, terms = torch.cat([ones, nearness], 1), torch.cat([scaled, ones], 1)
        return (shares[:, :, None] * terms[:, None]).flatten(1)

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        features, condition = self._describe(torch.cat([batch.inputs for batch in training_data]))
        targets = [batch.target for batch in training_data if batch.target is not None]
        log_soh = torch.cat(targets).double().log()
        std, mean = torch.std_mean(features, 0, correction=0)
        self.mean.copy_(mean)
        self.std.copy_(std.masked_fill(std < 1e-6, 1.0))
        self.log_soh.copy_(log_soh.mean())

        # Choose the most usual condition first, and then always the furthest from those chosen.
        chosen = [(condition - condition.median(0).values).square().sum(1).argmin()]
        while len(chosen) < _MAX_CONDITIONS:
            distances = torch.cdist(condition, condition[torch.stack(chosen)]).amin(1).square()
            if distances.max() < _MIN_SQUARED_DISTANCE:
                break
            chosen.append(distances.argmax())
        self.conditions.fill_(torch.inf)[: len(chosen)] = condition[torch.stack(chosen)]

        design = self._design(features, condition)
        gram = design.T @ design + self.penalty * torch.eye(design.shape[1])
        weights = torch.linalg.solve(gram, design.T @ (log_soh - self.log_soh))
        self.weights.copy_(weights.view_as(self.weights))

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        design = self._design(*self._describe(batch.inputs))
        return (self.log_soh + design @ self.weights.flatten()).exp()
