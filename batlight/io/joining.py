"""Make one cell's table from the several files of its life."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io.table import CELL, CURRENT, CYCLE, TIME, UNIX_TIME, VOLTAGE

UNKNOWN_PAUSE_S = 3600.0  # between two tests that have no dates; long enough to count as a gap
_CLOCK_CHANGE_S = 3600.0
_MAX_TRIED_STARTS = 100


def natural_key(name: str) -> list[str | int]:
    """Sorts test_2 before test_10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())]


def bare_name(name: str) -> str:
    """A file's name without its format and its packing."""
    return re.sub(r"(?i)(\.bdf)?\.[a-z][a-z0-9]*(\.(gz|bz2|xz|zip))?$", "", name)


def by_cell(table: pd.DataFrame) -> dict[str | None, pd.DataFrame]:
    """The rows of each cell that a table names; under None if it names none."""
    if CELL not in table:
        return {None: table}
    return {name: rows.reset_index(drop=True) for name, rows in table.groupby(CELL, sort=False)}


class Span(NamedTuple):
    """When a table begins and ends: on its own clock, and in Unix time, which may be NaN."""

    first_s: float
    last_s: float
    first_date_s: float
    last_date_s: float

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Span":
        ends = table.iloc[[0, -1]]
        dates = ends[UNIX_TIME] if UNIX_TIME in table else [np.nan, np.nan]
        return cls(*map(float, [table[TIME].min(), table[TIME].max(), *dates]))


def pause_between(earlier: Span, later: Span, names: tuple[str, str]) -> float:
    """The seconds from the end of one table to the start of the next."""
    dated_s = later.first_date_s - earlier.last_date_s
    if dated_s < -min(_CLOCK_CHANGE_S, (earlier.last_s - earlier.first_s) / 2):
        raise BatlightError(
            f"{names[1]} starts before {names[0]} ends, so they are not one cell's tests in a "
            "row. Leave one out, or tell the cells apart."
        )
    restarts = later.first_s == 0 and not np.isnan(dated_s)  # also after a table of one row
    if later.first_s >= earlier.last_s and not restarts:
        return later.first_s - earlier.last_s
    return UNKNOWN_PAUSE_S if np.isnan(dated_s) else max(dated_s, 0.0)


def in_order(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The tables sorted by date, or else by a clock that runs on through them, or else as given."""
    spans = {name: Span.of(table) for name, table in tables.items()}
    starts = {name: span.first_date_s for name, span in spans.items()}
    if np.isnan(list(starts.values())).any():
        if not (np.diff(np.ravel(sorted(span[:2] for span in spans.values()))) >= 0).all():
            return dict(tables)
        starts = {name: span.first_s for name, span in spans.items()}
    return {name: tables[name] for name in sorted(starts, key=starts.__getitem__)}


def _row_hashes(table: pd.DataFrame) -> np.ndarray:
    """They are equal for a row that was exported twice."""
    columns = table[[UNIX_TIME if UNIX_TIME in table else TIME, VOLTAGE, CURRENT]]
    rounded = columns.astype(float).round({UNIX_TIME: 0, TIME: 2, VOLTAGE: 5, CURRENT: 5})
    return pd.util.hash_pandas_object(rounded, index=False).to_numpy()


def without_repeats(
    tables: Mapping[str, pd.DataFrame],
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """One cell's tables without repeated rows, and by table a note on what was left out.

    A test is often exported twice, or again after it has run further.
    """
    kept, notes, hashes = {}, {}, dict[str, np.ndarray]()
    for name, table in in_order(tables).items():
        own = _row_hashes(table)
        count, other = max(
            ((_repeated_rows(v, own), k) for k, v in hashes.items()), default=(0, "")
        )
        if count:
            what = "It repeats" if count == len(table) else f"Its first {count:,} rows repeat"
            notes[name] = f"{what} rows of {other}. They are used once."
        if count < len(table):
            kept[name], hashes[name] = table.iloc[count:].reset_index(drop=True), own
    return kept, notes


def _repeated_rows(earlier: np.ndarray, later: np.ndarray) -> int:
    """How many first rows of `later` are in `earlier`, if they agree until one of the two ends."""
    for start in np.flatnonzero(earlier == later[0])[:_MAX_TRIED_STARTS]:
        count = min(len(earlier) - start, len(later))
        if np.array_equal(earlier[start : start + count], later[:count]):
            return int(count)
    return 0


def join_tables(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table, in which time and cycles continue from each named table to the next."""
    (previous_name, first), *later = in_order(tables).items()
    all_numbered = all(CYCLE in table for table in tables.values())
    counts_cycles = all_numbered and any(table[CYCLE].nunique() > 1 for table in tables.values())
    pieces, previous = [first], first
    for name, table in later:
        pause_s = pause_between(Span.of(previous), Span.of(table), (previous_name, name))
        continues = table[TIME].iloc[0] >= previous[TIME].iloc[-1]
        shift_s = pieces[-1][TIME].iloc[-1] + pause_s - table[TIME].iloc[0]
        moved = {TIME: table[TIME] + shift_s}
        if counts_cycles:
            step = table[CYCLE].iloc[0] - previous[CYCLE].iloc[-1]
            step = max(step, 0 if continues and step == 0 else 1)
            moved[CYCLE] = table[CYCLE] - table[CYCLE].iloc[0] + pieces[-1][CYCLE].iloc[-1] + step
        pieces.append(table.assign(**moved))
        previous_name, previous = name, table
    joined = pd.concat(pieces, ignore_index=True)
    numbered = all_numbered and joined[CYCLE].is_monotonic_increasing
    return joined if numbered else joined.drop(columns=CYCLE, errors="ignore")
