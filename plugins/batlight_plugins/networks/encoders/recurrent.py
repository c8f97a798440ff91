"""LSTM and GRU encoders, and the base of the encoders that are a stack of recurrent blocks."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Layout, RecurrentEncoder, Stack, State


class StackEncoder(RecurrentEncoder):
    capabilities = frozenset({"causal", "streaming", "export"})
    blocks: Stack

    def initial_state(self, batch_size: int) -> State:
        return self.blocks.initial_state(batch_size)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        return self.blocks.advance(tokens, state)


class Lstm(nn.LSTM):
    """Casts its input under autocast: torch's LSTM would fail on a CPU without bfloat16."""

    def forward(self, input: Any, hx: Any = None) -> Any:
        if input.is_cpu and torch.is_autocast_enabled("cpu"):
            input = input.to(torch.get_autocast_dtype("cpu"))
        return super().forward(input, hx)


class _StackedLayers(RecurrentEncoder):
    """Stacked recurrent layers.

    Args:
        hidden_size: The width of each layer, and of the output. By default that of the input.
        n_layers: The number of layers.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    layers: type[nn.LSTM | nn.GRU]

    def __init__(self, inputs: Layout, hidden_size: int | None = None, n_layers: int = 2) -> None:
        super().__init__(inputs)
        width = inputs.width if hidden_size is None else hidden_size
        require_positive(hidden_size=width, n_layers=n_layers)
        layers = self.layers(inputs.width, width, n_layers, batch_first=True)
        self.add_module(self.layers.__name__.lower(), layers)
        self.outputs = replace(inputs, width=width)


class LstmEncoder(_StackedLayers):
    layers = Lstm
    lstm: nn.LSTM

    def initial_state(self, batch_size: int) -> State:
        """The state holds the output and the memory cell of each layer."""
        zeros, width = next(self.parameters()).new_zeros, self.outputs.width
        layers = range(self.lstm.num_layers)
        return tuple((zeros(batch_size, width), zeros(batch_size, width)) for _ in layers)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        hidden, cell = map(torch.stack, zip(*state, strict=True))
        tokens, (hidden, cell) = self.lstm(tokens, (hidden, cell))
        return tokens, tuple(zip(hidden, cell, strict=True))


class GruEncoder(_StackedLayers):
    layers = nn.GRU
    gru: nn.GRU

    def initial_state(self, batch_size: int) -> State:
        zeros = next(self.parameters()).new_zeros
        return tuple(zeros(batch_size, self.outputs.width) for _ in range(self.gru.num_layers))

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        tokens, hidden = self.gru(tokens, torch.stack(state))
        return tokens, tuple(hidden)
