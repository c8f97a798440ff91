"""Recurrent networks that read their window both ways."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive
from batlight.nn import Layout
from batlight_plugins.networks.encoders.recurrent import Lstm
from batlight_plugins.networks.encoders.windowed.base import WindowedEncoder


class BiGruEncoder(WindowedEncoder):
    """The last token beside the final states of a GRU that reads forwards and one that reads back.

    Args:
        hidden_size: The width of each direction.
        n_layers: The number of layers.
    """

    def __init__(
        self,
        inputs: Layout,
        hidden_size: int = 32,
        n_layers: int = 1,
        context: int = 24,
        pool: int = 1,
    ) -> None:
        super().__init__(inputs, context, pool)
        require_positive(hidden_size=hidden_size, n_layers=n_layers)
        self.gru = nn.GRU(inputs.width, hidden_size, n_layers, batch_first=True, bidirectional=True)
        self.outputs = replace(inputs, width=inputs.width + 2 * hidden_size)

    def describe(self, windows: Tensor) -> Tensor:
        return torch.cat([windows[:, -1], *self.gru(windows)[1][-2:]], -1)


class CnnBiGruEncoder(BiGruEncoder):
    """A residual convolution along the window, then `bigru`.

    Args:
        kernel_size: The taps of the convolution.
    """

    def __init__(
        self,
        inputs: Layout,
        hidden_size: int = 32,
        n_layers: int = 1,
        context: int = 24,
        pool: int = 1,
        kernel_size: int = 3,
    ) -> None:
        super().__init__(inputs, hidden_size, n_layers, context, pool)
        require_positive(kernel_size=kernel_size)
        self.conv = nn.Conv1d(inputs.width, inputs.width, kernel_size, padding=kernel_size - 1)

    def describe(self, windows: Tensor) -> Tensor:
        features = F.relu(self.conv(windows.mT)[..., : self.context]).mT
        return super().describe(windows + features)


class BiLstmPannEncoder(WindowedEncoder):
    """A parallel network: each group of features has a BiLSTM of its own, and a layer joins them.

    After the embedding `identity`, the groups are runs of `data.channels`.

    Args:
        groups: The number of BiLSTMs.
        hidden_size: The width of each direction, and of the joining layer.
    """

    def __init__(
        self,
        inputs: Layout,
        groups: int = 2,
        hidden_size: int = 16,
        context: int = 24,
        pool: int = 1,
    ) -> None:
        super().__init__(inputs, context, pool)
        require_positive(groups=groups, hidden_size=hidden_size)
        if groups > inputs.width:
            raise BatlightError(
                f"groups, {groups}, exceeds the {inputs.width} features of a token."
            )
        self.lstms = nn.ModuleList(
            Lstm(len(group), hidden_size, batch_first=True, bidirectional=True)
            for group in torch.arange(inputs.width).tensor_split(groups)
        )
        self.join = nn.Sequential(nn.Linear(2 * groups * hidden_size, hidden_size), nn.SiLU())
        self.outputs = replace(inputs, width=inputs.width + hidden_size)

    def describe(self, windows: Tensor) -> Tensor:
        pairs = zip(self.lstms, windows.tensor_split(len(self.lstms), -1), strict=True)
        finals = [final for lstm, group in pairs for final in lstm(group)[1][0]]
        return torch.cat([windows[:, -1], self.join(torch.cat(finals, -1))], -1)
