"""Li-Mamba's graph convolution over the wiring of a pack."""

import itertools
import re
from collections.abc import Iterator
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.nn import Layout, Spatial


class GraphConvSpatial(Spatial):
    """SiLU(W × the mean of each cell and its neighbours), pooled over the cells.

    Args:
        topology: Text such as `16s1p`, in which the cells are numbered group by parallel group; or
            pairs of cell numbers that are neighbours. By default all cells are in series.
        pooling: How the cells become one token.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    mixing: Tensor

    def __init__(
        self,
        inputs: Layout,
        topology: str | list[list[int]] | None = None,
        pooling: Literal["mean", "max"] = "mean",
    ) -> None:
        super().__init__(inputs)
        assert inputs.data.pack is not None
        topology = f"{self.cells}s" if topology is None else topology
        edges = (
            _wired(topology, self.cells)
            if isinstance(topology, str)
            else _listed(topology, self.cells, inputs.data.pack.first)
        )
        linked = torch.eye(self.cells)
        for a, b in edges:
            linked[a, b] = linked[b, a] = 1
        self.register_buffer("mixing", linked / linked.sum(1, keepdim=True), persistent=False)
        self.linear, self.pooling = nn.Linear(inputs.width, inputs.width), pooling

    def forward(self, tokens: Tensor) -> Tensor:
        mixed = (tokens.mT @ self.mixing.T).mT
        cells = F.silu(self.linear(mixed))
        return cells.mean(2) if self.pooling == "mean" else cells.amax(2)


def _wired(text: str, cells: int) -> Iterator[tuple[int, int]]:
    """Cells that share a terminal are neighbours: those of a group, and of the next group."""
    found = re.fullmatch(r"(?:(\d+)s)?(?:(\d+)p)?", text.lower().replace(" ", ""))
    if not (found and found[0]):
        raise BatlightError(f"topology {text!r} is neither like 16s1p nor a list of pairs.")
    series, parallel = (int(count or 1) for count in found.groups())
    if series * parallel != cells:
        raise BatlightError(
            f"topology {text} has {series * parallel} cells, and data.pack {cells}."
        )
    pairs = itertools.combinations(range(cells), 2)
    return ((a, b) for a, b in pairs if b // parallel - a // parallel <= 1)


def _listed(pairs: list[list[int]], cells: int, first: int) -> Iterator[tuple[int, int]]:
    for pair in pairs:
        if len(set(pair)) != 2 or len(pair) != 2 or not all(0 <= n - first < cells for n in pair):
            raise BatlightError(
                f"topology: {pair} is not a pair of two cells from {first} to {first + cells - 1}."
            )
        yield pair[0] - first, pair[1] - first
