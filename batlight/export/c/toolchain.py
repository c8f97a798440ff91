"""Compile an export: for this machine to check it, and for a Cortex-M7 to measure it."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from batlight.errors import BatlightError
from batlight.export.c.source import Translator, render
from batlight.export.check_data import Drive

C99 = ("-std=c99", "-O2")
CORTEX_M7 = ("-mcpu=cortex-m7", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv5-sp-d16")

_GUESSED_CODE_BYTES = 16 * 1024  # without the cross compiler, for all but the weights
_GUESSED_FRAME_BYTES = 512  # the same for the stack, beside the scratch arrays
_LIBM_STACK_BYTES = 128  # allowed for its functions, which the compiler's count leaves out


def split_command(text: str, windows: bool = os.name == "nt") -> list[str]:
    """A program's path may hold spaces, and on Windows backslashes."""
    if text and shutil.which(text):
        return [text]
    try:
        return [word.strip('"') for word in shlex.split(text, posix=not windows)]
    except ValueError as error:
        raise BatlightError(f"CC, {text}, is no command: {error}.") from error


def host_compiler() -> list[str]:
    for command in (split_command(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]):
        if command and shutil.which(command[0]):
            return command
    raise BatlightError(
        "A C export checks itself, for which it needs gcc or clang. Install one, or set CC."
    )


def _run(command: Sequence[Any], folder: str) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = done.stderr.strip()[:600]
        raise BatlightError(f"The export's check failed in {command[0]}: {cause}")
    return done.stdout


def run_on_host(
    folder: Path, prefix: str, drive: Drive, flags: Sequence[str] = (), ends: Any = None
) -> tuple[np.ndarray, int]:
    """The results from a reset state, (results, columns), and the size of the state in bytes.

    A stream has a result after each row. Another model has one after each of the rows `ends`.
    """
    return run_with_cells(folder, prefix, drive, flags, ends)[:2]


def run_with_cells(
    folder: Path, prefix: str, drive: Drive, flags: Sequence[str] = (), ends: Any = None
) -> tuple[np.ndarray, int, np.ndarray]:
    """`run_on_host`, and for a pack the numbers of its cells at the end."""
    due = np.zeros(len(drive.samples), bool)
    due[slice(None) if ends is None else ends] = True
    rows = np.column_stack([due, drive.elapsed_s, drive.samples])
    with tempfile.TemporaryDirectory() as work:
        Path(work, "filter.c").write_text(render("filter.c", prefix, streams=ends is None), "ascii")
        rows.astype(np.float32).tofile(Path(work, "in"))
        sources = ["-I", folder.absolute(), "filter.c", folder.absolute() / "model.c"]
        _run([*host_compiler(), *C99, *flags, *sources, "-lm", "-o", "filter"], work)
        _run([Path(work, "filter"), "in", "out"], work)
        written = np.fromfile(Path(work, "out"), np.float32)
    results, cells = np.split(written[2:], [len(written) - 2 - int(written[1])])
    return results.reshape(due.sum(), -1), int(written[0]), cells


def memory(folder: Path, prefix: str, source: Translator, state_bytes: int) -> dict[str, Any]:
    """The sizes for `model.json`. Without the cross compiler, flash and stack are estimates."""
    sizes = {"weight_bytes": source.weight_bytes, "state_bytes": state_bytes}
    try:
        return sizes | _measure_for_cortex_m7(folder, prefix) | {"measured": True}
    except (BatlightError, OSError):  # the cross compiler is missing, or its newlib
        return sizes | {
            "flash_bytes": source.weight_bytes + _GUESSED_CODE_BYTES,
            "static_ram_bytes": 0,
            "stack_bytes": source.scratch_bytes + _GUESSED_FRAME_BYTES,
            "measured": False,
        }


def _measure_for_cortex_m7(folder: Path, prefix: str) -> dict[str, int]:
    """The sizes of the model, linked with what it needs of libm."""
    compiler = ["arm-none-eabi-gcc", *CORTEX_M7]
    roots = [f"-Wl,-e,{prefix}_reset,--gc-sections"]  # model.o is one section, and so stays whole
    with tempfile.TemporaryDirectory() as work:
        _run([*compiler, *C99, "-fstack-usage", "-c", folder.absolute() / "model.c"], work)
        _run([*compiler, "--specs=nano.specs", "-nostartfiles", *roots, "model.o", "-lm"], work)
        text, data, bss = map(int, _run(["arm-none-eabi-size", "a.out"], work).split()[6:9])
        frames = re.findall(r"\t(\d+)\t", Path(work, "model.su").read_text("utf-8", "replace"))
    stack = sum(map(int, frames)) + _LIBM_STACK_BYTES  # no function calls itself
    return {"flash_bytes": text + data, "static_ram_bytes": data + bss, "stack_bytes": stack}
