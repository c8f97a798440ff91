"""Which batteries a folder holds, and what a table says of each."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.errors import BatlightError, shortlist
from batlight.fleet.place import Place
from batlight.io import Wanted, bare_name, natural_key, read_columns
from batlight.io.reading import DOCUMENTS

_NO_LOGS = (*DOCUMENTS, ".pdf", ".png", ".jpg", ".jpeg", ".dbc", "thumbs.db", "desktop.ini")
_COLUMNS = {
    "battery": Wanted("battery,battery id,battery name,name,id", kind="text"),
    "rated_capacity_ah": Wanted("rated capacity,capacity,nominal capacity", "m?ah|amperehour"),
    "series": Wanted("series,cells in series,cell count,cells,number of cells"),
}


@dataclass(frozen=True)
class Member:
    """One battery of the fleet."""

    name: str
    sources: list[tuple[Place, bool]]  # its folder or its file, with whether it is a folder
    given: dict[str, Any] = field(default_factory=dict)  # what differs from the rest of the fleet

    def files(self, pattern: str) -> dict[str, Place]:
        """By their paths from the fleet's folder on, in natural order."""
        found = dict(pair for source in self.sources for pair in _walk(*source, pattern))
        return {name: found[name] for name in sorted(found, key=natural_key)}


def _walk(place: Place, is_folder: bool, pattern: str) -> Iterator[tuple[str, Place]]:
    if is_folder:
        for child in place.children():
            yield from ((f"{place.name}/{k}", file) for k, file in _walk(*child, pattern))
    elif _is_log(place.name, pattern):
        yield place.name, place


def _is_log(name: str, pattern: str) -> bool:
    name = name.lower()
    return fnmatch(name, pattern.lower()) and not (name.endswith(_NO_LOGS) or name[:2] == "~$")


def members_of(
    folder: Place, pattern: str, sizes: dict[str, dict[str, Any]], others: list[Place]
) -> list[Member]:
    """Each subfolder and each file, without the `others`. Workers list the subfolders."""
    if not folder.fs.isdir(folder.path):
        state = "is no folder" if folder.exists() else "does not exist"
        raise BatlightError(f"{folder} {state}. Name a folder with a subfolder for each battery.")
    sources, given = defaultdict(list), dict[str, dict[str, Any]]()
    for place, is_folder in folder.children():
        if place not in others and (is_folder or _is_log(place.name, pattern)):
            sources[name := place.name if is_folder else bare_name(place.name)].append(
                (place, is_folder)
            )
            given[name] = sizes.get(name) or sizes.get(place.name, {})
    if not sources:
        raise BatlightError(f"{folder} holds no logs. Give each battery a subfolder or a file.")
    return [Member(name, sources[name], given[name]) for name in sorted(sources, key=natural_key)]


def read_sizes(source: str | Path | pd.DataFrame) -> dict[str, dict[str, Any]]:
    """By battery, the `rated_capacity_ah` and the `series` that the table gives."""
    if isinstance(source, pd.DataFrame):
        reading = read_columns(source, _COLUMNS)
    else:
        with Place.of(source).as_file() as path:
            reading = read_columns(path, _COLUMNS)
    if "battery" not in reading.columns or len(reading.columns) < 2:
        raise BatlightError(
            f"{reading.path} needs the column battery, and rated_capacity_ah or series. It has: "
            f"{shortlist(list(map(str, reading.table)), 8)}."
        )
    table = reading.table[list(reading.columns)].dropna(subset="battery").set_index("battery")
    if len(twice := table.index[table.index.duplicated()]):
        raise BatlightError(f"{reading.path} has {twice[0]} twice. Keep one row for each battery.")
    if reading.columns.get("rated_capacity_ah", {}).get("unit") == "mah":
        table["rated_capacity_ah"] /= 1000
    return {name: _filled(row) for name, row in table.to_dict("index").items()}


def _filled(row: dict[str, float]) -> dict[str, Any]:
    return {k: int(v) if k == "series" and v % 1 == 0 else v for k, v in row.items() if pd.notna(v)}
