"""Tensors as C sees them: a rule from loop indices to an expression."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]
Index = Sequence[str]  # a C expression for each axis


@dataclass(frozen=True)
class Value:
    """A value that is not yet in memory: each use would compute it again.

    Truth values and whole numbers are floats too. What PyTorch holds in double precision is `wide`.
    """

    shape: Shape
    wide: bool
    at: Callable[[Index], str]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def size_bytes(self) -> int:
        return self.size * (8 if self.wide else 4)

    def broadcast_at(self, index: Index) -> str:
        last = index[len(index) - len(self.shape) :]
        return self.at([i if size > 1 else "0" for i, size in zip(last, self.shape, strict=True)])


@dataclass(frozen=True)
class Stored(Value):
    """A variable or an array. `layout` is a tensor without data, for torch to take views of."""

    name: str
    layout: Tensor
    is_array: bool

    @classmethod
    def of(cls, name: str, layout: Tensor | Shape, wide: bool, is_array: bool = True) -> "Stored":
        meta = layout if isinstance(layout, Tensor) else torch.empty(layout, device="meta")

        def at(index: Index) -> str:
            return f"{name}[{offset(index, meta)}]" if is_array else name

        return cls(tuple(meta.shape), wide, at, name, meta, is_array)

    def seen_as(self, layout: Tensor) -> "Stored":
        return Stored.of(self.name, layout, self.wide, self.is_array)


def offset(index: Index, layout: Tensor) -> str:
    terms, start = [], int(layout.storage_offset())
    for position, size, stride in zip(index, layout.shape, layout.stride(), strict=True):
        if position.isdecimal():
            start += int(position) * stride
        elif size > 1 and stride:
            terms.append(position if stride == 1 else f"{position} * {stride}")
    return " + ".join([*terms, str(start)] if start or not terms else terms)


def loop_index(shape: Shape) -> list[str]:
    names = iter("ijklmnopq")
    return [next(names) if size > 1 else "0" for size in shape]


def loops(index: Index, shape: Shape, body: Sequence[str]) -> list[str]:
    lines = list(body)
    for name, size in reversed(list(zip(index, shape, strict=True))):
        if size > 1:
            head = f"for (int {name} = 0; {name} < {size}; {name}++)"
            lines = [f"{head} {{", *(f"    {line}" for line in lines), "}"]
    return lines


def literal(number: float) -> str:
    with np.errstate(over="ignore"):
        single = np.float32(number)
    if not np.isfinite(single):
        return "NAN" if np.isnan(single) else "INFINITY" if single > 0 else "-INFINITY"
    return f"{single!s}f"


def wide_parts(number: float) -> str:
    with np.errstate(over="ignore"):
        rest = number - float(np.float32(number))
    return f"{literal(number)}, {literal(rest if math.isfinite(rest) else 0)}"


def bare(expression: str) -> str:
    """The expression without the brackets around the whole of it."""
    depth = np.cumsum([(c == "(") - (c == ")") for c in expression])
    return expression[1:-1] if len(depth) > 1 and depth[:-1].all() else expression


def identifier(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text, flags=re.ASCII).strip("_")


def comment(text: str) -> str:
    """Whatever the text, it stays inside: no end of comment, trigraph or line break survives."""
    plain = re.sub(r"[^ -~]|\\", "_", text)
    return f"/* {re.sub(r'(?<=[*])(?=/)|(?<=/)(?=[*])|(?<=[?])(?=[?])', ' ', plain)} */"
