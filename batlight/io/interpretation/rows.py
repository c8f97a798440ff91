"""Separate the rows of data from empty lines, remarks, repeated headers and totals."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from batlight.errors import BatlightError
from batlight.io.column_names import match_roles
from batlight.io.formats.raw import RawColumn, RawTable
from batlight.io.interpretation.columns import Source

_SUMMARY = re.compile(r"(?i)\W*(grand )?(totals?|sum(me)?|mean|average|min(imum)?|max(imum)?)\W*")
_MAX_UNREADABLE_SHARE = 0.01


class Rows:
    """The values of each role, in those rows of a raw table that are kept."""

    def __init__(self, raw: RawTable, values: dict[str, np.ndarray]) -> None:
        self.raw, self.values = raw, values
        self.origins: np.ndarray | None = None  # None for all rows, in their order

    def __len__(self) -> int:
        return len(self.values["time"])

    def keep(self, rows: np.ndarray | None) -> None:
        if rows is not None:
            self.origins = rows if self.origins is None else self.origins[rows]
            for role in self.values:
                self.values[role] = self.values[role][rows]

    def of(self, whole_column: Any) -> Any:
        return whole_column if self.origins is None else whole_column.take(self.origins)

    def series(self, column: RawColumn) -> pd.Series:
        values = self.of(column.values)
        if not isinstance(values, np.ndarray):
            return values.to_pandas()
        return pd.Series(pd.to_datetime(values, unit="s") if column.is_date else values, copy=False)

    def where(self, row: int) -> str:
        return self.raw.where(row if self.origins is None else int(self.origins[row]))


def data_rows(
    raw: RawTable,
    sources: Mapping[str, Source],
    time_role: str,
    values: Mapping[str, np.ndarray],
    notes: list[str],
) -> np.ndarray | None:
    """The rows that have a time, or None if all have. Notes what the others held."""
    timed = np.isfinite(values["time"])
    measured = np.isfinite(values["voltage"]) | np.isfinite(values["current"])
    for row in np.flatnonzero(timed)[-5:]:
        if any(_SUMMARY.fullmatch(column.text_at(row)) for column in raw.columns):
            timed[row] = measured[row] = False
    _refuse_other_header(raw, sources)
    _refuse_unreadable(raw, sources[time_role], "time", timed, measured & ~timed)
    for role in ("voltage", "current"):
        with_digits = [r for r, text in sources[role].column.odd.items() if re.search(r"\d", text)]
        odd = np.zeros(len(timed), bool)
        odd[with_digits] = True
        _refuse_unreadable(raw, sources[role], role, timed & np.isfinite(values[role]), timed & odd)

    if not timed.all() and (left := np.flatnonzero(~timed & _filled(raw))).size:
        row = int(left[0])
        text = next(filter(str.strip, (column.text_at(row) for column in raw.columns)), "")
        notes.append(
            f"Left out {len(left):,} rows that are not measurements or have no time, the first in "
            f"{raw.where(row)}{f' ({text[:40]!r})' if text else ''}."
        )
    for column in raw.columns:
        if odd_rows := [row for row in column.odd if timed[row]]:
            notes.append(
                f"Emptied {len(odd_rows):,} values of {column.label!r} that are not numbers, the "
                f"first in {raw.where(odd_rows[0])} ({column.odd[odd_rows[0]][:40]!r})."
            )
    lacking = timed & (np.isnan(values["voltage"]) | np.isnan(values["current"]))
    if lacking.any():
        notes.append(
            f"{lacking.sum():,} rows lack a voltage or a current, the first in "
            f"{raw.where(int(lacking.argmax()))}."
        )
    return None if timed.all() else np.flatnonzero(timed)


def _filled(raw: RawTable) -> np.ndarray:
    filled = np.zeros(len(raw.columns[0].values), bool)
    for column in raw.columns:
        filled[list(column.odd)] = True
        if isinstance(column.values, np.ndarray):
            filled |= ~np.isnan(column.values)
        else:
            texts = pc.utf8_trim_whitespace(column.values)
            filled |= pc.not_equal(texts, "").fill_null(False).to_numpy()
    return filled


def _refuse_other_header(raw: RawTable, sources: Mapping[str, Source]) -> None:
    """Under a second header, the columns may have another order or other units."""
    for role in ("voltage", "current"):
        column = sources[role].column
        for text, row in {text: row for row, text in reversed(column.odd.items())}.items():
            label = " ".join(text.split())
            if len(label) > 2 and label != column.label and match_roles([label], {}, {}):
                raise BatlightError(
                    f"Another header starts in {raw.where(row)}, with {label!r} in place of "
                    f"{column.label!r}. Split the file there."
                )


def _refuse_unreadable(
    raw: RawTable, source: Source, role: str, good: np.ndarray, bad: np.ndarray
) -> None:
    if good.any() and bad.sum() <= max(3, _MAX_UNREADABLE_SHARE * len(bad)):
        return
    row, found = int(bad.argmax()), "no values"
    if text := source.column.text_at(row).strip():
        found = (
            f"{bad.sum():,} values that are no {role}, such as {text[:40]!r} in {raw.where(row)}"
        )
    if text or not good.any():
        raise BatlightError(
            f"{source.label!r} has {found}. Correct the file, or name another column with "
            f"--column {role}=NAME."
        )
