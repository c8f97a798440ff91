"""The layers that the attention encoders share."""

import torch
import torch.nn.functional as F
from einops import rearrange, reduce
from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive


class LocalAttention(nn.Module):
    """Each step attends to itself and the `context - 1` steps before it.

    Position enters only as a penalty on distance (Press et al., "Train Short, Test Long"), so a
    model trained on windows runs on hours of data, in time and memory that grow linearly. With
    `shared_values`, all heads read the same values and are averaged, as in the TFT.
    """

    def __init__(self, width: int, n_heads: int, context: int, shared_values: bool = False) -> None:
        super().__init__()
        require_positive(n_heads=n_heads, context=context)
        if width % n_heads:
            raise BatlightError(f"n_heads, {n_heads}, must divide the model's width, {width}.")
        self.n_heads, self.context = n_heads, context
        self.value_width = width // n_heads if shared_values else width
        self.in_proj = nn.Linear(width, 2 * width + self.value_width)
        self.out_proj: nn.Module = nn.Linear(self.value_width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        length = tokens.shape[1]
        size = min(self.context, length)
        projected, head_width = self.in_proj(tokens), tokens.shape[-1] // self.n_heads
        by_head = rearrange(projected, "batch time (head d) -> batch head time d", d=head_width)
        parts = by_head.split(self.n_heads, 1)
        queries, keys, values = (part.expand_as(parts[0]).split(size, dim=2) for part in parts)
        bias, outputs = self._bias(size, projected), []
        for block, query in enumerate(queries):  # each sees its own block and the one before
            seen, rows = slice(max(block - 1, 0), block + 1), query.shape[2]
            mask = bias[:, :, :rows, (0 if block else size) : size + rows]
            key, value = torch.cat(keys[seen], 2), torch.cat(values[seen], 2)
            outputs.append(F.scaled_dot_product_attention(query, key, value, mask))
        heads = torch.cat(outputs, 2)
        if self.value_width == head_width:
            return self.out_proj(reduce(heads, "batch head time d -> batch time d", "mean"))
        return self.out_proj(rearrange(heads, "batch head time d -> batch time (head d)"))

    def _bias(self, size: int, like: Tensor) -> Tensor:
        """(1, heads, size, 2 × size)."""
        positions = torch.arange(2 * size, device=like.device)
        distance = positions[size:, None] - positions
        heads = torch.arange(1, self.n_heads + 1, device=like.device)
        bias = -(2 ** (-8 * heads / self.n_heads))[None, :, None, None] * distance
        hidden = (distance < 0) | (distance >= self.context)
        return bias.masked_fill(hidden, -torch.inf).to(like.dtype)


def feed_forward(width: int, expand: int) -> nn.Sequential:
    require_positive(expand=expand)
    inner = expand * width
    return nn.Sequential(nn.Linear(width, inner), nn.SiLU(), nn.Linear(inner, width))
