"""Time the forward and backward pass of one Mamba layer: batlight, a plain loop, and mambapy.

    python benchmarks/mamba_layer.py

All three get the same weights and input, and must agree before they are timed. The loop is the
same layer on the reference operators. Exits with 1 if the speed-up over it misses the target.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from mambapy.mamba import MambaBlock, MambaConfig
from torch import Tensor

from batlight.nn import Mamba
from batlight.ops import ScanInputs, selective_scan_reference
from batlight.ops.reference import causal_conv_silu_reference

SHAPES = [(32, 128, 256, 16), (32, 256, 128, 16), (8, 1024, 64, 64), (64, 200, 64, 16)]
TARGET = 4.0


def plain_loop(layer: Mamba, tokens: Tensor) -> Tensor:
    x, z = layer.in_proj(tokens).chunk(2, dim=-1)
    u = causal_conv_silu_reference(x, layer.conv1d.weight[:, 0], layer.conv1d.bias).contiguous()
    step, B, C = layer.x_proj(u).split([layer.dt_rank, layer.d_state, layer.d_state], dim=-1)
    inputs = ScanInputs(u, F.softplus(layer.dt_proj(step)), -layer.A_log.exp(), B, C, layer.D, z)
    return layer.out_proj(selective_scan_reference(inputs)[0])


def median_seconds(forward: Callable[[Tensor], Tensor], tokens: Tensor, repeats: int) -> float:
    gradient, times = torch.randn_like(tokens), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        forward(tokens).backward(gradient)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])  # the first pass warms up


def measure(shape: tuple[int, int, int, int], repeats: int) -> list[float]:
    batch, length, d_model, d_state = shape
    layer = Mamba(d_model, d_state)
    peer = MambaBlock(MambaConfig(d_model, n_layers=1, d_state=d_state))
    peer.load_state_dict(layer.state_dict())
    tokens = torch.randn(batch, length, d_model, requires_grad=True)
    contenders = [peer, lambda x: plain_loop(layer, x), layer]
    with torch.no_grad():
        for other in contenders[:2]:
            torch.testing.assert_close(layer(tokens), other(tokens), rtol=1e-4, atol=1e-5)
    return [median_seconds(contender, tokens, repeats) for contender in contenders]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)

    print("| batch, length, d_model, d_state | mambapy | loop | batlight | × mambapy | × loop |")
    print("| --- | --- | --- | --- | --- | --- |")
    gains = []
    for shape in SHAPES:
        peer, loop, ours = measure(shape, options.repeats)
        gains.append((peer / ours, loop / ours))
        times = f"{peer:.2f} s | {loop:.2f} s | {ours:.3f} s"
        print(f"| {str(shape)[1:-1]} | {times} | {peer / ours:.1f} | {loop / ours:.1f} |")
    over_peer, over_loop = map(statistics.geometric_mean, zip(*gains, strict=True))
    print(f"| geometric mean | | | | {over_peer:.1f} | {over_loop:.1f} |")
    print(f"\nTarget of {TARGET:g} × the loop: {'met' if over_loop >= TARGET else 'missed'}")
    return int(over_loop < TARGET)


if __name__ == "__main__":
    sys.exit(main())
