"""Estimates from cycler files, with every note on the way."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from batlight.data import Sampler
from batlight.errors import BatlightError, NoLogError
from batlight.inference.estimator import Estimator
from batlight.io import (
    Reading,
    ReadOptions,
    bare_name,
    by_cell,
    join_tables,
    progress,
    without_repeats,
)
from batlight.io.options import READ_AS_TRAINED
from batlight.io.table import CELL, VOLTAGE
from batlight.runs.checkpoint import Checkpoint

_NO_ESTIMATES = "No estimates."


class Result(NamedTuple):
    subject: str  # a file, or one cell in it
    notes: list[str]
    estimates: pd.DataFrame | None = None  # with the columns `file` and, if it is named, `cell`
    curves: pd.DataFrame | None = None  # with the same two


def read_as_trained(
    path: Path,
    options: ReadOptions,
    saved: Checkpoint,
    sampler: Sampler,
    rated_ah: float | None = None,
) -> Reading:
    """Without options, a file with the columns of the training files is read as those were."""
    trained, rated_ah = saved.entry["reading"], rated_ah or sampler.spec.rated_capacity_ah
    if trained and options == ReadOptions() != (recipe := ReadOptions(**trained["options"])):
        with suppress(BatlightError):
            if (reading := sampler.read(path, recipe, rated_ah)).layout in trained["layouts"]:
                reading.notes.insert(0, READ_AS_TRAINED)
                return reading
    return sampler.read(path, options, rated_ah)


def estimate_files(
    saved: Checkpoint, paths: Sequence[Path], options: ReadOptions, join: bool, **given: Any
) -> Iterator[Result]:
    """Each file's notes, then each cell's estimates. `given` goes to `Estimator.estimate`.

    A file or a cell that gives no estimates gets a note. If none gives any, that is an error.
    """
    estimator = Estimator(saved.build_network())
    estimator.check(**given)
    rated_ah = given.get("rated_capacity_ah")
    cells: dict[tuple[str, str | None], dict[str, pd.DataFrame]] = defaultdict(dict)
    for path in progress(paths, "Reading", "files"):
        try:
            reading = read_as_trained(path, options, saved, estimator.sampler, rated_ah)
        except (BatlightError, OSError) as error:
            no_log, none_left = isinstance(error, NoLogError), path == paths[-1] and not cells
            # Joined files must not lack a part of the cell's life.
            if none_left or not path.exists() or (join and not no_log):
                raise
            cause = getattr(error, "cause", str(error).removeprefix(f"{path}: "))
            yield Result(str(path), [f"{_NO_ESTIMATES} {cause}"])
            continue
        yield Result(str(path), reading.notes)
        if join and VOLTAGE not in reading.table:
            raise BatlightError(
                f"--join is for logs, and {path} is not a log. Put its rows in one table."
            )
        for cell, table in by_cell(reading.table).items():
            cells["the joined files" if join else str(path), cell][str(path)] = table
    failures = 0
    for (file, cell), tables in cells.items():
        subject = file if cell is None else f"{file}, cell {cell}"
        if len(tables) > 1:
            tables, repeats = without_repeats(tables)
            yield from (Result(name, [note]) for name, note in repeats.items())
        table = join_tables(tables) if join else tables[file]
        try:
            estimates, notes, curves = estimator.estimates(table, **given)
        except BatlightError as error:
            if (failures := failures + 1) == len(cells):
                raise BatlightError(f"{subject}: {error}") from error
            yield Result(subject, [f"{_NO_ESTIMATES} {error}"])
        else:
            if cell is None and CELL in estimates:  # the model names its rows by their cell
                cell = bare_name(Path(next(iter(tables))).name)
            names = {"file": file} if cell is None else {"file": file, CELL: cell}
            curves = None if curves is None else curves.assign(**names)
            yield Result(subject, notes, estimates.assign(**names), curves)
