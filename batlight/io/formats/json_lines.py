"""Text with one JSON object in each line."""

import codecs
import io
import re
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError
from batlight.io.formats.raw import RawTable, typed_columns


def is_json_lines(head: bytes) -> bool:
    return bool(re.match(rb'(\xef\xbb\xbf|.*\n)?\{\s*".*\}\s*\n\{', head))


def read_json_lines(path: Path, decimal: str | None) -> RawTable:
    """A nested value gets a name such as `battery.voltage`."""
    exact = {"convert_dates": False, "dtype": False, "precise_float": True}
    lines = path.read_bytes().removeprefix(codecs.BOM_UTF8).strip().splitlines()
    start = 0 if lines[0].startswith(b"{") else 1
    stop = -1 if lines[-1].count(b"{") > lines[-1].count(b"}") else None
    whole = lines[start:stop]
    try:
        rows = pd.read_json(io.BytesIO(b"\n".join(whole)), lines=True, **exact)
    except (ValueError, TypeError) as error:
        raise BatlightError(
            f"Not each of its lines is a JSON object ({error}). Correct the file."
        ) from error
    table = pd.json_normalize(rows.to_dict("records"))
    notes = ["Left out a cut-off line at its start or its end."] * (len(whole) < len(lines))
    return RawTable(columns=typed_columns(table, decimal), container="JSON lines", notes=notes)
