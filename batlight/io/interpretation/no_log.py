"""Tell a table that is no log from a log that needs a flag."""

import re

from batlight.io.column_names import candidate_columns, match_roles
from batlight.io.formats.raw import RawTable
from batlight.io.interpretation.columns import Source
from batlight.io.options import ReadOptions
from batlight.io.parsing.units import parse_unit
from batlight.io.reader import Reader

_FILE_NAME = re.compile(r".*\w\.[A-Za-z][A-Za-z0-9]{1,6}")


def why_no_log(raw: RawTable, reader: Reader, options: ReadOptions) -> str | None:
    """For a table that could not be interpreted. None if it may be a log."""
    if reader.long_form or options.long_form.get("signal") in raw.labels:
        return None
    if len(raw.columns[0].values) == 1:
        return "It has only one row, so it is no log."
    for column in raw.columns:
        texts = Source(column, None).texts()
        if len(set(filter(_FILE_NAME.fullmatch, texts))) > max(len(texts) / 2, 1):
            return f"It is a list of files, in the column {column.label!r}."
    named = match_roles(raw.labels, reader.names, {})
    for role in ("voltage", "current"):
        stated = str(options.columns.get(role)) in raw.labels
        has_unit = any(parse_unit(role, column.unit_text) for column in raw.columns)
        if role in named or stated or has_unit or candidate_columns(raw.labels, role):
            return None
    return "It has no column of voltage or of current, so it is no log."
