"""Translate between batlight's recipes and what LightningCLI parses.

jsonargparse knows neither `extends` nor entry points, so recipes are unrolled and plugin names
become import paths before it sees them. Saved recipes get the names back.
"""

import json
import pkgutil
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from batlight import registry
from batlight.config.branches import merge
from batlight.config.settings import NO_VALUE, RECIPE, Setting, as_text, plain
from batlight.errors import BatlightError, errors_about
from batlight.runs.recipes import read_chain, read_mapping

# Left empty, as when all their lines are commented out, these count as absent.
_SECTIONS = ("data", "model", "trainer", "class_path", "init_args")
_SLOT_OPTION = re.compile(r"model\.(?:init_args\.)?(?!init_args)(\w+)\.(?:init_args\.)?(\w+)")


def expand(
    settings: Sequence[Setting], replaced: Mapping[str, str] | None = None
) -> list[tuple[str, str]]:
    """Arguments that jsonargparse understands, each with the recipe that it came from, if any."""
    expanded = []
    branches: dict[str, Any] = {}
    for key, value in settings:
        text = as_text(value)
        if value is NO_VALUE:
            expanded.append(("", f"--{key}"))
        elif branch := re.fullmatch(r"model(?:\.init_args)?\.branches(?:\.(.+))?", key):
            value = _yaml(key, value) if isinstance(value, str) else plain(value)
            merge(branches, branch[1].split(".") if branch[1] else [], value)
        elif key == RECIPE:
            for path, recipe in read_chain(text, replaced):
                with errors_about(path):
                    model = recipe.get("model")
                    options = model.get("init_args") if isinstance(model, dict) else None
                    if isinstance(options, dict) and "branches" in options:
                        merge(branches, [], options.pop("branches"))
                    resolved = _resolve_names([], recipe)
                expanded.append((f"{path}: ", f"--config={json.dumps(resolved, default=str)}"))
        elif text == "null" and (option := _SLOT_OPTION.fullmatch(key)):
            # So deep down, jsonargparse would turn a null into the text "None".
            slots = {option[1]: {"init_args": {option[2]: None}}}
            expanded.append(("", f"--config={json.dumps({'model': {'init_args': slots}})}"))
        else:
            keys = key.split(".")
            nested = keys[0] in ("data", "model", "trainer") and text.lstrip().startswith("{")
            resolved = _resolve_names(keys, _yaml(key, text) if nested else text)
            expanded.append(("", f"--{key}={as_text(resolved)}"))
    if branches:
        expanded.append(("", f"--model.branches={as_text(branches)}"))
    return expanded


def _yaml(key: str, text: str) -> Any:
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise BatlightError(f"--{key}: {text} is not valid YAML.") from error


def _plugin_kind(keys: list[str]) -> str | None:
    match [key for key in keys if key not in ("init_args", "class_path", "help")]:
        case ["data" | "model" as key]:
            return registry.KIND_BY_KEY[key]
        case ["model", key] if key in registry.SLOT_KEYS:
            return registry.KIND_BY_KEY[key]
    return None


def _resolve_names(keys: list[str], value: Any) -> Any:
    if isinstance(value, dict):
        return {
            key: _resolve_names([*keys, *str(key).split(".")], item)
            for key, item in value.items()
            if item is not None or key not in _SECTIONS
        }
    if value == "wandb" and keys in (["trainer", "logger"], ["trainer", "logger", "class_path"]):
        return "lightning.pytorch.loggers.WandbLogger"
    kind = _plugin_kind(keys)
    if kind is None or not isinstance(value, str) or value == "null":
        return value
    if value.endswith((".yaml", ".yml")):
        return _resolve_names(keys, read_mapping(Path(value)))
    return value if "." in value else registry.import_path(registry.resolve(kind, value))


def restore_names(recipe: dict[str, Any]) -> None:
    """Replace import paths by plugin names, which stay valid when a class moves."""
    options = recipe["model"].get("init_args", {})
    for key in ("data", "model", *registry.SLOT_KEYS):
        section = (options if key in registry.SLOT_KEYS else recipe).get(key)
        if isinstance(section, dict) and "class_path" in section:
            cls = pkgutil.resolve_name(section["class_path"])
            section["class_path"] = registry.name_of(registry.KIND_BY_KEY[key], cls)
