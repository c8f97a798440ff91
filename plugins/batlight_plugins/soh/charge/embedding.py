"""A piece of a charge, and the rest after it, as features that ageing moves."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from batlight.data import Batch, DataSpec
from batlight.errors import BatlightError, require_positive
from batlight.nn import Embedding, Layout
from batlight_plugins.soh.charge.sampler import pieces

_KNOTS = 24  # fixed voltages that code the two ends of a piece
_SLOPE_VOLT_PER_PERCENT = 0.004  # steeper slopes count by their logarithm
_RELAXATION_VOLT = 0.01  # and so do larger drops in a rest
_MIN_SPREAD = 0.02  # keeps the noise small in a feature that hardly varies
_MIN_SPREAD_CELSIUS = 2.0  # the same for the temperature
_MAX_SCALED = 12.0  # standard deviations


def require_pieces(spec: DataSpec) -> None:
    if pieces.CHARGED not in spec.channels:
        raise BatlightError("It reads pieces of charges, which this data lacks.")


def has_parts(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each sample has a piece, and a rest. Both are (batch, 1)."""
    return inputs[:, -1:, pieces.AT_CHARGED] > 0, inputs[:, -1:, pieces.AT_RESTED] > 0


def piece_features(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The features of each part, (batch, 3, parts), and of the whole piece, (batch, 2)."""
    percent = inputs[:, -1:, pieces.AT_CHARGED].clamp(min=1)
    mean, rises = _level_and_shape(inputs[..., pieces.AT_VOLT])
    shape = _asinh(rises / (_SLOPE_VOLT_PER_PERCENT * percent[..., None]))
    current = inputs[..., pieces.AT_AMPERE].clamp(min=1e-9).log()
    return torch.cat([shape, current[:, None]], 1), torch.cat([10 * mean, percent.log()], 1)


def rest_features(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The features of each part, (batch, 2, parts), and of the whole rest, (batch, 2)."""
    seconds = inputs[:, -1:, pieces.AT_RESTED].clamp(min=1)
    mean, drops = _level_and_shape(inputs[..., pieces.AT_RELAXATION])
    return _asinh(drops / _RELAXATION_VOLT), torch.cat([100 * mean, seconds.log()], 1)


def _asinh(values: Tensor) -> Tensor:
    """`torch.asinh` is several times slower on a CPU."""
    size = (values.abs() + (values.square() + 1).sqrt()).log()
    return torch.where(values < 0, -size, size)


def _level_and_shape(volt: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and each part's distance from it and slope. The first slope repeats the second."""
    mean = volt.mean(1, keepdim=True)
    steps = volt[:, 1:] - volt[:, :-1]
    steps = torch.cat([steps[:, :1], steps], 1)
    return mean, torch.stack([volt - mean, steps * volt.shape[1]], 1)


class PieceEmbedding(Embedding):
    """Slopes of the voltage over the charge, the current, and where the piece begins and ends.

    The two ends are coded by their nearness to fixed voltages, because the peaks of the incremental
    capacity curve lie at fixed voltages.

    Args:
        d_model: The width of the tokens.
        per_part: A token for each part, for an encoder of sequences. By default one for all.
    """

    capabilities = frozenset({"export"})
    knots: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, inputs: Layout, d_model: int = 96, per_part: bool = False) -> None:
        super().__init__(inputs)
        require_positive(d_model=d_model)
        require_pieces(inputs.data)
        self.per_part, parts = per_part, inputs.length
        self._piece_width, self._rest_width = 3 * parts + 2 + 2 * _KNOTS, 2 * parts + 2
        count = self._piece_width + self._rest_width + 1
        self.register_buffer("knots", torch.linspace(3.0, 4.2, _KNOTS))
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("std", torch.ones(count))
        self.projection = nn.Linear(count + 2, d_model)
        if per_part:
            self.part_projection = nn.Linear(5, d_model)
            self.places = nn.Parameter(0.1 * torch.randn(parts, d_model))
        self.outputs = replace(inputs, length=parts if per_part else 1, width=d_model)

    def _features(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and whether each is present."""
        volt, spacing = inputs[..., pieces.AT_VOLT], self.knots[1] - self.knots[0]
        ends = torch.cat([volt[:, :1], volt[:, -1:]], 1)[..., None]
        nearness = torch.exp(((ends - self.knots) / spacing).square().clamp(max=50) / -2)
        groups = [*piece_features(inputs), nearness, *rest_features(inputs)]
        groups.append(inputs[..., pieces.AT_CELSIUS].mean(1, keepdim=True))
        piece, rest = (flag.to(inputs.dtype) for flag in has_parts(inputs))
        present = [piece.expand(-1, self._piece_width), rest.expand(-1, self._rest_width)]
        present.append(piece * 0 + 1)  # the temperature is always present
        return torch.cat([group.flatten(1) for group in groups], 1), torch.cat(present, 1)

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        inputs = torch.cat([batch.inputs for batch in training_data])
        if len(volt := inputs[has_parts(inputs)[0][:, 0], :, pieces.AT_VOLT]):
            low, high = volt.quantile(torch.tensor([0.002, 0.998])).tolist()
            self.knots.copy_(torch.linspace(low, max(high, 1.01 * low), _KNOTS))
        features, present = (values.double() for values in self._features(inputs))
        weights = present / present.sum(0).clamp(min=1)
        self.mean.copy_((weights * features).sum(0))
        self.std.copy_((weights * (features - self.mean).square()).sum(0).sqrt().clamp(_MIN_SPREAD))
        self.std[-1].clamp_(_MIN_SPREAD_CELSIUS)

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        features, present = self._features(batch.inputs)
        features = present * ((features - self.mean) / self.std).clamp(-_MAX_SCALED, _MAX_SCALED)
        flags = present[:, self._piece_width - 1 : self._piece_width + 1]
        token = self.projection(torch.cat([features, flags], 1))[:, None]
        if not self.per_part:
            return token
        parts, first = self.inputs.length, self._piece_width
        own = torch.cat([features[:, : 3 * parts], features[:, first : first + 2 * parts]], 1)
        return token + self.part_projection(own.unflatten(1, (5, parts)).mT) + self.places
