"""The backbone of Olalde-Verano et al., "SambaMixer: State of Health Prediction of Li-ion
Batteries using Mamba State Space Models"."""

import torch
from einops import rearrange
from torch import Tensor, nn

from batlight.errors import require_fraction, require_positive
from batlight.nn import BidirectionalMamba, Encoder, Layout, Mamba, PreNormResidual
from batlight_plugins.networks.encoders.dense_average import OutputStack, WeightedAverage


class ChannelMixer(nn.Module):
    """Runs `mixer` along the channels, whose features are then the tokens."""

    def __init__(self, mixer: nn.Module) -> None:
        super().__init__()
        self.mixer = mixer

    def forward(self, tokens: Tensor) -> Tensor:
        channels = rearrange(tokens, "batch time channel -> batch channel time").contiguous()
        mixed = self.mixer(channels)
        return rearrange(mixed, "batch channel time -> batch time channel").contiguous()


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
