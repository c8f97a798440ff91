"""Group the rows by cell, and make the time and the cycles of each cell increase."""

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io.checks.timeline import Timeline, run_forwards
from batlight.io.interpretation.clocks import Clocks
from batlight.io.interpretation.columns import Source
from batlight.io.interpretation.rows import Rows
from batlight.io.options import Backwards


def order_rows(
    rows: Rows, cell: Source | None, clocks: Clocks, remedy: Backwards | None, notes: list[str]
) -> None:
    values, stops = rows.values, [len(rows)]
    if cell:
        names = rows.series(cell.column).astype("str").str.strip().str.removesuffix(".0")
        values["cell"], cells = pd.factorize(names.replace("", None).ffill().bfill().fillna(""))
        if (np.diff(values["cell"]) < 0).any():
            rows.keep(np.argsort(values["cell"], kind="stable"))
        stops = np.bincount(values["cell"]).cumsum().tolist()
    for role in values.keys() & {"cycle", "step"}:
        numbers = values.pop(role)
        if np.isnan(numbers).any():  # some exports give a number only where it changes
            numbers = pd.Series(numbers).ffill().bfill().to_numpy()
        if (np.abs(numbers) < 2**53).all() and (numbers == numbers.round()).all():
            values[role] = numbers.astype(int)
        elif np.isfinite(numbers).any():
            instead = " The cycles are found from the current." if role == "cycle" else ""
            notes.append(
                f"The {role} numbers are not whole, so they are only a further column.{instead}"
            )

    times, kept = [], []
    for group in map(slice, [0, *stops], stops):
        if not remedy and clocks.role != "step_time":
            _refuse_restart_on_new_sheet(rows, group)
        time_s, order = run_forwards(_timeline(rows, group, clocks), remedy, notes)
        times.append(time_s)
        kept.append(range(group.start, group.stop) if order is None else group.start + order)
    if not all(isinstance(order, range) for order in kept):
        rows.keep(np.concatenate(kept))
    values["time"] = np.concatenate(times) if len(times) > 1 else times[0]
    if "cycle" in values:
        _continue_cycle_count(rows, notes)
    if cell:
        values["cell"] = cells.take(values["cell"])


def _timeline(rows: Rows, group: slice, clocks: Clocks) -> Timeline:
    columns = {role: values[group] for role, values in rows.values.items()}
    return Timeline(
        time_s=columns["time"],
        is_step_time=clocks.role == "step_time",
        is_clock=clocks.is_clock and clocks.role != "step_time",
        date_s=columns.get("date") if clocks.role != "date" else None,
        step_numbers=[columns[role] for role in ("cycle", "step") if role in columns],
        current=columns["current"],
        voltage=columns["voltage"],
        where=lambda row: rows.where(group.start + row),
    )


def _refuse_restart_on_new_sheet(rows: Rows, group: slice) -> None:
    """Sheets under one header may continue one test, or hold one cell each."""
    time_s = rows.values["time"][group]
    for part in rows.raw.parts[1:]:
        origins = np.arange(len(rows)) if rows.origins is None else rows.origins
        row = int(np.searchsorted(origins[group], part.first_row))
        if 0 < row < len(time_s) and time_s[row] < time_s[row - 1]:
            raise BatlightError(
                f"Time starts again in {rows.raw.where(part.first_row)}. Choose one sheet with "
                "--sheet NAME, or if they follow each other, add --backwards join."
            )


def _continue_cycle_count(rows: Rows, notes: list[str]) -> None:
    cycles = rows.values["cycle"]
    cells = rows.values.get("cell", np.zeros(len(cycles), np.int8))
    steps = np.diff(cycles, prepend=cycles[0])
    falls = (steps < 0) & (np.diff(cells, prepend=cells[0]) == 0)
    if falls.any():
        where = rows.where(int(falls.argmax()))
        notes.append(f"Continued the cycle count where it starts again, first in {where}.")
        added = pd.Series(np.where(falls, 1 - steps, 0)).groupby(cells).cumsum()
        rows.values["cycle"] = cycles + added.to_numpy()
