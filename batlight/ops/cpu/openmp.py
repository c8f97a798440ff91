"""Run a kernel's jobs on torch's own OpenMP threads, where its runtime can be reached.

Numba's pool loads a second runtime. The idle threads of each then spin on the other's cores.
"""

import ctypes
import functools
import sys
from typing import Any

import torch
from llvmlite import ir

from batlight.ops.cpu import compiler
from batlight.ops.cpu.tracing import I64, POINTER, Int, builder, loop, when


@functools.cache
def parallel_region() -> Any:
    """`GOMP_parallel` of the runtime that torch is linked to, or None."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    region = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if region is not None:
        region.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
        region.restype = None
    return region


def _take_jobs(address: Int, table: Int, jobs: Int, counter: Int) -> None:
    """Each thread takes the next free job, so a slow core holds up no other."""
    kernel = ir.FunctionType(ir.VoidType(), [I64, I64]).as_pointer()
    taken = builder().inttoptr(counter.code, POINTER)
    for _ in loop(0, jobs):
        job = Int(builder().atomic_rmw("add", taken, I64(1), "monotonic"))
        with when(job >= jobs):
            builder().ret_void()
        builder().call(builder().inttoptr(address.code, kernel), [table.code, job.code])


def run_jobs(address: int, table: int, jobs: int) -> None:
    counter = ctypes.c_int64(0)
    words = (ctypes.c_int64 * 4)(address, table, jobs, ctypes.addressof(counter))
    worker, _ = compiler.compiled(compiler.host(), _take_jobs, (None,) * len(words))
    parallel_region()(worker, words, torch.get_num_threads(), 0)
