"""The cells that may limit a battery, as differences from the cell that the model follows."""

from typing import NamedTuple

import torch
from torch import Tensor


class Limiting(NamedTuple):
    """Each field has an axis of cells at its end."""

    soc: Tensor
    size: Tensor  # the capacity, as a share of the mean cell's
    drop: Tensor  # what it adds to the voltage at 1C

    @classmethod
    def alone(cls, soc: Tensor) -> "Limiting":
        return cls(
            soc[..., None], torch.ones_like(soc)[..., None], torch.zeros_like(soc)[..., None]
        )

    def least(self, scores: Tensor) -> "Limiting":
        """The cell with the least score, with no axis of cells."""
        places = torch.arange(scores.shape[-1]).float()
        place = torch.where(scores == scores.amin(-1, True), places, 0.0).amax(-1).long()
        if torch.compiler.is_exporting():  # C can index only the first axis
            return Limiting._make(field[0, 0][place] for field in self)
        return Limiting._make(field.gather(-1, place[..., None])[..., 0] for field in self)
