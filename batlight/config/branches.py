"""`model.branches`: plain data in a recipe, which becomes the slot factories of each branch."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

from jsonargparse import ArgumentParser

from batlight import registry
from batlight.config.parse_errors import explain
from batlight.errors import BatlightError, errors_about, suggest
from batlight.nn import Embedding, Encoder, Head, Layout, Spatial

_TYPES = {
    "embedding": Callable[[Layout], Embedding],
    "spatial": Callable[[Layout], Spatial],
    "encoder": Callable[[Layout], Encoder],
    "head": Callable[[Layout], Head],
}


def merge(branches: dict[str, Any], keys: list[str], value: Any) -> None:
    """Set what lies under `keys` in `branches`. jsonargparse would replace them whole.

    None removes an entry, and a slot that gets another plugin loses its options.
    """
    if isinstance(value, dict) and len(keys) < 3:
        for key in sorted(value, key=lambda key: key != "class_path"):
            merge(branches, [*keys, *str(key).split(".")], value[key])
        if len(keys) == 1:
            branches.setdefault(keys[0], {})
        return
    match [key for key in keys if key != "init_args"], value:
        case [], None:
            branches.clear()
        case [name], None:
            branches.pop(name, None)
        case [name, slot], None if len(keys) == 2:
            branches.setdefault(name, {}).pop(slot, None)
        case [name, slot], _ if len(keys) == 3:
            for key, item in (value or {}).items():
                merge(branches, [name, slot, str(key)], item)
        case [name, slot] | [name, slot, "class_path"], str():
            if branches.setdefault(name, {}).get(slot, {}).get("class_path") != value:
                branches[name][slot] = {"class_path": value}
        case [name, slot, option], _:
            entry = branches.setdefault(name, {}).setdefault(slot, {})
            entry.setdefault("init_args", {})[option] = value
        case _:
            raise BatlightError(
                f"{'.'.join(['model.branches', *keys])} cannot be {value!r}. Each branch has a "
                "name, and under it slots such as `encoder`."
            )


def factories(name: str, slots: Mapping[str, Any]) -> dict[str, Any]:
    """A slot may be a factory already, or plain data as in a recipe."""
    built = {}
    for key, slot in slots.items():
        if key not in _TYPES:
            raise BatlightError(f"Unknown key model.branches.{name}.{key}. {suggest(key, _TYPES)}")
        with errors_about(f"model.branches.{name}"):
            built[key] = slot if callable(slot) else _factory(key, slot)
    return built


def _factory(key: str, slot: str | dict[str, Any]) -> Any:
    slot = {"class_path": slot} if isinstance(slot, str) else dict(slot)
    if not isinstance(path := slot.get("class_path"), str):
        raise BatlightError(f"{key} needs a class_path. See `batlight plugins` for what fits.")
    if "." not in path:
        slot["class_path"] = registry.import_path(registry.resolve(registry.kind_of(key), path))
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{key}", type=_TYPES[key])
    try:
        return parser.instantiate(parser.parse_object({key: slot}))[key]
    except argparse.ArgumentError as error:
        raise BatlightError(explain(str(error), parser)) from error
