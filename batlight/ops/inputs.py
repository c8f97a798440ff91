"""The arguments that every implementation of the selective scan takes."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class ScanInputs(NamedTuple):
    """The operands of a selective scan, channels last and named as in the Mamba paper."""

    u: Tensor  # (batch, length, width)
    delta: Tensor  # (batch, length, width)
    A: Tensor  # (width, state)
    B: Tensor  # (batch, length, state)
    C: Tensor  # (batch, length, state)
    D: Tensor | None = None  # (width,): adds D * u
    z: Tensor | None = None  # (batch, length, width): multiplies the output by silu(z)
    delta_bias: Tensor | None = None  # (width,): added to delta
    delta_softplus: bool = False  # applied after the bias

    def map_sequences(self, function: Callable[[Tensor], Tensor]) -> "ScanInputs":
        """Apply `function` to the operands that have a time axis."""
        u, delta, B, C = map(function, (self.u, self.delta, self.B, self.C))
        z = None if self.z is None else function(self.z)
        return self._replace(u=u, delta=delta, B=B, C=C, z=z)

    def map_parameters(self, function: Callable[[Tensor], Tensor]) -> "ScanInputs":
        """Apply `function` to the operands that have no time axis."""
        D, bias = (None if t is None else function(t) for t in (self.D, self.delta_bias))
        return self._replace(A=function(self.A), D=D, delta_bias=bias)


def check_shapes(inputs: ScanInputs, initial_state: Tensor | None) -> None:
    """Refuse operands that do not fit together: the kernels do not check bounds."""
    if inputs.u.ndim != 3 or inputs.A.ndim != 2:
        raise ValueError("u must be (batch, length, width), and A (width, state).")
    (batch, length, width), state = inputs.u.shape, inputs.A.shape[1]
    expected = {
        "delta": (batch, length, width),
        "A": (width, state),
        "B": (batch, length, state),
        "C": (batch, length, state),
        "D": (width,),
        "z": (batch, length, width),
        "delta_bias": (width,),
        "initial_state": (batch, width, state),
    }
    for name, shape in expected.items():
        tensor = initial_state if name == "initial_state" else getattr(inputs, name)
        if tensor is not None and tensor.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {tuple(tensor.shape)}.")
