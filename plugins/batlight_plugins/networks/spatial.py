"""Spatial encoders mix the tokens of the cells of a pack, and pool them."""

import itertools
import re
from collections.abc import Iterator
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.nn import Layout, Spatial


class MeanSpatial(Spatial):
    """The mean over the cells. After a linear embedding, this is a model of the average cell."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens.mean(2)


class SpreadSpatial(Spatial):
    """The mean token, plus a projection of the cells' standard deviation and of their extremes."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.projection = nn.Linear(3 * inputs.width, inputs.width)

    def forward(self, tokens: Tensor) -> Tensor:
        mean = tokens.mean(2)
        deviations = tokens - mean[:, :, None]
        std = (deviations.square().mean(2) + 1e-8).sqrt()  # finite slope where all cells agree
        return mean + self.projection(torch.cat([std, deviations.amin(2), deviations.amax(2)], -1))


class DepthwiseSpatial(Spatial):
    """Li-Mamba's depthwise-separable convolution along the cells, SiLU, and the mean over cells.

    Args:
        kernel_size: The cells that each filter spans; an odd number. The end cells are repeated.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, kernel_size: int = 3) -> None:
        super().__init__(inputs)
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise BatlightError(f"kernel_size must be odd and positive, not {kernel_size}.")
        taps = torch.empty(kernel_size, inputs.width).uniform_(-1, 1)
        self.taps = nn.Parameter(taps / kernel_size**0.5)
        self.pointwise = nn.Linear(inputs.width, inputs.width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.per_cell(tokens).mean(2)

    def per_cell(self, tokens: Tensor) -> Tensor:
        reach = len(self.taps) // 2
        padded = torch.cat([*[tokens[:, :, :1]] * reach, tokens, *[tokens[:, :, -1:]] * reach], 2)
        # For so few taps, shifted products beat torch's grouped convolution on a CPU.
        filtered = self.taps[0] * padded[:, :, : self.cells]
        for shift, tap in enumerate(self.taps[1:], 1):
            filtered = filtered.addcmul(tap, padded[:, :, shift : shift + self.cells])
        return F.silu(self.pointwise(filtered))


class GraphConvSpatial(Spatial):
    """Li-Mamba's graph convolution: SiLU(W × the mean of each cell and its neighbours), pooled.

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
        if isinstance(topology, str):
            edges = _wired(topology, self.cells)
        else:
            edges = _listed(topology, self.cells, inputs.data.pack.first)
        linked = torch.eye(self.cells)
        for a, b in edges:
            linked[a, b] = linked[b, a] = 1
        self.register_buffer("mixing", linked / linked.sum(1, keepdim=True), persistent=False)
        self.linear, self.pooling = nn.Linear(inputs.width, inputs.width), pooling

    def forward(self, tokens: Tensor) -> Tensor:
        cells = self.per_cell(tokens)
        return cells.mean(2) if self.pooling == "mean" else cells.amax(2)

    def per_cell(self, tokens: Tensor) -> Tensor:
        return F.silu(self.linear((tokens.mT @ self.mixing.T).mT))


def _wired(text: str, cells: int) -> Iterator[tuple[int, int]]:
    """Cells that share a terminal are neighbours: those of a group, and of the next group."""
    found = re.fullmatch(r"(?:(\d+)s)?(?:(\d+)p)?", text.lower().replace(" ", ""))
    if not (found and found[0]):
        raise BatlightError(f"topology {text!r} is neither like 16s1p nor a list of pairs.")
    series, parallel = (int(count or 1) for count in found.groups())
    if (count := series * parallel) != cells:
        raise BatlightError(f"topology {text} has {count} cells, and data.pack {cells}.")
    pairs = itertools.combinations(range(cells), 2)
    return ((a, b) for a, b in pairs if b // parallel - a // parallel <= 1)


def _listed(pairs: list[list[int]], cells: int, first: int) -> Iterator[tuple[int, int]]:
    for pair in pairs:
        if len(set(pair)) != 2 or len(pair) != 2 or not all(0 <= n - first < cells for n in pair):
            raise BatlightError(
                f"topology: {pair} is not a pair of two cells from {first} to {first + cells - 1}."
            )
        yield pair[0] - first, pair[1] - first
