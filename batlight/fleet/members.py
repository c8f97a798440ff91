"""Which batteries a folder holds, and what a table says of each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch, fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.errors import BatlightError, shortlist
from batlight.fleet.place import Place
from batlight.io import Wanted, bare_name, natural_key, read_columns
from batlight.io.reading import DOCUMENTS, existing_file
from batlight.runs.layout import read_layout

_NO_LOGS = (*DOCUMENTS, ".pdf", ".png", ".jpg", ".jpeg", ".dbc", "thumbs.db", "desktop.ini")
_COLUMNS = {
    "battery": Wanted("battery,battery id,battery name,name,id", kind="text"),
    "rated_capacity_ah": Wanted("rated capacity,capacity,nominal capacity", "m?ah|amperehour"),
    "series": Wanted("series,cells in series,cell count,cells,number of cells"),
    "layout": Wanted("layout", kind="text"),
}


@dataclass(frozen=True)
class Member:
    """One battery of the fleet."""

    name: str
    sources: list[tuple[Place, bool]]  # its folder or its file, with whether it is a folder
    given: dict[str, Any] = field(default_factory=dict)  # what differs from the rest of the fleet
    layout: dict[str, Any] = field(default_factory=dict)  # the same, of its `ReadOptions`
    restarts: bool = False  # whether it gives up its saved state

    def files(self) -> dict[str, Place]:
        """By their paths from the fleet's folder on, in natural order."""
        found = dict(pair for source in self.sources for pair in _walk(*source))
        return {name: found[name] for name in sorted(found, key=natural_key)}


def _walk(place: Place, is_folder: bool) -> Iterator[tuple[str, Place]]:
    if is_folder:
        for child in place.children():
            yield from ((f"{place.name}/{name}", file) for name, file in _walk(*child))
    elif matches(place.name, "*"):
        yield place.name, place


def matches(name: str, pattern: str) -> bool:
    """A document or a picture matches no pattern."""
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
        if place not in others and (is_folder or matches(place.name, pattern)):
            sources[name := place.name if is_folder else bare_name(place.name)].append(
                (place, is_folder)
            )
            given[name] = dict(sizes.get(name) or sizes.get(place.name, {}))
    if not sources:
        raise BatlightError(f"{folder} holds no logs. Give each battery a subfolder or a file.")
    layouts = {name: own.pop("layout", {}) for name, own in given.items()}
    return [Member(k, sources[k], given[k], layouts[k]) for k in sorted(sources, key=natural_key)]


def with_restarts(members: list[Member], patterns: Sequence[str]) -> list[Member]:
    """Mark the batteries that these names or patterns stand for."""
    chosen = set[str]()
    for pattern in patterns:
        found = [m.name for m in members if m.name == pattern or fnmatchcase(m.name, pattern)]
        if not found:
            raise BatlightError(f"--restart: there is no battery {pattern!r}.")
        chosen.update(found)
    return [replace(member, restarts=member.name in chosen) for member in members]


def read_sizes(source: str | Path | pd.DataFrame) -> dict[str, dict[str, Any]]:
    """By battery, the `rated_capacity_ah`, the `series` and the `layout` that the table gives."""
    if isinstance(source, pd.DataFrame):
        reading, beside = read_columns(source, _COLUMNS), Place.of(".")
    else:
        beside = (place := Place.of(source)).parent
        with place.as_file() as path:
            reading = read_columns(path, _COLUMNS)
    if "battery" not in reading.columns or len(reading.columns) < 2:
        raise BatlightError(
            f"{reading.path} needs the column battery, and rated_capacity_ah, series or layout. "
            f"It has: {shortlist(list(map(str, reading.table)), 8)}."
        )
    table = reading.table[list(reading.columns)].dropna(subset="battery").set_index("battery")
    if len(twice := table.index[table.index.duplicated()]):
        raise BatlightError(f"{reading.path} has {twice[0]} twice. Keep one row for each battery.")
    if reading.columns.get("rated_capacity_ah", {}).get("unit") == "mah":
        table["rated_capacity_ah"] /= 1000
    if "layout" in table:
        layouts = {name: _layout(beside / name) for name in table["layout"].dropna().unique()}
        table["layout"] = [layouts.get(name) for name in table["layout"]]
    return {name: _filled(row) for name, row in table.to_dict("index").items()}


def _layout(place: Place) -> dict[str, Any]:
    with place.as_file() as path:
        return with_whole_paths(read_layout(str(path)))


def with_whole_paths(options: dict[str, Any]) -> dict[str, Any]:
    """A worker of a cluster has another working folder."""
    return options | (
        {"dbc": str(existing_file(dbc).resolve())} if (dbc := options.get("dbc")) else {}
    )


def _filled(row: dict[str, Any]) -> dict[str, Any]:
    return {k: int(v) if k == "series" and v % 1 == 0 else v for k, v in row.items() if pd.notna(v)}
