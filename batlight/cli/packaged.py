"""`batlight plugins`, `recipes`, `models` and `examples`: list or copy what is installed."""

import json
from argparse import ArgumentParser
from dataclasses import asdict
from pathlib import Path

from batlight import registry
from batlight.errors import BatlightError, suggest
from batlight.runs.packaged_models import packaged_models
from batlight.runs.recipes import (
    command_of,
    packaged_recipe,
    packaged_recipes,
    packaged_studies,
    read_mapping,
    summary_line,
)


def run(command: str, arguments: list[str]) -> None:
    commands = {"plugins": _plugins, "models": _models, "examples": _examples, "recipes": _recipes}
    parser = ArgumentParser(prog=f"batlight {command}", description=commands[command].__doc__)
    commands[command](parser, arguments)


def _plugins(parser: ArgumentParser, arguments: list[str]) -> None:
    """List the installed plugins without importing them."""
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    as_json = parser.parse_args(arguments).json
    found = [plugin for kind in registry.KIND_BY_KEY.values() for plugin in registry.plugins(kind)]
    if as_json:
        print(json.dumps([asdict(plugin) for plugin in found], indent=2))
    else:
        width = max((len(plugin.name) for plugin in found), default=0)
        for plugin in found:
            source = f"{plugin.distribution} {plugin.version}"
            print(f"{plugin.kind:<13}{plugin.name:<{width}}  {source}")
    for plugin in found:
        registry.find(plugin.kind, plugin.name)  # fails if two distributions claim the name


def _models(parser: ArgumentParser, arguments: list[str]) -> None:
    """List the packaged models, or show the card of one."""
    parser.add_argument("name", nargs="?")
    name = parser.parse_args(arguments).name
    cards = {k: path.with_suffix(".md").read_text("utf-8") for k, path in packaged_models().items()}
    if name is None:
        for known, card in cards.items():
            print(f"{known:<18}{card.splitlines()[2]}")
    elif name in cards:
        print(cards[name], end="")
    else:
        raise BatlightError(f"There is no packaged model {name!r}. {suggest(name, cards)}")


def _examples(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write simulated files on which to try batlight."""
    folder_help = "a new or empty folder; by default %(default)s"
    parser.add_argument("folder", nargs="?", type=Path, default="example_data", help=folder_help)
    folder = parser.parse_args(arguments).folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise BatlightError(f"{folder} already exists. Name a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    commands = {plugin.name: plugin.load()(folder) for plugin in registry.plugins("examples")}
    print(f"The files in {folder} are simulated. Change to that folder, and try these commands.")
    for name, lines in commands.items():
        print(f"\n# {name}", *lines, sep="\n")


def _recipes(parser: ArgumentParser, arguments: list[str]) -> None:
    """List packaged recipes."""
    copy = parser.add_subparsers(dest="action").add_parser("copy", help="copy one to edit")
    copy.add_argument("name")
    copy.add_argument("destination", nargs="?", type=Path, default=Path(), help="a file or folder")
    options = parser.parse_args(arguments)
    if options.action == "copy":
        source = packaged_studies().get(options.name) or packaged_recipe(options.name)
        _copy(source, options.destination)
        return
    recipes = packaged_recipes() | packaged_studies()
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
    command = command_of(read_mapping(source)) if source.parent.name == "studies" else "fit"
    print(f"Edit {destination}, then run: batlight {command} --config {destination}")
