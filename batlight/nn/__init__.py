"""The Mamba layer, the slots that plugins fill, and the network that wires them."""

from batlight.nn.mamba import BidirectionalMamba, Mamba
from batlight.nn.network import Network
from batlight.nn.residual import PreNormResidual, Stack
from batlight.nn.slots import (
    Embedding,
    Encoder,
    Head,
    Layout,
    Loss,
    RecurrentEncoder,
    RecurrentHead,
    State,
    Stepper,
)

__all__ = [
    "BidirectionalMamba",
    "Embedding",
    "Encoder",
    "Head",
    "Layout",
    "Loss",
    "Mamba",
    "Network",
    "PreNormResidual",
    "RecurrentEncoder",
    "RecurrentHead",
    "Stack",
    "State",
    "Stepper",
]
