"""The status word of a model that reads whole samples."""

import torch
from torch import Tensor

from batlight.data import ESTIMATE, Batch, Cause
from batlight.data.trust import stream_causes
from batlight.nn import Model, Outputs


def sample_causes(model: Model) -> tuple[Cause, ...]:
    """What each bit means. A graph with one output has no status, as callers unpack that one."""
    own = () if model.spec.per_step else model.spec.target.causes
    return (*stream_causes(model.causes), *map(Cause._make, own)) if own and model.extras else ()


def sample_status(model: Model, outputs: Outputs, batch: Batch) -> Tensor:
    """`Model.status` with the training range and the target's doubts, which it leaves out."""
    status, no_sample = model.status(outputs, batch), len(model.causes)
    if model.input_ranges:
        measured = model.spec.sampler.measured(batch.inputs)
        status = status + model.range_status(measured).flatten(1).amax(1)
    for bit, holds in enumerate(model.spec.target.doubts(model, outputs, batch), no_sample + 1):
        status = status + 2**bit * holds.float()
    return torch.where(outputs[ESTIMATE].isnan(), 2**no_sample, status)
