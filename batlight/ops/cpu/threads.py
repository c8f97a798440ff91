"""Numba's thread pool, for the kernels on systems where `openmp` cannot reach torch's."""

import threading
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.extending import intrinsic

from batlight.machine import prepare_numba

prepare_numba()

# Numba's fallback thread pool aborts the process if two threads enter it at once.
_LOCK = threading.Lock()


@intrinsic
def _call(_: Any, address: Any, table: Any, job: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, words: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(words[0], prototype.as_pointer()), words[1:])
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, numba.int64), lower


@numba.njit(parallel=True, cache=True, nogil=True)
def _run(address: int, table: int, jobs: int) -> None:
    for job in numba.prange(jobs):
        _call(address, table, job)


def run_jobs(address: int, table: int, jobs: int, threads: int) -> None:
    torch_threads = torch.get_num_threads()
    with _LOCK:
        caller_threads = numba.get_num_threads()
        if torch.get_num_threads() != torch_threads:  # starting Numba's pool resets OpenMP's count
            torch.set_num_threads(torch_threads)
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        try:
            _run(address, table, jobs)
        finally:
            numba.set_num_threads(caller_threads)
