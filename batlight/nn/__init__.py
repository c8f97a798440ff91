"""The Mamba layer, the slots that plugins fill, and the network that wires them."""

from batlight.nn.extended import CURVES, FINDING, Cells, Extension
from batlight.nn.fused import FusedNetwork
from batlight.nn.mamba import BidirectionalMamba, Mamba
from batlight.nn.model import Model
from batlight.nn.network import Network
from batlight.nn.residual import PreNormResidual, Stack
from batlight.nn.slots import (
    Embedding,
    Encoder,
    Fusion,
    Head,
    Layout,
    Loss,
    Outputs,
    RecurrentEncoder,
    RecurrentHead,
    Spatial,
    State,
    Stepper,
)

__all__ = ["BidirectionalMamba", "Mamba", "PreNormResidual", "Stack"]
__all__ += ["Embedding", "Encoder", "Fusion", "Head", "Loss", "Spatial"]
__all__ += ["Layout", "Outputs", "RecurrentEncoder", "RecurrentHead", "State", "Stepper"]
__all__ += ["CURVES", "FINDING", "Cells", "Extension", "FusedNetwork", "Model", "Network"]
