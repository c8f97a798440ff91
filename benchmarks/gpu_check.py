"""Check and time batlight on a CUDA device. It needs no data.

    make gpu-check

It compares the scan with the reference, fits and resumes each task, and times the Mamba layer and
a step of SambaMixer-L's encoder. It exits with 1 if there is no GPU, if a check fails, or if the
scan in PyTorch is slower than mambapy. `--rehearse` runs the same code at a small size on the CPU.
"""

import argparse
import itertools
import math
import statistics
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from mamba_layer import SHAPES, never
from mambapy.mamba import MambaBlock
from torch import Tensor, nn

import batlight
from batlight.nn import Layout, Mamba, mamba
from batlight.ops import ScanInputs, cuda, dispatch, recurrence, selective_scan_reference
from batlight.ops.dispatch import Backend
from batlight_plugins.networks.encoders.sambamixer import SambaMixerEncoder
from batlight_plugins.soc.examples import day

TOLERANCES = {torch.float32: 1e-4, torch.bfloat16: 2e-2}  # of a tensor's largest value
SCAN_SHAPES = [(1, 2, 3, 2), (3, 77, 40, 5), (2, 600, 128, 24)]  # batch, length, width, state
IN_SERVICE = {"period_s": 10, "length": 90, "guard": True, "service": {"least_capacity": 0.7}}
FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "soh": ("demo", {}),
    "soh in bf16": ("demo", {"model.encoder": "sambamixer", "trainer.precision": "bf16-mixed"}),
    "soh_charge": ("charge_demo", {}),
    "soc": ("soc_demo", {}),
    "soc in service": (
        "my_cells_soc",
        {"data": {"class_path": "simulated_drive", "init_args": IN_SERVICE}},
    ),
    "soc_field": (
        "my_field_soc",
        {"data.files": {"day": day(0)}, "data.rated_capacity_ah": 2, "model.head": "field"},
    ),
    "soc of a pack": ("li_mamba_pack_graphconv", {}),
    "life": ("life_demo", {}),
}


def using(method: str) -> ExitStack:
    """Make every Mamba layer scan with this method, also on the CPU."""

    def backend(*_: Any) -> Backend:
        return Backend.MAMBA_SSM if method == "mamba-ssm" else Backend.CHUNKED

    patches = ExitStack()
    patches.enter_context(mock.patch.object(dispatch, "scan_backend", backend))
    patches.enter_context(mock.patch.object(recurrence, "_runs_in_order", never))
    patches.enter_context(mock.patch.object(mamba, "suits_whole_layer", never))
    if other := {"loop": loop_scan, "mambapy": mambapy_scan}.get(method):
        patches.enter_context(mock.patch.object(mamba, "selective_scan", partial(turned, other)))
    return patches


def turned(scan: Callable[[ScanInputs], Tensor], inputs: ScanInputs, reverse: bool) -> Tensor:
    if not reverse:
        return scan(inputs)
    return scan(inputs.map_sequences(lambda sequence: sequence.flip(1))).flip(1)


def loop_scan(inputs: ScanInputs) -> Tensor:
    return selective_scan_reference(inputs)[0]


def mambapy_scan(inputs: ScanInputs) -> Tensor:
    u, delta, A, B, C, D, z, bias, _ = inputs
    return MambaBlock.selective_scan(None, u, F.softplus(delta + bias), A, B, C, D) * F.silu(z)


def check_scan(method: str, dtype: torch.dtype, device: str) -> None:
    """The values and all gradients, in both directions, against float64 on the CPU."""
    for (batch, length, width, state), reverse in itertools.product(SCAN_SHAPES, (False, True)):
        u, delta, z, gradient = torch.randn(4, batch, length, width).to(dtype)
        B, C = torch.randn(2, batch, length, state).to(dtype)
        D, bias = torch.randn(width), torch.randn(width) - 2
        operands = u, delta, -2 * torch.rand(width, state), B, C, D, z, bias
        ours = [tensor.to(device, copy=True).requires_grad_() for tensor in operands]
        exact = [tensor.double().requires_grad_() for tensor in operands]
        with using(method):
            y = dispatch.selective_scan(ScanInputs(*ours, True), reverse)
            actual = y, *torch.autograd.grad(y, ours, gradient.to(y))
        y = turned(loop_scan, ScanInputs(*exact, True), reverse)
        expected = y, *torch.autograd.grad(y, exact, gradient.to(y))
        for own, wanted in zip(actual, expected, strict=True):
            allowed = TOLERANCES[dtype] * wanted.abs().max().item()
            torch.testing.assert_close(own.to(wanted), wanted, rtol=0, atol=allowed)


def check_fit(recipe: str, changes: dict[str, Any], device: str) -> None:
    """One short epoch, and a second one after a resume. The model must then open on the CPU."""
    brief = {"accelerator": device, "limit_train_batches": 3, "check_val_every_n_epoch": 1}
    changes = changes | {f"trainer.{key}": value for key, value in brief.items()}
    changes["intervals.refits"] = 0
    with tempfile.TemporaryDirectory() as folder:
        fit = partial(batlight.fit, recipe, run_dir=Path(folder, "run"), quiet=True)
        first = fit(changes | {"trainer.max_epochs": 1, "trainer.limit_test_batches": 0})
        run = fit(changes | {"trainer.max_epochs": 2, "ckpt_path": first.path})
        assert math.isfinite(run.metrics["test"]["mae"])
        batlight.load(run)


def seconds(module: nn.Module, tokens: Tensor, method: str, bf16: bool, parts: int) -> float:
    """Of a training step, with the batch in `parts`. It is infinite if memory runs out."""
    optimizer, times = torch.optim.AdamW(module.parameters(), 1e-5, fused=True), []
    try:
        while len(times) < 2 or (len(times) < 8 and sum(times) < 10):
            start = time.perf_counter()
            optimizer.zero_grad()
            for part in tokens.chunk(parts):
                with using(method):
                    with torch.autocast(tokens.device.type, torch.bfloat16, enabled=bf16):
                        loss = module(part).float().square().mean()
                    loss.backward()
            optimizer.step()
            if tokens.is_cuda:
                torch.cuda.synchronize()
            times.append(time.perf_counter() - start)
    except torch.OutOfMemoryError:
        return math.inf
    return statistics.median(times[1:])  # the first step warms up


def check_speed(methods: list[str], device: str, small: bool) -> None:
    """All methods are batlight's layer, each with another scan."""
    cases: dict[str, Any] = {
        f"Layer {batch}, {length}, {width}, {state}": (Mamba(width, state), batch, length, width, 1)
        for batch, length, width, state in ([(2, 40, 16, 4)] if small else SHAPES)
    }
    batch, length, width, layers = (3, 16, 16, 1) if small else (32, 128, 768, 12)
    encoder = SambaMixerEncoder(Layout(data=None, length=length, width=width), layers, 24)
    cases["SambaMixer-L"] = encoder, batch, length, width, 3
    print(f"\n| A step, in ms | {' | '.join(methods)} |\n|{' --- |' * (1 + len(methods))}")
    lost = []
    for bf16 in (False, True) if small or dispatch.has_bf16(device) else (False,):
        for name, (module, *shape, parts) in cases.items():
            tokens, row = torch.randn(shape, device=device), f"{name}, bf16" if bf16 else name
            times = {m: seconds(module.to(device), tokens, m, bf16, parts) for m in methods}
            texts = (f"{1e3 * s:.1f}" if s < math.inf else "no memory" for s in times.values())
            print(f"| {row} | {' | '.join(texts)} |", flush=True)
            if times["batlight"] >= times["mambapy"]:  # also if both ran out of memory
                lost.append(row)
    assert small or not lost, f"mambapy is faster than the scan in PyTorch: {'; '.join(lost)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rehearse", action="store_true")
    small = parser.parse_args().rehearse
    if not (small or torch.cuda.is_available()):
        sys.exit(f"torch {torch.__version__} finds no GPU, so nothing was checked.")
    device = "cpu" if small else "cuda"
    print(f"torch {torch.__version__} on {'the CPU' if small else torch.cuda.get_device_name()}")
    torch.manual_seed(0)
    scans = ["batlight", "mamba-ssm"] if not small and cuda.find_kernel() else ["batlight"]
    checks = {
        f"scan of {method} in {dtype}": partial(check_scan, method, dtype, device)
        for method, dtype in itertools.product(scans, TOLERANCES)
    }
    checks |= {f"fit of {name}": partial(check_fit, *fit, device) for name, fit in FITS.items()}
    checks["speed"] = partial(check_speed, ["loop", "mambapy", *scans], device, small)
    failed = []
    for name, check in checks.items():
        start = time.monotonic()
        try:
            check()
        except Exception:  # go on, so that one run finds all faults
            traceback.print_exc()
            failed.append(name)
        result = "FAILED" if name in failed else "passed"
        print(f"{name}: {result} in {time.monotonic() - start:.0f} s", flush=True)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
