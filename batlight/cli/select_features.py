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
    own, of_recipe = [], []
    for flag, value in options(arguments):
        if flag in CONFIG_FLAGS and value:
            study = read_mapping(path := find_study(value))
            if isinstance(study.get("recipe"), str):
                study["recipe"] = str(find_recipe(study["recipe"], extended_by=path))
            value = json.dumps(study, default=str)
        (of_recipe if flag.startswith("--data") else own).append(
            flag if value is None else f"{flag}={value}"
        )
    try:
        settings = parser.parse_args(
            [a.replace("-c=", "--config=", a.startswith("-c=")) for a in own]
        ).as_dict()
    except argparse.ArgumentError as error:
        raise BatlightError(explain(str(error), parser)) from error
    run_dir = settings.pop("run_dir")
    settings.pop("config", None)
    settings["overrides"] = [*settings["overrides"], *of_recipe]
    select_features(SelectionStudy(**settings), run_dir)
