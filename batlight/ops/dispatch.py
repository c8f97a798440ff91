"""Choose an implementation of each operator by device and dtype."""

import enum
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from batlight.ops import cuda, parallel
from batlight.ops.cpu import scan as cpu
from batlight.ops.cpu.compiler import host_features
from batlight.ops.cpu.conv import conv_op
from batlight.ops.cpu.launch import DTYPES
from batlight.ops.cpu.matmul import matmul_op
from batlight.ops.inputs import ScanInputs, check_shapes
from batlight.ops.reference import causal_conv_silu_reference

_FEATURES = set(host_features().split(","))
# Torch's products stay in charge where they may use a matrix unit: on Arm, and with Intel's AMX.
_OWN_PRODUCTS = {"+avx2", "+fma"} <= _FEATURES
_OWN_BF16_PRODUCTS = "+avx512bf16" in _FEATURES and "+amx-bf16" not in _FEATURES
# On Intel's cores, torch's MKL is faster for a product on its own. Only AMD's have SSE4a.
_OWN_PROJECTIONS = "+sse4a" in _FEATURES or not torch.backends.mkl.is_available()
_FEWEST_ROWS = 512  # below that, a call costs more than it saves
# Beyond these limits, the kernel for a whole layer is not faster.
_MIN_STEPS = 32
_MAX_VALUES = 2**19  # of one sequence, after the in projection
_MAX_WEIGHTS = 2**18  # of the in projection


class Backend(enum.StrEnum):
    FUSED_CPU = "fused CPU kernel"
    MAMBA_SSM = "mamba-ssm CUDA kernel"
    CHUNKED = "chunked PyTorch"


def scan_backend(
    device: torch.device | str, dtype: torch.dtype = torch.float32, d_state: int = 16
) -> Backend:
    """The implementation that `selective_scan` uses for such inputs."""
    kind = torch.device(device).type
    if dtype == torch.float64 or torch.compiler.is_exporting():
        return Backend.CHUNKED
    if kind == "cpu":
        return Backend.FUSED_CPU
    if kind == "cuda" and d_state <= cuda.MAX_STATE and cuda.find_kernel() is not None:
        return Backend.MAMBA_SSM
    return Backend.CHUNKED


def has_bf16(device: str) -> bool:
    """Whether the device has instructions for bf16 products. Without them, bf16 is slower."""
    if device == "cpu":
        return "+avx512bf16" in _FEATURES
    on_cuda = device in ("cuda", "gpu") and torch.cuda.is_available()
    return on_cuda and torch.cuda.is_bf16_supported(including_emulation=False)


def selective_scan(inputs: ScanInputs, reverse: bool = False) -> Tensor:
    """Scan from a zero state, last step first if `reverse`. The output is like `inputs.u`."""
    if scan_backend(inputs.u.device, inputs.u.dtype, inputs.A.shape[-1]) is not Backend.MAMBA_SSM:
        return selective_scan_with_state(inputs, None, reverse)[0]
    check_shapes(inputs, None)
    return _flip(cuda.scan(inputs.map_sequences(_flip))) if reverse else cuda.scan(inputs)


def selective_scan_with_state(
    inputs: ScanInputs, initial_state: Tensor | None = None, reverse: bool = False
) -> tuple[Tensor, Tensor]:
    """Scan from `initial_state` (batch, width, state), and return the final state too.

    States are float32 whatever the autocast setting (float64 if `u` is). This never uses mamba-ssm,
    whose kernel takes no initial state and ignores the gradient of the final one.
    """
    check_shapes(inputs, initial_state)
    dtype, device = inputs.u.dtype, inputs.u.device

    def widen(tensor: Tensor) -> Tensor:
        return tensor.to(torch.promote_types(dtype, torch.float32))

    inputs = inputs.map_parameters(widen)
    state = None if initial_state is None else widen(initial_state)
    if scan_backend(device, dtype) is Backend.FUSED_CPU:
        inputs = inputs.map_sequences(_for_kernels)
        y, state = cpu.scan(inputs._replace(B=widen(inputs.B), C=widen(inputs.C)), state, reverse)
    else:
        inputs = inputs.map_sequences(widen)
        scan = parallel.scan if torch.compiler.is_exporting() else parallel.scan_in_chunks
        y, state = scan(inputs.map_sequences(_flip) if reverse else inputs, state)
        y = _flip(y) if reverse else y
    return y.to(dtype), state


def causal_conv_silu(x: Tensor, weight: Tensor, bias: Tensor, reverse: bool = False) -> Tensor:
    """SiLU of a causal depthwise convolution: x (batch, length, width), weight (width, taps)."""
    if x.ndim != 3 or weight.ndim != 2 or not x.shape[2:] == weight.shape[:1] == bias.shape:
        shapes = ", ".join(str(tuple(t.shape)) for t in (x, weight, bias))
        raise ValueError(f"x, weight and bias do not share one width: {shapes}.")
    if scan_backend(x.device, x.dtype) is Backend.FUSED_CPU:
        return conv_op(_for_kernels(x), weight.float().T, bias.float(), reverse).to(x.dtype)
    if reverse:
        return _flip(causal_conv_silu_reference(_flip(x), weight, bias))
    return causal_conv_silu_reference(x, weight, bias)


def project(x: Tensor, weight: Tensor) -> Tensor:
    """`F.linear` without a bias, by whichever product is faster here."""
    many_rows = math.prod(x.shape[:-1]) >= _FEWEST_ROWS
    if not (_OWN_PROJECTIONS and many_rows and _own_products_suit(x, weight)):
        return F.linear(x, weight)
    return matmul_op(x.flatten(0, -2), weight.T, False).unflatten(0, x.shape[:-1])


def suits_whole_layer(tokens: Tensor, in_weight: Tensor) -> bool:
    """Whether `cpu.layer` is the faster way: sequences and weights fit a cache, and share out."""
    if torch.compiler.is_compiling() or tokens.ndim != 3 or in_weight.numel() > _MAX_WEIGHTS:
        return False
    if not (_own_products_suit(tokens, in_weight) or _own_bf16_products_suit(tokens, in_weight)):
        return False
    batch, length, _ = tokens.shape
    idle = -batch % torch.get_num_threads()
    return 8 * idle < batch and _MIN_STEPS <= length <= _MAX_VALUES // len(in_weight)


def _own_products_suit(x: Tensor, weight: Tensor) -> bool:
    if torch.compiler.is_exporting() or torch.is_autocast_enabled("cpu") or not _OWN_PRODUCTS:
        return False
    floats = x.dtype == weight.dtype == torch.float32
    return floats and x.is_cpu and weight.is_cpu and x.shape[-1:] == weight.shape[1:]


def _own_bf16_products_suit(x: Tensor, weight: Tensor) -> bool:
    mixed = torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu") == torch.bfloat16
    floats = x.dtype in DTYPES and weight.dtype == torch.float32
    on_cpu = x.is_cpu and weight.is_cpu
    return _OWN_BF16_PRODUCTS and mixed and floats and on_cpu and x.shape[-1:] == weight.shape[1:]


def _for_kernels(sequence: Tensor) -> Tensor:
    return sequence if sequence.dtype in DTYPES else sequence.float()


def _flip(sequence: Tensor) -> Tensor:
    return sequence.flip(1)
