"""A YAML file with the `ReadOptions` for the files of one logger."""

import json
import textwrap
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_args

import yaml

from batlight.errors import BatlightError, suggest
from batlight.io.atomic import atomic_write
from batlight.io.options import CHOICES, ReadOptions
from batlight.io.reading import column_labels, existing_file, read_file
from batlight.io.roles import QUANTITIES, ROLE_BY_NAME

_KINDS = {"columns": dict, "units": dict, "long_form": dict, "placeholders": list}
_ROLES = ("time", "voltage", "current", "temperature")
_EXAMPLES = {
    "placeholders": '[65535]  # numbers that mean "no value"',
    "long_form": "{time: NAME, signal: NAME, value: NAME}  # a row for each signal and time",
}


def read_layout(name: str) -> dict[str, Any]:
    """The keywords of `ReadOptions` that it states."""
    try:
        content = yaml.safe_load(existing_file(name).read_bytes()) or {}
    except yaml.YAMLError as error:
        raise BatlightError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict):
        raise BatlightError(f"{name} is no layout. `batlight inspect FILE --draft OUT` writes one.")
    known = [field.name for field in fields(ReadOptions)]
    stated = {key: value for key, value in content.items() if value is not None}
    for key, value in stated.items():
        if key not in known:
            raise BatlightError(f"{name}: there is no key {key!r}. {suggest(str(key), known)}")
        if not isinstance(value, kind := _KINDS.get(key, str)):
            form = {dict: "pairs, as in {current: NAME}", list: "a list", str: "text"}[kind]
            raise BatlightError(f"{name}: {key} must be {form}.")
    return stated


def write_draft(log: Path, options: ReadOptions, path: Path) -> None:
    """What `options` state stands in it. What batlight has found is only a comment."""
    if path.exists():
        raise BatlightError(f"{path} already exists. Name another output.")
    about = f"The file's columns: {', '.join(map(_quoted, column_labels(log, options)))}."
    found: dict[str, dict[str, Any]] = {"columns": {}, "units": {}}
    try:
        for name, column in read_file(log, options).columns.items():
            found["columns"][ROLE_BY_NAME[name]] = column["source"]
            found["units"][ROLE_BY_NAME[name]] = column["unit"]
    except BatlightError as error:
        about += f" It is not yet read. {error}"
    lines = ["# Use it with --layout. To state a line, remove its # and check its value."]
    lines += textwrap.wrap(
        " ".join(about.split()), 100, initial_indent="# ", subsequent_indent="# "
    )
    stated = asdict(options)
    for key, blank in (("columns", "NAME"), ("units", "UNIT")):
        lines.append(f"{key}:")
        own = stated.pop(key)
        for role in dict.fromkeys([*_ROLES, *found[key], *own]):
            if key == "columns" or role in QUANTITIES:
                value = _quoted(own.get(role) or found[key].get(role) or blank)
                lines.append(f"  {'' if role in own else '# '}{role}: {value}")
    for key, value in stated.items():
        if value:
            lines.append(f"{key}: {_quoted(value)}")
        elif example := _EXAMPLES.get(key) or " or ".join(get_args(CHOICES.get(key))):
            lines.append(f"# {key}: {example}")
    with atomic_write(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def _quoted(value: Any) -> str:
    return " ".join(json.dumps(value, ensure_ascii=False).split())
