"""The Mamba layer, the slots that plugins fill, and the network that wires them."""

from batlight.nn.mamba import BidirectionalMamba, Mamba
from batlight.nn.residual import PreNormResidual
from batlight.nn.slots import Embedding, Encoder, Head, Layout, Loss

__all__ = [
    "BidirectionalMamba",
    "Embedding",
    "Encoder",
    "Head",
    "Layout",
    "Loss",
    "Mamba",
    "PreNormResidual",
]
