"""The seconds of a training step of SambaMixer-L as shipped, and the fit's peak memory.

    python benchmarks/sambamixer.py [--against OTHER_CHECKOUT] [--rounds 1] [--steps 4]

It needs NASA's data, and Linux or macOS. With `--against`, another checkout runs its own default
command in turn. Then it times the step's matrix products alone, and lists the slowest operators.
It exits with 1 if this checkout needs over 4 GB, or gains less than the target over the other.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path
from typing import NamedTuple

MAX_GB = 4.0
MIN_GAIN = {"32-true": 1.3, "bf16-mixed": 2.0}
MICRO_BATCHES = 11, 11, 10
LENGTH, WIDTH, LAYERS, STATES = 128, 768, 12, 24


class Fit(NamedTuple):
    step_s: float
    gigabytes: float
    precision: str


def measure(checkout: Path, steps: int, precision: str | None) -> Fit:
    """The fit also validates one batch, and writes its checkpoints."""
    with tempfile.TemporaryDirectory() as folder:
        # Installed on its own, because each checkout has its own entry points.
        install = "pip", "install", "--quiet", "--no-deps", f"--target={folder}/site", checkout
        subprocess.run([sys.executable, "-m", *install], check=True)
        flags = [f"--config={checkout / 'recipes/sambamixer_l.yaml'}", f"--run_dir={folder}/run"]
        trainer = {"max_steps": steps, "limit_train_batches": steps, "precision": precision}
        trainer |= {"limit_val_batches": 1, "limit_test_batches": 0}
        flags += [f"--trainer.{key}={value}" for key, value in trainer.items() if value is not None]
        process = subprocess.Popen(
            [sys.executable, "-m", "batlight", "fit", *flags],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": f"{folder}/site"},
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"The fit in {checkout} failed.")
        record = json.loads(Path(folder, "run/provenance.json").read_text("utf-8"))
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    fit = Fit(record["training"]["median_step_s"], peak_bytes / 1e9, record["precision"])
    print(f"{checkout}: {fit.step_s:.1f} s a step in {fit.precision}, {fit.gigabytes:.2f} GB")
    return fit


def profile(step_s: float, bf16: bool) -> None:
    """Imported late, because a child's peak memory begins at its parent's."""
    import torch

    from batlight.machine import keep_freed_memory
    from batlight.nn import Layout
    from batlight.ops.dispatch import project
    from batlight_plugins.networks.encoders.sambamixer import SambaMixerEncoder

    keep_freed_memory()
    encoder = SambaMixerEncoder(Layout(data=None, length=LENGTH, width=WIDTH), LAYERS, STATES)
    autocast = torch.autocast("cpu", torch.bfloat16, enabled=bf16)

    def product_s(weight: torch.Tensor, rows: int) -> float:
        """With the two products of its backward pass."""
        inputs = torch.randn(rows, weight.shape[1], requires_grad=True)
        gradient = torch.randn(rows, len(weight), dtype=torch.bfloat16 if bf16 else None)
        times = timeit.repeat(
            lambda: autocast(project)(inputs, weight).backward(gradient), number=1
        )
        return statistics.median(times)

    last_block = zip(encoder.mixers[-2:], (LENGTH, WIDTH), strict=True)
    block_s = sum(
        product_s(linear.weight, size * steps)
        for mixer, steps in last_block
        for linear in mixer.modules()
        if isinstance(linear, torch.nn.Linear)
        for size in MICRO_BATCHES
    )
    products_s = block_s * sum(1 - mixer.drop_path for mixer in encoder.mixers[::2])
    print(f"The matrix products alone: {products_s:.1f} s, {products_s / step_s:.0%} of the step")

    def step() -> None:
        for size in MICRO_BATCHES:
            autocast(encoder)(torch.randn(size, LENGTH, WIDTH)).square().mean().backward()

    step()
    with torch.profiler.profile() as profiler:
        step()
    times = {event.key: event.self_cpu_time_total for event in profiler.key_averages()}
    for name in sorted(times, key=times.get, reverse=True)[:12]:
        print(f"{times[name] / sum(times.values()):4.0%} {name}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--precision", choices=MIN_GAIN, help="By default, the recipe chooses.")
    options = parser.parse_args()
    fits, gains = [], []
    for _ in range(options.rounds):
        fits.append(measure(Path(__file__).resolve().parents[1], options.steps, options.precision))
        if options.against:
            other = measure(options.against.resolve(), options.steps, None)
            gains.append(other.step_s / fits[-1].step_s)
    missed, precision = max(fit.gigabytes for fit in fits) > MAX_GB, fits[0].precision
    if gains:
        print(f"{statistics.median(gains):.2f} times as fast; the target is {MIN_GAIN[precision]}")
        missed |= statistics.median(gains) < MIN_GAIN[precision]
    profile(statistics.median(fit.step_s for fit in fits), precision == "bf16-mixed")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
