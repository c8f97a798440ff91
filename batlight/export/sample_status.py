"""The status word of a model that reads whole samples."""

from typing import Any

import torch
from torch import Tensor

from batlight.data import Batch, Cause
from batlight.data.trust import GENERAL_CAUSES, OUTSIDE_TRAINING, trusted_range
from batlight.nn import Model, Outputs

NO_SAMPLE = Cause(
    "no_sample", "There is no usable sample yet, so the estimate is NaN. Add more of the log."
)


def sample_causes(model: Model) -> tuple[Cause, ...]:
    """What each bit means. A graph with one output has no status, as callers unpack that one."""
    own = () if model.spec.per_step else model.spec.target.causes
    return (*model.causes, NO_SAMPLE, *map(Cause._make, own)) if own and model.extras else ()


def sample_status(model: Model, outputs: Outputs, batch: Batch) -> Tensor:
    status = model.status(outputs, batch)
    if model.input_ranges:
        inputs: Any = batch.inputs
        measured: Any = model.spec.sampler.measured(inputs)
        spans = [trusted_range(name, *span) for name, span in model.input_ranges.items()]
        least, most = (torch.tensor(limits) for limits in zip(*spans, strict=True))
        beyond = ((measured < least) | (measured > most)).float().flatten(1).amax(1)
        status = status + 2 ** GENERAL_CAUSES.index(OUTSIDE_TRAINING) * beyond
    doubts = model.spec.target.doubts(outputs, model.intervals)
    for bit, holds in enumerate(doubts, len(model.causes) + 1):
        status = status + 2**bit * holds.float()
    return status
