"""The weights and tables of a model as `const` arrays: floats, or bytes with a scale by row."""

import copy
import textwrap
from typing import Any

import torch
from torch import Tensor

from batlight.export.c.values import Stored, Value, identifier, literal, wide_parts
from batlight.nn import Model

_MIN_ROW = 8  # with shorter rows, the scales would cost what the bytes save
_MIN_SIZE = 512  # a smaller matrix saves little, and those at the inputs and outputs matter most
# By C type: its size in bytes, and how a number is written.
_TYPES: dict[str, Any] = {
    "float": (4, literal),
    "wide": (8, lambda number: f"{{{wide_parts(number)}}}"),
    "signed char": (1, lambda number: str(int(number))),
}


def _to_bytes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Whole numbers within ±127, and the scale of each row.

    A scale has 16 bits, so each product is exact in float32, and rounding again changes nothing.
    """
    fraction, exponent = torch.frexp(matrix.abs().amax(1).clamp(min=1e-30) / 127)
    scales = torch.ldexp((fraction * 2**16).round() / 2**16, exponent)
    return (matrix / scales[:, None]).round(), scales


@torch.no_grad()
def rounded(model: Model) -> Model:
    """A copy whose large matrices are exactly what their bytes give."""
    model = copy.deepcopy(model)
    for name, parameter in model.named_parameters():
        large = parameter.ndim == 2 and parameter.numel() >= _MIN_SIZE
        if large and "weight" in name.rpartition(".")[2] and parameter.shape[1] >= _MIN_ROW:
            steps, scales = _to_bytes(parameter)
            parameter.copy_(steps * scales[:, None])
    return model


class Constants:
    def __init__(self, int8: bool) -> None:
        self._int8 = int8
        self._names: dict[tuple[str, bytes], str] = {}
        self.definitions: dict[str, str] = {}
        self.sizes: dict[str, int] = {}  # in bytes

    def value(self, tensor: Tensor, wide: bool, name: str) -> Value:
        """One number throughout needs no array."""
        numbers, shape = tensor.double().flatten(), tuple(tensor.shape)
        if (numbers == numbers[0]).all() or numbers.isnan().all():
            first = numbers[0].item()
            text = f"wide_of({wide_parts(first)})" if wide else literal(first)
            text = f"({text})" if text.startswith("-") else text
            return Stored.of(text, shape, wide, is_array=False)
        return Stored.of(self._array(numbers, "wide" if wide else "float", name), shape, wide)

    def rows(self, matrix: Tensor, name: str) -> tuple[Value, Value | None]:
        """A matrix; or if it was rounded to bytes, those and the scale of each row."""
        steps, scales = _to_bytes(matrix)
        was_rounded = matrix.shape[1] >= _MIN_ROW and torch.equal(steps * scales[:, None], matrix)
        if not (self._int8 and was_rounded):
            return self.value(matrix, False, name), None
        stored = Stored.of(self._array(steps.flatten(), "signed char", name), matrix.shape, False)
        cast = Value(stored.shape, False, lambda index: f"(float){stored.at(index)}")
        return cast, self.value(scales, False, f"{name}_scale")

    def _array(self, numbers: Tensor, kind: str, wanted: str) -> str:
        key = kind, numbers.numpy().tobytes()
        if key not in self._names:
            name = self._names[key] = f"{identifier(wanted).upper()}_{len(self._names)}"
            size, written = _TYPES[kind]
            texts = ", ".join(map(written, numbers.tolist()))
            lines = textwrap.indent(textwrap.fill(texts, 96, break_on_hyphens=False), "    ")
            declaration = f"static const {kind} {name}[{len(numbers)}]"
            self.definitions[name] = f"{declaration} = {{\n{lines}\n}};"
            self.sizes[name] = len(numbers) * size
        return self._names[key]
