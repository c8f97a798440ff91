"""The selective scan in PyTorch alone, with bounded memory, for any device and dtype."""

import math
from operator import itemgetter

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from batlight.ops.inputs import ScanInputs
from batlight.ops.reference import selective_scan_reference


def scan(inputs: ScanInputs, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """Keep a state per chunk and recompute the rest: about 2 sqrt(length) states, not length."""
    length = inputs.u.shape[1]
    chunk = math.isqrt(length) + 1
    outputs = []
    for start in range(0, max(length, 1), chunk):
        part = inputs.map_sequences(itemgetter((slice(None), slice(start, start + chunk))))
        y, state = checkpoint(selective_scan_reference, part, state, use_reentrant=False)
        outputs.append(y)
    assert state is not None
    return torch.cat(outputs, dim=1), state
