"""Read a layout, which is a YAML file with the `ReadOptions` for the files of one logger."""

from dataclasses import fields
from typing import Any

from batlight.errors import BatlightError, errors_about, suggest
from batlight.io.options import ReadOptions
from batlight.io.reading import existing_file
from batlight.runs.recipes import read_mapping

_PAIRS, _TEXT = (dict, "pairs, as in {current: NAME}"), (str, "text")
_KINDS: dict[str, tuple[Any, str]] = dict.fromkeys(("columns", "units", "long_form"), _PAIRS)
_KINDS |= {"placeholders": (list | dict, "a list"), "header_rows": (list, "a list, as in [1, 2]")}


def read_layout(name: str) -> dict[str, Any]:
    """The keywords of `ReadOptions` that it states."""
    content = read_mapping(existing_file(name), "layout", "`columns` and `units`")
    known = [field.name for field in fields(ReadOptions)]
    stated = {key: value for key, value in content.items() if value is not None}
    with errors_about(name):
        for key, value in stated.items():
            if key not in known:
                raise BatlightError(f"there is no key {key!r}. {suggest(str(key), known)}")
            kind, form = _KINDS.get(key, _TEXT)
            if not isinstance(value, kind):
                raise BatlightError(f"{key} must be {form}.")
        ReadOptions(**stated)
    return stated
