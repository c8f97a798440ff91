"""Recipes and overrides as an ordered list of keys with values. Later ones win."""

import json
import os
from collections.abc import Iterable, KeysView, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batlight import registry
from batlight.errors import BatlightError

RECIPE = "config"  # the key whose value names a recipe
NO_VALUE = ...  # the value of a flag such as --help
IN_MEMORY = "<tables in memory>"  # what a saved recipe holds in their place

_SHORT_FLAGS = {"-c": RECIPE, "-h": "help"}


class Setting(NamedTuple):
    key: str  # such as `data.length`
    value: Any  # a Python value, or text as on the command line


Overrides = list[str] | dict  # flags such as `--data.length=64`, or values by their key


def from_flags(words: Iterable[str]) -> list[Setting]:
    """Read a command line, on which a value follows its flag after `=` or a space."""
    pending, settings = list(words), []
    while pending:
        flag, equals, text = pending.pop(0).partition("=")
        if not flag.startswith("-"):
            raise BatlightError(f"Unexpected argument {flag!r}. Name a recipe with --config.")
        follows = pending and not pending[0].startswith("--") and pending[0] not in _SHORT_FLAGS
        value = text if equals else pending.pop(0) if follows else NO_VALUE
        settings.append(Setting(_SHORT_FLAGS.get(flag, flag.lstrip("-")), value))
    return settings


def from_overrides(overrides: Mapping[str, Any] | Sequence[Any] | None) -> list[Setting]:
    """Read values by key, settings, or the list of flags that a study file may hold."""
    if isinstance(overrides, Mapping):
        return [Setting(str(key).removeprefix("--"), value) for key, value in overrides.items()]
    if overrides is not None and not isinstance(overrides, list | tuple):
        raise BatlightError(
            f"Overrides are keys with values, as in data.length: 64, not {overrides!r}."
        )
    items = list(overrides or ())
    are_settings = all(isinstance(item, Setting) for item in items)
    return items if are_settings else from_flags(map(str, items))


def are_tables(value: Any) -> bool:
    return isinstance(value, Mapping) and any(isinstance(v, pd.DataFrame) for v in value.values())


def plain(value: Any) -> Any:
    """The value in types that YAML and JSON can hold."""
    if are_tables(value):
        return IN_MEMORY
    if isinstance(value, pd.DataFrame):
        raise BatlightError('Give tables by cell name, as in {"data.files": {"cell1": table}}.')
    if isinstance(value, Setting):
        return f"--{value.key}={as_text(value.value)}"
    if isinstance(value, type):
        return registry.import_path(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | KeysView | pd.Index | pd.Series):
        return list(map(plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or value is NO_VALUE or isinstance(value, str | int | float | date):
        return value
    raise BatlightError(
        f"A recipe cannot hold a {type(value).__name__}. Give its class, and its arguments under "
        "further keys. A callback may also go to batlight.fit(..., callbacks=[...])."
    )


def as_text(value: Any) -> str:
    value = plain(value)
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
