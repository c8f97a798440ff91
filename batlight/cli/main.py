"""Pick the command, and turn a user's mistake into one message and exit status 2."""

import gc
import importlib
import importlib.util
import sys
from collections.abc import Sequence
from types import ModuleType

import batlight
from batlight.errors import BatlightError, suggest
from batlight.terminal import lenient_output

# Command: its module, and what it does.
COMMANDS = {
    "demo": ("fit", "Train a model on simulated cells, and check a pack, in a minute."),
    "examples": ("packaged", "Write simulated files on which to try the other commands."),
    "fit": ("fit", "Train a recipe, then test the best checkpoint."),
    "validate": ("fit", "Score a trained model on the validation data."),
    "test": ("fit", "Score a trained model on the test cells."),
    "predict": ("fit", "Write a trained model's estimates for the test cells."),
    "estimate": ("estimate", "Apply a trained model to cycler files."),
    "fleet": ("fleet", "Estimate and rank a folder of many batteries."),
    "export": ("export", "Write a model as C or ONNX, checked against PyTorch."),
    "inspect": ("inspect", "Show how a cycler file is understood."),
    "convert": ("convert", "Write cycler files as BDF CSV or Parquet."),
    "report": ("report", "Write one HTML page about runs or studies."),
    "compare": ("study", "Compare recipes and variants over folds and seeds."),
    "tune": ("study", "Search a recipe's settings on validation data."),
    "select-features": ("study", "Choose the channels that a model needs."),
    "plugins": ("packaged", "List the installed plugins."),
    "recipes": ("packaged", "List the packaged recipes, or copy one to edit."),
    "models": ("packaged", "List the packaged models, or show the card of one."),
    "data": ("data", "List the public data sets, or get one."),
    "check": ("check", "Validate recipes without data or training."),
}


def _usage() -> str:
    commands = "\n".join(f"  {name:<17}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: batlight COMMAND [options]\n\n"
        f"Estimate the state of battery cells.\n\ncommands:\n{commands}\n\n"
        "options:\n"
        "  --help    Show this, or after a command, its options.\n"
        "  --version Show the version.\n"
        "  --debug   Show the traceback of an error.\n\n"
        "Try: batlight demo"
    )


def _import_quickly(name: str) -> ModuleType:
    """Pause the garbage collector, which would take a third of the time to import torch."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


@lenient_output()
def main(argv: Sequence[str] | None = None) -> int:
    given = list(sys.argv[1:] if argv is None else argv)
    command, *arguments = [argument for argument in given if argument != "--debug"] or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"batlight {batlight.__version__}" if command == "--version" else _usage())
        return 0
    try:
        if command not in COMMANDS:
            raise BatlightError(f"Unknown command {command!r}. {suggest(command, COMMANDS)}")
        if argv is None:
            # Lightning would start other processes with `python FILE`. A Windows .exe fails there.
            sys.modules["__main__"].__spec__ = importlib.util.find_spec("batlight.__main__")
        load = _import_quickly if argv is None else importlib.import_module
        load(f"batlight.cli.{COMMANDS[command][0]}").run(command, arguments)
    except (BatlightError, OSError) as error:
        if "--debug" in given:
            raise
        print(f"error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        if "--debug" in given:
            raise
        print("error: The memory is full. Give fewer files, or split a long one.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
