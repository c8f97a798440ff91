"""Estimates from cycler files, with every note on the way."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from batlight.data import Sampler
from batlight.errors import BatlightError, NoLogError
from batlight.inference.estimation import Estimation, estimation_of, takes_parts
from batlight.inference.estimator import Estimator, split_keywords
from batlight.io import (
    Reading,
    ReadOptions,
    bare_name,
    by_cell,
    join_tables,
    progress,
    without_repeats,
)
from batlight.io.interpretation.parts import WholeFileNeededError
from batlight.io.options import READ_AS_TRAINED
from batlight.io.reading import existing_file, read_in_parts
from batlight.io.spool import Spool
from batlight.io.table import CELL, VOLTAGE
from batlight.nn import Cells, Extension
from batlight.runs.checkpoint import Checkpoint

_NO_ESTIMATES = "No estimates."


class Result(NamedTuple):
    subject: str  # a file, or one cell in it
    notes: list[str]
    estimates: pd.DataFrame | None = None  # with the columns `file` and, if it is named, `cell`
    curves: pd.DataFrame | None = None  # with the same two
    cells: Cells | None = None  # of a pack; it comes with the first result of its log
    extension: Extension | None = None  # the same; it draws further plots


def read_as_trained(
    path: Path,
    options: ReadOptions,
    saved: Checkpoint,
    sampler: Sampler,
    rated_ah: float | None = None,
) -> Reading:
    """Without options, a file with the columns of the training files is read as those were."""
    rated_ah = rated_ah or sampler.spec.rated_capacity_ah
    return next(_as_trained(lambda how: iter([sampler.read(path, how, rated_ah)]), options, saved))


def _as_trained(
    read: Callable[[ReadOptions], Iterator[Reading]], options: ReadOptions, saved: Checkpoint
) -> Iterator[Reading]:
    trained = saved.entry["reading"]
    if trained and options == ReadOptions() != (recipe := ReadOptions(**trained["options"])):
        with suppress(BatlightError):
            if (first := next(parts := read(recipe))).layout in trained["layouts"]:
                first.notes.insert(0, READ_AS_TRAINED)
                return itertools.chain(iter([first]), parts)
    return read(options)


def estimate_files(
    saved: Checkpoint, paths: Sequence[Path], options: ReadOptions, join: bool, **given: Any
) -> Iterator[Result]:
    """Each file's notes, then each cell's estimates. `given` goes to `Estimator.estimate`.

    The estimates of a long log come as several results in a row. A file or a cell that gives no
    estimates gets a note. If none gives any, that is an error.
    """
    job = _Job(saved, options, given)
    results = job.joined(paths) if join else job.each(paths)
    estimated, failure = False, None
    for result in results:
        if failure:
            yield failure.result
        failure = result if isinstance(result, _Failure) else None
        if isinstance(result, Result):
            estimated = estimated or result.estimates is not None
            yield result
    if failure and not estimated:
        raise failure.error
    yield from [failure.result] if failure else []


def merged(results: Iterable[Result]) -> list[Result]:
    """With one result for the parts of each long log."""
    whole: list[Result] = []
    for (_, estimated), group in itertools.groupby(
        results, lambda result: (result.subject, result.estimates is not None)
    ):
        parts = list(group)
        if estimated and len(parts) > 1:
            table = pd.concat([part.estimates for part in parts], ignore_index=True)
            parts = [parts[0]._replace(estimates=table)]
        whole += parts
    return whole


class _Failure(NamedTuple):
    """It is raised if it comes last, and nothing else gave estimates."""

    error: Exception
    result: Result


class _Job:
    def __init__(self, saved: Checkpoint, options: ReadOptions, given: dict[str, Any]) -> None:
        self.saved, self.options = saved, options
        self.estimator = Estimator(saved.build_network())
        self.estimator.check(**given)
        self.battery, self.initial, self.reference_column = split_keywords(given)

    def each(self, paths: Sequence[Path]) -> Iterator[Result | _Failure]:
        for path in progress(list(map(existing_file, paths)), "Estimating", "files"):
            try:
                yield from self._file(path)
            except (BatlightError, OSError) as error:
                yield _unread(path, error)

    def joined(self, paths: Sequence[Path]) -> Iterator[Result | _Failure]:
        cells: dict[str | None, dict[str, pd.DataFrame]] = defaultdict(dict)
        for path in progress(paths, "Reading", "files"):
            try:
                reading = self._read(path)
            except NoLogError as error:  # after any other error, a part of the life is missing
                yield _unread(path, error)
                continue
            yield Result(str(path), reading.notes)
            if VOLTAGE not in reading.table:
                raise BatlightError(
                    f"--join is for logs, and {path} is not a log. Put its rows in one table."
                )
            for cell, table in by_cell(reading.table).items():
                cells[cell][str(path)] = table
        for cell, tables in cells.items():
            if len(tables) > 1:
                tables, repeats = without_repeats(tables)
                yield from (Result(name, [note]) for name, note in repeats.items())
            yield self._cell(join_tables(tables), "the joined files", cell, next(iter(tables)))

    def _read(self, path: Path) -> Reading:
        sampler, rated_ah = self.estimator.sampler, self.battery.rated_capacity_ah
        return read_as_trained(path, self.options, self.saved, sampler, rated_ah)

    def _estimation(self, table: pd.DataFrame) -> Estimation:
        network = self.estimator.network
        return estimation_of(network, self.battery, table, self.initial, self.reference_column)

    def _file(self, path: Path) -> Iterator[Result | _Failure]:
        if not takes_parts(self.estimator.network):
            yield from self._whole(self._read(path))
            return
        try:
            parts = _as_trained(partial(read_in_parts, path), self.options, self.saved)
            if (first := next(parts)).is_last:
                yield from self._whole(first)
            else:
                parts = itertools.chain(iter([first]), parts)
                del first
                yield from self._in_parts(str(path), parts)
        except WholeFileNeededError as error:
            try:
                yield from self._whole(self._read(path))
            except MemoryError:
                raise BatlightError(f"{error} As a whole, it does not fit in memory.") from None

    def _whole(self, reading: Reading) -> Iterator[Result | _Failure]:
        yield Result(file := str(reading.path), reading.notes)
        for cell, table in by_cell(reading.table).items():
            yield self._cell(table, file, cell, file)

    def _cell(
        self, table: pd.DataFrame, file: str, cell: str | None, first_file: str
    ) -> Result | _Failure:
        subject = _subject(file, cell)
        try:
            found = (estimation := self._estimation(table)).add(table)
            notes = estimation.notes()
        except BatlightError as error:
            return _unestimated(subject, error)
        assert found is not None
        estimates, _, curves = found
        if cell is None and CELL in estimates:  # the model names its rows by their cell
            cell = bare_name(Path(first_file).name)
        names = _names(file, cell)
        curves = None if curves is None else curves.assign(**names)
        further = estimation.cells(), estimation.extension
        return Result(subject, notes, estimates.assign(**names), curves, *further)

    def _in_parts(self, file: str, parts: Iterator[Reading]) -> Iterator[Result | _Failure]:
        """It gives nothing before the file's end, as a late part may show a need for the whole."""
        estimation, notes, cell, curves = None, list[str](), None, []
        with Spool() as spool:
            for part in parts:
                notes += part.notes
                for cell, table in by_cell(part.table).items():
                    estimation = estimation or self._estimation(table)
                    if found := estimation.add(table):
                        spool.append(found.table.assign(**_names(file, cell)))
                        curves += [] if found.curves is None else [found.curves]
            yield Result(file, notes)
            assert estimation is not None
            try:
                notes = estimation.notes()
            except BatlightError as error:
                yield _unestimated(_subject(file, cell), error)
            whole = pd.concat(curves).assign(**_names(file, cell)) if curves else None
            further: Any = whole, estimation.cells(), estimation.extension
            for estimates in spool:
                yield Result(_subject(file, cell), notes, estimates, *further)
                notes, further = [], ()


def _subject(file: str, cell: str | None) -> str:
    return file if cell is None else f"{file}, cell {cell}"


def _names(file: str, cell: str | None) -> dict[str, str]:
    return {"file": file} if cell is None else {"file": file, CELL: cell}


def _unread(path: Path, error: Exception) -> _Failure:
    cause = getattr(error, "cause", str(error).removeprefix(f"{path}: "))
    return _Failure(error, Result(str(path), [f"{_NO_ESTIMATES} {cause}"]))


def _unestimated(subject: str, error: BatlightError) -> _Failure:
    named = BatlightError(f"{subject}: {error}")
    return _Failure(named, Result(subject, [f"{_NO_ESTIMATES} {error}"]))
