"""Text with one JSON object in each line."""

import re
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError
from batlight.io.formats.raw import RawTable, typed_columns


def is_json_lines(head: bytes) -> bool:
    return bool(re.match(rb'(\xef\xbb\xbf)?\{\s*".*\}\s*\n\{', head))


def read_json_lines(path: Path, decimal: str | None) -> RawTable:
    """A nested value gets a name such as `battery.voltage`."""
    exact = {"convert_dates": False, "dtype": False, "precise_float": True}
    try:
        rows = pd.read_json(path, lines=True, encoding="utf-8-sig", compression=None, **exact)
    except (ValueError, TypeError) as error:
        raise BatlightError(
            f"Not each of its lines is a JSON object ({error}). Remove a line that is cut off."
        ) from error
    table = pd.json_normalize(rows.to_dict("records"))
    return RawTable(columns=typed_columns(table, decimal), container="JSON lines")
