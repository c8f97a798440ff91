"""The seconds of a training step of SambaMixer-L as shipped, and the fit's peak memory.

    python benchmarks/sambamixer.py [--against OTHER_CHECKOUT] [--steps 4] [--precision bf16-mixed]

It needs NASA's data, and Linux or macOS. With `--against`, another checkout runs its own recipe
too. It exits with 1 if this one needs over 4 GB, or is not twice as fast as the other.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

MAX_GB, MIN_GAIN = 4.0, 2.0


def measure(checkout: Path, steps: int, precision: str) -> tuple[float, float]:
    """The fit also validates one batch, and writes its checkpoints."""
    paths = os.pathsep.join(map(str, (checkout, checkout / "plugins")))
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--config={checkout / 'recipes/sambamixer_l.yaml'}", f"--run_dir={folder}/run"]
        limits = {"max_steps": steps, "limit_val_batches": 1, "limit_test_batches": 0}
        flags += [f"--trainer.{key}={value}" for key, value in limits.items()]
        flags += [f"--trainer.limit_train_batches={steps}", f"--trainer.precision={precision}"]
        process = subprocess.Popen(
            [sys.executable, "-m", "batlight", "fit", *flags],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": paths},
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"The fit in {checkout} failed.")
        training = json.loads(Path(folder, "run/provenance.json").read_text("utf-8"))["training"]
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{checkout}: {training['median_step_s']:.1f} s a step, {peak_bytes / 1e9:.2f} GB")
    return training["median_step_s"], peak_bytes / 1e9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--precision", default="32-true")
    options = parser.parse_args()
    settings = options.steps, options.precision
    seconds, gigabytes = measure(Path(__file__).resolve().parents[1], *settings)
    gain = MIN_GAIN
    if options.against:
        gain = measure(options.against.resolve(), *settings)[0] / seconds
        print(f"{gain:.2f} times as fast")
    return int(gigabytes > MAX_GB or gain < MIN_GAIN)


if __name__ == "__main__":
    sys.exit(main())
