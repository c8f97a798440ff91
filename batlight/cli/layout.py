"""Draft a layout, which is a YAML file with the `ReadOptions` for the files of one logger."""

import json
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.io.options import CHOICES, ReadOptions
from batlight.io.reading import column_labels, read_file
from batlight.io.roles import QUANTITIES, ROLE_BY_NAME

_ROLES = ("time", "voltage", "current", "temperature")
_EXAMPLES = {
    "placeholders": '[65535]  # numbers that mean "no value"',
    "long_form": "{time: NAME, signal: NAME, value: NAME}  # a row for each signal and time",
    "time_zone": "Europe/Berlin  # of dates that have no offset",
    "header_rows": "[1, 2]  # the rows that together name the columns",
}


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
