"""Run a kernel's jobs on tensors, on as many threads as torch has."""

import array
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from batlight.ops.cpu import compiler, openmp
from batlight.ops.cpu.simd import LANES
from batlight.ops.cpu.tracing import Int, Integer, ceil_div, minimum

_MIN_PARALLEL_VALUES = 2**13  # in the largest tensor; with fewer, waking a thread costs more
DTYPES = torch.float32, torch.bfloat16


class Kernel:
    """`kernel(jobs, ...)` runs `body(job, ...)` for each job. Tensors arrive there as arrays."""

    def __init__(self, body: Callable[..., None]) -> None:
        body.takes_job = True  # type: ignore[attr-defined]
        self.body = body

    def __call__(self, jobs: int, *arguments: Any, **fixed: Any) -> None:
        words, sizes = array.array("q"), [0]
        kinds = describe(arguments, words, sizes)
        address, run = compiler.compiled(compiler.host(), self.body, kinds, **fixed)
        table, threads = words.buffer_info()[0], min(torch.get_num_threads(), jobs)
        if threads <= 1 or max(sizes) < _MIN_PARALLEL_VALUES:
            for job in range(jobs):
                run(table, job)
        elif openmp.parallel_region():
            openmp.run_jobs(address, table, jobs)
        else:
            from batlight.ops.cpu.threads import run_jobs

            run_jobs(address, table, jobs, threads)


def describe(arguments: Sequence[Any], words: array.array, sizes: list[int]) -> compiler.Kinds:
    """Append the arguments to the table of words, and give their kinds."""
    kinds: list[Any] = []
    for argument in arguments:
        if isinstance(argument, Tensor):
            if argument.dtype not in DTYPES or not argument.is_cpu:
                raise TypeError(
                    f"The CPU kernels do not take {argument.dtype} on {argument.device}."
                )
            words.extend((argument.data_ptr(), *argument.shape, *argument.stride()))
            sizes.append(argument.numel())
            kinds.append(argument.ndim if argument.dtype == torch.float32 else -argument.ndim)
        elif isinstance(argument, tuple):
            kinds.append((type(argument), describe(argument, words, sizes)))
        else:
            words.append(argument)
            kinds.append(None)
    return tuple(kinds)


def in_rows(tensor: Tensor) -> Tensor:
    """The tensor with a contiguous last axis, as vectors need. It is copied only if it must be."""
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def channel_groups(batch: int, width: int) -> int:
    """Into how many jobs to split each sequence's channels, so that all threads get equal work."""
    threads = torch.get_num_threads()
    return max(1, min(threads // math.gcd(batch, threads), math.ceil(width / LANES)))


def share_of(part: Int, parts: Integer, size: Integer, unit: int = LANES) -> slice:
    """One of nearly equal parts of an axis. Each begins at a multiple of `unit`."""
    units = ceil_div(size, unit)
    return slice(part * units // parts * unit, minimum((part + 1) * units // parts * unit, size))
