"""Run through a stream with many gaps in a few calls."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from batlight.data import GAP_S, Batch
from batlight.nn.slots import Outputs, State

Advance = Callable[[Batch, State], tuple[Outputs, State]]


def afresh_after_gaps(
    advance: Advance,
    initial_state: Callable[[int], State],
    batch: Batch,
    state: State,
) -> tuple[Outputs, State]:
    """`advance` on one stream, from an initial state after each gap.

    The stretches between two gaps need no earlier state, and leave none. So those of about the
    same length run as one batch. `advance` is causal, and the padding at their ends does no harm.
    """
    if GAP_S not in batch.context or not (gaps := batch.context[GAP_S][0] > 0).any():
        return advance(batch, state)
    # A value for the whole stream, such as a first guess, does not hold after a gap.
    unknown = {k: v * torch.nan for k, v in batch.context.items() if v.ndim == 1}
    later, starts = replace(batch, context=batch.context | unknown), gaps.nonzero()[:, 0]
    first, last = int(starts[0]), int(starts[-1])
    ending, after = advance(later.part(steps=slice(last, None)), initial_state(1))
    outputs = {k: v.new_empty(1, len(gaps), *v.shape[2:]) for k, v in ending.items()}

    def put(steps: slice | Tensor, part: Outputs, chosen: int | Tensor = 0) -> None:
        for name, values in part.items():
            outputs[name][0, steps] = values[chosen]

    put(slice(last, None), ending)
    if first:
        put(slice(first), advance(batch.part(steps=slice(first)), state)[0])
    lengths = starts.diff()
    sizes = lengths.log2().ceil()
    for size in sizes.unique():
        start, length = starts[:-1][sizes == size, None], lengths[sizes == size, None]
        steps = torch.arange(int(length.max()), device=length.device)
        rows, inside = start + torch.minimum(steps, length - 1), steps < length
        stretches = Batch(
            inputs=later.inputs[0, rows],
            time_s=later.time_s[0, rows],
            context={
                k: v[0, rows] if v.ndim > 1 else v.expand(len(rows))
                for k, v in later.context.items()
            },
        )
        put(rows[inside], advance(stretches, initial_state(len(rows)))[0], inside)
    return outputs, after
