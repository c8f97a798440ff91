"""`batlight compare`, `tune` and `select-features`."""

import argparse
import sys
from pathlib import Path
from typing import Any, TypeVar

from jsonargparse import ArgumentParser

from batlight.config.parse_errors import explain
from batlight.config.settings import NO_VALUE, RECIPE, as_text, from_flags
from batlight.errors import BatlightError
from batlight.runs.recipes import PACKAGED, command_of, find_recipe, find_study, read_mapping
from batlight.studies import Comparison, Search, compare, tune
from batlight.studies.feature_selection.runner import SelectionStudy, select_features
from batlight.studies.jobs import settings_of
from batlight.studies.search.storage import without_password
from batlight.training.isolation import isolated

Study = TypeVar("Study")

_RECIPE_KEYS = ("data", "model", "trainer", "intervals", "mixed_precision", "init_from")
_COMMANDS: dict[str, Any] = {
    "compare": (Comparison, compare),
    "tune": (Search, tune),
    "select-features": (SelectionStudy, select_features),
}


def run(command: str, arguments: list[str]) -> None:
    sys.argv[:] = map(without_password, sys.argv)  # W&B records the command line
    cls, start = _COMMANDS[command]
    try:
        study, run_dir = read_study(cls, command, arguments)
    except BatlightError as error:  # it may quote a misplaced URL
        raise BatlightError(without_password(str(error))) from None
    start(study, run_dir)


@isolated()
def read_study(cls: type[Study], command: str, arguments: list[str]) -> tuple[Study, Path | None]:
    """The study and its `--run_dir`. Flags such as `--data.root` are added to its overrides."""
    parser = ArgumentParser(
        prog=f"batlight {command}",
        epilog="Flags under --data, --model and --trainer change every recipe of the study.",
        exit_on_error=False,
        allow_abbrev=False,
    )
    parser.add_argument(
        "-c", "--config", action="config", help="A study file, or a packaged study."
    )
    parser.add_argument("--run_dir", type=Path | None, help="By default a folder under runs/.")
    named = "name" in parser.add_class_arguments(cls)
    flags, overrides = [], []
    for setting in from_flags(arguments):
        key, value = setting
        if key == RECIPE and value is not NO_VALUE:
            value = _read_file(value, command, named)
        if key.partition(".")[0] in _RECIPE_KEYS:
            overrides.append(setting)
        else:
            flags.append(f"--{key}" if value is NO_VALUE else f"--{key}={as_text(value)}")
    try:
        settings = dict(vars(parser.parse_args(flags)))
    except argparse.ArgumentError as error:
        raise BatlightError(explain(str(error), parser)) from None
    run_dir = settings.pop("run_dir")
    settings.pop("config", None)
    if overrides:
        settings["overrides"] = settings_of(settings["overrides"], overrides)
    return cls(**settings), run_dir


def _read_file(name: str, command: str, named: bool) -> dict[str, Any]:
    study = read_mapping(path := find_study(name))
    if (meant := command_of(study)) not in (None, command):
        raise BatlightError(f"{name} is a study for `batlight {meant}`.")

    def beside(recipe: Any) -> Any:
        """The recipe beside the study file. If there is none, the working folder is tried later."""
        try:
            found = find_recipe(str(recipe), extended_by=path)
        except BatlightError:
            return recipe
        return recipe if found.parent == PACKAGED else str(found.absolute())

    if "recipe" in study:
        study["recipe"] = beside(study["recipe"])
    if isinstance(study.get("recipes"), list):
        study["recipes"] = list(map(beside, study["recipes"]))
    return {"name": path.stem} | study if named else study
