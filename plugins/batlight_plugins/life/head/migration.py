"""Opens the weights of version 0.2, which had fewer features and learned from whole histories."""

from typing import Any

import torch
from torch import Tensor, nn


def migrate_weights(head: nn.Module, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Fill what has been added with values that change no result."""
    if f"{prefix}knows_cuts" in weights or f"{prefix}knows_curves" not in weights:
        return
    for name, own in head.state_dict().items():
        filled = torch.full_like(own, 1 if name.endswith(".std") else 0)
        if (saved := weights.get(prefix + name)) is not None:
            filled[tuple(map(slice, saved.shape))] = saved
        if ".novelty." in name and name.endswith(("whitening", "shift")) and saved is not None:
            count = head.get_submodule(name.rpartition(".")[0]).components
            blocks = saved.unflatten(0, (count, -1))  # of rows, one for each component
            filled.zero_().unflatten(0, (count, -1))[tuple(map(slice, blocks.shape))] = blocks
        weights[prefix + name] = filled
