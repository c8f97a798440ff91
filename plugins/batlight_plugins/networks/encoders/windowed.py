"""Encoders that read a window of recent steps whole, and describe its last step."""

from abc import abstractmethod
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive
from batlight.nn import Layout, RecurrentEncoder, State
from batlight_plugins.networks.encoders.recurrent import Lstm

_MAX_TOKENS = 2**18  # at once, which bounds the memory of a long recording


class WindowedEncoder(RecurrentEncoder):
    """A model that looks both ways stays causal if it describes only its window's last step.

    Each step costs a whole window. Before the first step, that step is repeated.

    Args:
        context: The tokens of a window.
        pool: The steps that each earlier token averages, to reach further back at the same cost.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, context: int, pool: int) -> None:
        super().__init__(inputs)
        require_positive(context=context - 1, pool=pool)
        self.context, self.pool = context, pool

    @abstractmethod
    def describe(self, windows: Tensor) -> Tensor:
        """Map (windows, context, width) to (windows, `outputs.width`)."""

    def initial_state(self, batch_size: int) -> State:
        """The state holds whether the stream has begun, and the latest tokens."""
        zeros, steps = next(self.parameters()).new_zeros, (self.context - 1) * self.pool
        return zeros(batch_size, 1, 1), zeros(batch_size, steps, self.inputs.width)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        begun, history = state
        steps, length = history.shape[1], tokens.shape[1]
        extended = torch.cat([torch.where(begun > 0, history, tokens[:, :1]), tokens], 1)
        means = extended[:, :-1].unfold(1, self.pool, 1).mean(-1)
        earlier = means.unfold(1, steps - self.pool + 1, 1)[..., :: self.pool].mT
        size = max(_MAX_TOKENS // (self.context * len(tokens)), 1)
        described = []
        for past, now in zip(earlier.split(size, 1), tokens.split(size, 1), strict=True):
            windows = torch.cat([past, now[:, :, None]], 2).flatten(0, 1)
            described.append(self.describe(windows).unflatten(0, now.shape[:2]))
        return torch.cat(described, 1), (torch.ones_like(begun), extended[:, length:].clone())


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


class DLinearEncoder(WindowedEncoder):
    """Each feature's moving average and its remainder, each summed over the window with weights.

    This is DLinear, of Zeng et al., "Are Transformers Effective for Time Series Forecasting?".

    Args:
        kernel_size: The tokens of the moving average; an odd number.
    """

    def __init__(
        self, inputs: Layout, kernel_size: int = 5, context: int = 24, pool: int = 1
    ) -> None:
        super().__init__(inputs, context, pool)
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise BatlightError(f"kernel_size must be odd and positive, not {kernel_size}.")
        self.kernel_size = kernel_size
        last = torch.zeros(2, inputs.width, context)
        last[..., -1] = 1  # it starts by handing on the last token
        self.weights = nn.Parameter(last)

    def describe(self, windows: Tensor) -> Tensor:
        series, reach = windows.mT, self.kernel_size // 2
        trend = F.avg_pool1d(F.pad(series, (reach, reach), "replicate"), self.kernel_size, 1)
        return (self.weights[0] * trend + self.weights[1] * (series - trend)).sum(-1)


class NBeatsEncoder(WindowedEncoder):
    """Each block subtracts what it can explain of the window, and adds its share to the last token.

    This is the generic form of Oreshkin et al., "N-BEATS: Neural Basis Expansion Analysis for
    Interpretable Time Series Forecasting".

    Args:
        n_blocks: The number of blocks.
        hidden_size: The width of each block's four layers.
    """

    def __init__(
        self,
        inputs: Layout,
        n_blocks: int = 3,
        hidden_size: int = 64,
        context: int = 24,
        pool: int = 1,
    ) -> None:
        super().__init__(inputs, context, pool)
        require_positive(n_blocks=n_blocks, hidden_size=hidden_size)
        size, self.blocks = context * inputs.width, nn.ModuleList()
        for _ in range(n_blocks):
            block = nn.Sequential()
            for width in (size, *[hidden_size] * 3):
                block.extend([nn.Linear(width, hidden_size), nn.ReLU()])
            self.blocks.append(block.append(nn.Linear(hidden_size, size + inputs.width)))

    def describe(self, windows: Tensor) -> Tensor:
        rest, total = windows.flatten(1), windows[:, -1]
        for block in self.blocks:
            backcast, share = block(rest).tensor_split([rest.shape[1]], 1)
            rest, total = rest - backcast, total + share
        return total
