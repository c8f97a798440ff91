"""`batlight recipes`."""

import argparse
from pathlib import Path

from batlight.errors import BatlightError
from batlight.runs.recipes import packaged_recipe, packaged_recipes, summary_line


def run(command: str, arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="batlight recipes", description="List packaged recipes.")
    copy = parser.add_subparsers(dest="action").add_parser("copy", help="copy one to edit")
    copy.add_argument("name")
    copy.add_argument("destination", nargs="?", type=Path, default=Path(), help="a file or folder")
    options = parser.parse_args(arguments)
    if options.action == "copy":
        _copy(packaged_recipe(options.name), options.destination)
        return
    recipes = packaged_recipes()
    width = max(map(len, recipes))
    for name, path in recipes.items():
        print(f"{name:<{width}}  {summary_line(path)}")


def _copy(source: Path, destination: Path) -> None:
    if destination.is_dir():
        destination /= source.name
    destination.parent.mkdir(parents=True, exist_ok=True)
    try:
        with destination.open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        raise BatlightError(f"{destination} already exists. Name another destination.") from None
    print(f"Edit {destination}, then run: batlight fit --config {destination}")
