"""Instructions, RAM and flash of C exports on QEMU's Cortex-M7.

python benchmarks/firmware.py [RUN...] [--series N] [--voltage-limits LOW HIGH]

Without a run folder, it takes three recipes as they start, scaled on a simulated cell: the costs
hardly depend on the weights. It needs the tools that examples/cortex_m7/Makefile names. Emulated
instructions are not cycles on a board.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import torch

from batlight.config.settings import from_overrides
from batlight.export import export
from batlight.runs import checkpoint
from batlight.training.experiment import Experiment
from batlight.training.isolation import isolated

RECIPES = ("soc_lg_hg2", "li_mamba", "soc_lstm")
MAKEFILE = Path(__file__).parents[1] / "examples/cortex_m7/Makefile"


@isolated()
def untrained(recipe: str, path: Path) -> Path:
    experiment = Experiment(from_overrides({"config": recipe, "data": "simulated_drive"}))
    experiment.datamodule.setup("fit")
    experiment.model.network.calibrate(experiment.datamodule.calibration_batches())
    entry = checkpoint.describe(experiment.model.network)
    torch.save({checkpoint.KEY: entry, "state_dict": experiment.model.state_dict()}, path)
    return path


def measure(model: Path, int8: bool, series: int, limits: list[float] | None) -> str:
    with tempfile.TemporaryDirectory() as folder:
        size = 3.0 if model.name.startswith("any-") else None
        options = {"int8": int8, "rated_capacity_ah": size, "series": series}
        options["voltage_limits"] = limits
        memory = export(model, folder, format="c", **options)["memory"]
        command = ["make", "-s", "-f", str(MAKEFILE), f"EXPORT={folder}", "measure"]
        used = json.loads(subprocess.check_output(command))
    ram = used["state_bytes"] + used["stack_bytes"] + memory["static_ram_bytes"]
    figures = used["most_instructions"], used["state_bytes"], ram, memory["flash_bytes"]
    figures += (used["limits_instructions"],) if limits else ()
    return " | ".join(f"{figure:,}" for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*")
    parser.add_argument("--series", type=int, default=1, help="the cells of a pack")
    parser.add_argument("--voltage-limits", nargs=2, type=float, help="adds the cost of their call")
    options = parser.parse_args()
    print("| | Instructions a step, at most | State | RAM with stack | Flash |")
    with tempfile.TemporaryDirectory() as folder:
        models = {name: Path(name) for name in options.runs}
        for name, path in (models or {r: untrained(r, Path(folder, r)) for r in RECIPES}).items():
            for int8 in (False, True)[: 1 + (options.series == 1 and not options.voltage_limits)]:
                figures = measure(path, int8, options.series, options.voltage_limits)
                print(f"| `{name}`{', int8' if int8 else ''} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
