"""`batlight select-features`."""

import argparse
import json
from pathlib import Path

from jsonargparse import ArgumentParser

from batlight.errors import BatlightError
from batlight.runs.recipes import find_recipe, find_study, read_mapping
from batlight.studies.select_features import SelectionStudy, select_features
from batlight.training.arguments import CONFIG_FLAGS, options
from batlight.training.console import quieten_lightning
from batlight.training.parse_errors import explain


def run(command: str, arguments: list[str]) -> None:
    quieten_lightning()
    parser = ArgumentParser(prog=f"batlight {command}", exit_on_error=False, allow_abbrev=False)
    parser.add_argument(*CONFIG_FLAGS, action="config", help="A study file, or a packaged study.")
    parser.add_argument("--run_dir", type=Path | None, help="By default a new folder under runs/.")
    parser.add_class_arguments(SelectionStudy)
    own: list[str] = []
    of_recipe: list[str] = []
    for flag, value in options(arguments):
        if flag in CONFIG_FLAGS and value:
            flag, value = "--config", _study_as_json(value)
        chosen = of_recipe if flag.startswith("--data") else own
        chosen.append(flag if value is None else f"{flag}={value}")
    try:
        settings = parser.parse_args(own).as_dict()
    except argparse.ArgumentError as error:
        raise BatlightError(explain(str(error), parser)) from error
    run_dir = settings.pop("run_dir")
    settings.pop("config", None)
    settings["overrides"] = [*settings["overrides"], *of_recipe]
    select_features(SelectionStudy(**settings), run_dir)


def _study_as_json(name: str) -> str:
    study = read_mapping(path := find_study(name))
    if isinstance(study.get("recipe"), str):  # it may lie beside the study
        study["recipe"] = str(find_recipe(study["recipe"], extended_by=path))
    return json.dumps(study, default=str)
