"""The selective scan and Mamba's convolution, fast on every device."""

from batlight.ops.dispatch import (
    causal_conv_silu,
    scan_backend,
    selective_scan,
    selective_scan_with_state,
)
from batlight.ops.inputs import ScanInputs
from batlight.ops.reference import selective_scan_reference

__all__ = [
    "ScanInputs",
    "causal_conv_silu",
    "scan_backend",
    "selective_scan",
    "selective_scan_reference",
    "selective_scan_with_state",
]
