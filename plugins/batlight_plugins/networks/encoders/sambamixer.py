"""The backbone of Olalde-Verano et al., "SambaMixer: State of Health Prediction of Li-ion
Batteries using Mamba State Space Models"."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from batlight.errors import require_fraction, require_positive
from batlight.nn import BidirectionalMamba, Encoder, Layout, Mamba, PreNormResidual


class ChannelMixer(nn.Module):
    """Runs `mixer` along the channels, whose features are then the tokens."""

    def __init__(self, mixer: nn.Module) -> None:
        super().__init__()
        self.mixer = mixer

    def forward(self, tokens: Tensor) -> Tensor:
        return self.mixer(tokens.mT.contiguous()).mT.contiguous()


class SambaMixerEncoder(Encoder):
    """Blocks of a causal Mamba along time and a bidirectional Mamba along the channels.

    Each mixer reads a learned average of the embedding and of all earlier mixers' outputs. The
    channel mixer's projections span all tokens, so the encoder is not causal.

    Args:
        n_layers: The number of blocks, each of two mixers.
        d_state: The state size per channel.
        d_conv: The taps of the causal convolutions.
        expand: The inner width of a mixer, in multiples of its own.
        drop_path: The chance to skip a mixer of the last block; it rises from 0 at the first.
    """

    capabilities = frozenset({"export"})

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 8,
        d_state: int = 16,
        d_conv: int = 4,
        expand: int = 2,
        drop_path: float = 0.2,
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers)
        require_fraction(drop_path=drop_path)
        width, length = inputs.width, inputs.length
        self.mixers = nn.ModuleList()
        for rate in torch.linspace(0, drop_path, n_layers).tolist():
            along_time = Mamba(width, d_state, d_conv, expand)
            along_channels = BidirectionalMamba(length, d_state, d_conv, expand)
            self.mixers.append(PreNormResidual(width, along_time, rate))
            self.mixers.append(ChannelMixer(PreNormResidual(length, along_channels, rate)))
        self.averages = nn.ModuleList(WeightedAverage(n + 1) for n in range(len(self.mixers)))
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor) -> Tensor:
        outputs = OutputStack(self.averages)
        for mixer in self.mixers:
            tokens = mixer(outputs.append_and_average(tokens))
        return self.norm(tokens)


class WeightedAverage(nn.Module):
    """The weights of a learned average of `count` outputs, which starts as their mean."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(count))

    def forward(self) -> Tensor:
        return self.logits.softmax(0)


class OutputStack:
    """The outputs so far, as the rows of one tensor. The n-th of `averages` weighs n of them.

    All averages must be used before the backward pass, because the rows begin unset.
    """

    def __init__(self, averages: Iterable[nn.Module]) -> None:
        weights = [average() for average in averages]
        self._weights = torch.stack([F.pad(own, (0, len(weights) - len(own))) for own in weights])
        self._count = 0
        self._rows: Tensor | None = None

    def append_and_average(self, newest: Tensor) -> Tensor:
        row = newest.to(self._weights.dtype).reshape(1, -1, newest.shape[-1])
        number = self._count
        self._count += 1
        if torch.compiler.is_compiling():
            self._rows = row if self._rows is None else torch.cat([self._rows, row])
            weights = self._weights[number, : number + 1, None, None]
            return (weights * self._rows).sum(0).view_as(newest)
        self._rows, average = _AppendAndAverage.apply(self._rows, row, self._weights, number)
        return average.view_as(newest)


class _AppendAndAverage(torch.autograd.Function):
    """Computes `cat` and a product without copying the rows.

    The averages hand one tensor of outputs forward. In the place of its gradient, they hand back
    one tensor of their own gradients. The first average finds the gradient of all weights from it.
    """

    @staticmethod
    def forward(
        ctx: Any, earlier: Tensor | None, row: Tensor, weights: Tensor, number: int
    ) -> tuple[Tensor, Tensor]:
        # `data`, or autograd would take a later row for a change of the earlier ones.
        rows = row.new_empty(len(weights), *row.shape[1:]) if earlier is None else earlier.data
        rows[number : number + 1] = row
        ctx.save_for_backward(rows, weights)
        ctx.number = number
        ctx.set_materialize_grads(False)
        return rows, _weighted_sum(weights[number, : number + 1], rows[: number + 1])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, later: Tensor | None, grad_own: Tensor) -> tuple[Tensor | None, ...]:
        (rows, weights), number = ctx.saved_tensors, ctx.number
        grad_averages = torch.empty_like(rows) if later is None else later
        grad_averages[number] = grad_own
        grad_row = _weighted_sum(weights[number:, number], grad_averages[number:])[None]
        if number:
            return grad_averages, grad_row, None, None
        with torch.autocast(rows.device.type, enabled=False):
            return None, grad_row, (grad_averages.flatten(1) @ rows.flatten(1).T).tril(), None


def _weighted_sum(weights: Tensor, rows: Tensor) -> Tensor:
    """Sum rows (count, tokens, width). A bag for each token takes half the time of a product."""
    count, tokens, _ = rows.shape
    bags = torch.arange(count * tokens, device=rows.device).view(count, tokens).T
    return F.embedding_bag(
        bags, rows.flatten(0, 1), mode="sum", per_sample_weights=weights.expand(tokens, count)
    )
