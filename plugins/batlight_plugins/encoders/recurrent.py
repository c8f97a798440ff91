"""LSTM and GRU encoders."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Layout, RecurrentEncoder, State


class LstmEncoder(RecurrentEncoder):
    """Stacked LSTM layers.

    Args:
        hidden_size: The width of each layer, and of the output. By default that of the input.
        n_layers: The number of layers.
    """

    def __init__(self, inputs: Layout, hidden_size: int | None = None, n_layers: int = 2) -> None:
        super().__init__(inputs)
        width = inputs.width if hidden_size is None else hidden_size
        require_positive(hidden_size=width, n_layers=n_layers)
        self.lstm = nn.LSTM(inputs.width, width, n_layers, batch_first=True)
        self.outputs = replace(inputs, width=width)

    def initial_state(self, batch_size: int) -> State:
        """Each layer's output and cell."""
        zeros, width = next(self.parameters()).new_zeros, self.outputs.width
        layers = range(self.lstm.num_layers)
        return tuple((zeros(batch_size, width), zeros(batch_size, width)) for _ in layers)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        if tokens.shape[1] > 1:
            hidden, cell = map(torch.stack, zip(*state, strict=True))
            tokens, (hidden, cell) = self.lstm(tokens, (hidden, cell))
            return tokens, tuple(zip(hidden, cell, strict=True))
        # For one step, the layer's set-up would take several times as long as its arithmetic.
        token, layers = tokens[:, 0], []
        for weights, own in zip(self.lstm.all_weights, state, strict=True):
            layers.append(torch.lstm_cell(token, own, *weights))
            token = layers[-1][0]
        return token[:, None], tuple(layers)


class GruEncoder(RecurrentEncoder):
    """Stacked GRU layers.

    Args:
        hidden_size: The width of each layer, and of the output. By default that of the input.
        n_layers: The number of layers.
    """

    def __init__(self, inputs: Layout, hidden_size: int | None = None, n_layers: int = 2) -> None:
        super().__init__(inputs)
        width = inputs.width if hidden_size is None else hidden_size
        require_positive(hidden_size=width, n_layers=n_layers)
        self.gru = nn.GRU(inputs.width, width, n_layers, batch_first=True)
        self.outputs = replace(inputs, width=width)

    def initial_state(self, batch_size: int) -> State:
        zeros = next(self.parameters()).new_zeros
        return tuple(zeros(batch_size, self.outputs.width) for _ in range(self.gru.num_layers))

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        tokens, hidden = self.gru(tokens, torch.stack(state))
        return tokens, tuple(hidden)
