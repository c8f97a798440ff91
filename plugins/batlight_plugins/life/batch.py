"""What training knows of a history's future, beside its remaining cycles."""

from dataclasses import dataclass

from torch import Tensor

from batlight.data import Batch

LEVELS = 8  # equal steps of the SOH, from where it is to the end of life
MAX_ROWS = 700  # in the batch for `calibrate`


@dataclass(kw_only=True)
class LifeBatch(Batch):
    """For `calibrate` and for the loss. In use a network gets a plain Batch."""

    censored: Tensor  # whether the cell outlived its record, so that `target` is only a least value
    cells: Tensor  # a number for each cell
    shares: (
        Tensor  # (batch, LEVELS): of the remaining cycles, what each step takes; NaN if censored
    )
