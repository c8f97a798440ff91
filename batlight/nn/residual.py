"""Residual blocks and stacks of them, which stream if their layers do."""

from typing import Any

import torch
from torch import Tensor, nn

from batlight.errors import require_fraction
from batlight.nn.slots import State


class PreNormResidual(nn.Module):
    """x + layer(LayerNorm(x)). In training, each sample skips the layer with chance `drop_path`."""

    def __init__(self, width: int, layer: Any, drop_path: float = 0.0) -> None:
        super().__init__()
        require_fraction(drop_path=drop_path)
        self.norm, self.layer, self.drop_path = nn.LayerNorm(width), layer, drop_path

    def forward(self, tokens: Tensor) -> Tensor:
        if not (self.training and self.drop_path):
            return tokens + self.layer(self.norm(tokens))
        survival = 1 - self.drop_path
        kept = tokens.new_empty(len(tokens), 1, 1).bernoulli_(survival)
        # On the CPU, a skipped sample is not computed. A GPU would have to wait to know which.
        if tokens.is_cpu and not torch.compiler.is_compiling() and 0 < kept.sum() < len(kept):
            rows = kept.flatten().nonzero()[:, 0]
            update = self.layer(self.norm(tokens.index_select(0, rows)))
            return tokens.index_add(0, rows, update.to(tokens.dtype), alpha=1 / survival)
        return torch.addcmul(tokens, self.layer(self.norm(tokens)), kept / survival)

    def initial_state(self, batch_size: int) -> State:
        return self.layer.initial_state(batch_size)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        update, state = self.layer.advance(self.norm(tokens), state)
        return tokens + update, state


class Stack(nn.Sequential):
    """Blocks in a row, each of which has `initial_state` and `advance`."""

    def initial_state(self, batch_size: int) -> State:
        blocks: Any = self
        return tuple(block.initial_state(batch_size) for block in blocks)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        blocks: Any = self
        states = []
        for block, block_state in zip(blocks, state, strict=True):
            tokens, block_state = block.advance(tokens, block_state)
            states.append(block_state)
        return tokens, tuple(states)
