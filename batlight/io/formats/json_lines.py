"""Text with one JSON object in each line."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.errors import BatlightError
from batlight.io.formats.raw import RawTable, typed_columns

_MAX_DEPTH = 8


def is_json_lines(head: bytes) -> bool:
    return bool(re.match(rb'(\xef\xbb\xbf|.*\n)?\{\s*".*\}\s*[\r\n]\{', head))


def read_json_lines(path: Path, decimal: str | None) -> RawTable:
    """A nested value gets a name such as `battery.voltage`, and one in a list `cells.1`."""
    rows, notes = [], []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        lines = ((n, line) for n, line in enumerate(file, 1) if line.strip())
        for number, line in lines:
            try:
                rows.append(dict(_flat(dict(json.loads(line)))))
            except (ValueError, TypeError, RecursionError) as error:
                if number > 1 and next(lines, None):
                    raise BatlightError(
                        f"Line {number} is no JSON object. Correct or remove that line."
                    ) from error
                notes.append(f"Left out line {number}, which is cut off.")
    columns = typed_columns(pd.DataFrame(rows), decimal)
    return RawTable(columns=columns, container="JSON lines", notes=notes)


def _flat(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list) and len(keys) < _MAX_DEPTH:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flat(inner, (*keys, str(key)))
    else:
        yield ".".join(keys), value
