"""`batlight export`."""

import argparse
from pathlib import Path
from typing import Any

from batlight.cli.files import FileParser, add_limit_flags, limit_options, read_options, warn

_MAX_INPUTS = 12  # that are all named


def run(command: str, arguments: list[str]) -> None:
    parser = FileParser(command, "Write a model as C or ONNX, checked against PyTorch.")
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run folder, a checkpoint or a packaged model")
    add("--format", required=True, choices=["c", "onnx"])
    add("-o", "--output", required=True, type=Path, metavar="DIR")
    data_help = "a cycler file for the check; by default, simulated signals"
    add("--data", type=Path, metavar="FILE", help=data_help)
    period_help = "the time between samples; it must divide the model's step"
    add("--period", type=float, metavar="S", help=period_help)
    add("--capacity", type=float, metavar="AH", help="the rated capacity, if not the model's")
    add("--series", type=int, default=1, metavar="N", help="the number of cells of a pack")
    add_limit_flags(parser)
    add("--prefix", default="batlight", help="the start of all names in the C code")
    add("--int8", action="store_true", help="store large matrices as bytes, in C")
    add("--force", action="store_true", help="replace files of the same names")
    options = parser.parse_args(arguments)

    # Imported late, so that --help answers at once.
    from batlight.export import export
    from batlight.inference.files import read_as_trained
    from batlight.runs.checkpoint import Checkpoint

    table = None
    if options.data:
        saved = Checkpoint.read(options.model)
        sampler = saved.build_network().spec.sampler
        reading = read_as_trained(
            options.data, read_options(options), saved, sampler, options.capacity
        )
        warn(options.data, reading.notes)
        table = reading.table
    facts = export(
        options.model,
        options.output,
        format=options.format,
        data=table,
        period_s=options.period,
        prefix=options.prefix,
        int8=options.int8,
        overwrite=options.force,
        rated_capacity_ah=options.capacity,
        series=options.series,
        **limit_options(options),
    )
    for name, text in _summary(facts, options).items():
        print(f"{name:<12}{text}")


def _summary(facts: dict[str, Any], options: argparse.Namespace) -> dict[str, str]:
    check, lines = facts["check"], {"Written": str(options.output)}
    inputs, each = facts["inputs"], "the pack" if "cell_outputs" in facts else "each cell"
    shown = inputs if len(inputs) <= _MAX_INPUTS else [*inputs[:4], "...", *inputs[-2:]]
    lines["Inputs"] = ", ".join(shown)
    lines["Outputs"] = ", ".join(facts["outputs"])
    if "limit_outputs" in facts:
        lines["On request"] = ", ".join(facts["limit_outputs"])
    if "period_s" in facts:
        lines["Inputs"] += f", every {facts['period_s']:g} s"
        if options.period is None and facts["period_s"] > 1:
            lines["Note"] = "A changing current needs denser samples, or means: see --period."
    lines["Check"] = (
        f"largest difference from PyTorch: {check['largest_difference']:.2g} {check['unit']}, in "
        f"{check['samples']:,} estimates on {options.data or 'made-up signals (see --data)'}"
    )
    if options.int8:
        lines["Int8"] = (
            f"rounding moves the estimate by {check['int8_mean_shift']:.2g} {check['unit']} on "
            f"average, and by {check['int8_largest_shift']:.2g} at most"
        )
    if not (memory := facts.get("memory")):
        return lines | {"Size": f"{facts['file_bytes']:,} bytes"}
    guessed = "estimated, as arm-none-eabi-gcc is missing"
    how = "for a Cortex-M7 at -O2" if memory["measured"] else guessed
    flash, weights = memory["flash_bytes"], memory["weight_bytes"]
    lines["Flash"] = f"{flash:,} bytes, of which {weights:,} are weights; {how}"
    lines["RAM"] = (
        "{state_bytes:,} bytes for {each}, {stack_bytes:,} of stack, and "
        "{static_ram_bytes:,} for libm".format(each=each, **memory)
    )
    if saved_bytes := memory.get("saved_bytes"):
        lines["Saved"] = f"{saved_bytes} bytes for {each} to save before a power loss"
    return lines
