"""What a new install waits for its compilers.

    python benchmarks/first_use.py

Each case runs twice in fresh processes, the first time with empty caches. It exits with 1 if a
fit waits over 10 s, or `estimate` with a packaged model over 3 s.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from batlight_plugins.soc.examples import day

FIT = """
import time, torch
from batlight.nn import Mamba
layer, times = Mamba(64), []
for _ in range(2):  # as a fit does: whole batches, and then one long sequence
    start = time.perf_counter()
    for shape in [(32, 128, 64), (1, 4096, 64)]:
        layer(torch.randn(shape)).sum().backward()
    times.append(time.perf_counter() - start)
print(times[0] - times[1])
"""
ESTIMATE = """
import time, warnings, batlight
warnings.simplefilter("ignore")
model, table, times = batlight.load("{}"), batlight.read("day.csv"), []
for _ in range(2):
    start = time.perf_counter()
    model.estimate(table)
    times.append(time.perf_counter() - start)
print(times[0] - times[1])
"""
CASES = {"a Mamba layer's training": (FIT, 10.0)}
CASES |= {
    f"estimate with {name}": (ESTIMATE.format(name), 3.0)
    for name in ("lg-hg2-bms", "lg-hg2-soc", "nasa-soh", "tju-nca-soh")
}


def main() -> int:
    missed = False
    for name, (code, limit_s) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            day(0).to_csv(Path(folder, "day.csv"), index=False)
            options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}}
            first, later = (
                float(subprocess.check_output([sys.executable, "-c", code], **options))
                for _ in range(2)
            )
        print(f"{name}: {first:.1f} s the first time, and {later:.1f} s in a later process")
        missed |= first > limit_s
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
