"""The selective scan, Mamba's convolution and a linear recurrence, fast on every device."""

from batlight.ops.dispatch import (
    causal_conv_silu,
    scan_backend,
    selective_scan,
    selective_scan_with_state,
)
from batlight.ops.inputs import ScanInputs
from batlight.ops.recurrence import linear_recurrence
from batlight.ops.reference import selective_scan_reference

__all__ = [
    "ScanInputs",
    "causal_conv_silu",
    "linear_recurrence",
    "scan_backend",
    "selective_scan",
    "selective_scan_reference",
    "selective_scan_with_state",
]
