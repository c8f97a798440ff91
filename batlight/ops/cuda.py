"""The selective scan through mamba-ssm's CUDA kernel."""

import functools
import importlib.util
import warnings
from collections.abc import Callable

from torch import Tensor

from batlight.ops.inputs import ScanInputs

MAX_STATE = 256  # the kernel's own limit


@functools.cache
def find_kernel() -> Callable[..., Tensor] | None:
    """mamba-ssm's `selective_scan_fn`, or None if the package is absent or its kernel unbuilt."""
    if importlib.util.find_spec("mamba_ssm") is None:
        return None
    try:
        interface = importlib.import_module("mamba_ssm.ops.selective_scan_interface")
        importlib.import_module("selective_scan_cuda")
    except Exception as error:  # a mismatched CUDA or Triton fails in many ways
        warnings.warn(
            f"mamba-ssm does not load, so the scan runs in PyTorch. {type(error).__name__}: "
            f"{error}. Install mamba-ssm 2.3 or later, with MAMBA_KEEP_CUDA_BUILD=TRUE.",
            stacklevel=2,
        )
        return None
    return interface.selective_scan_fn


def scan(inputs: ScanInputs) -> Tensor:
    """The kernel wants channels first, one dtype for all sequences, and float32 parameters."""
    kernel = find_kernel()
    assert kernel is not None
    dtype = inputs.u.dtype
    inputs = inputs.map_sequences(lambda t: t.mT.to(dtype)).map_parameters(Tensor.float)
    return kernel(**inputs._asdict()).mT
