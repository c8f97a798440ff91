"""One run over a fleet: find its batteries, have each estimated, and write the summary."""

import tempfile
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from batlight.data import TRUSTED, Battery
from batlight.errors import BatlightError, shortlist
from batlight.fleet import workers as executors
from batlight.fleet.battery import Outcome
from batlight.fleet.job import FleetFolder, Job
from batlight.fleet.lock import only_run
from batlight.fleet.members import Member, members_of, read_sizes
from batlight.fleet.place import Place
from batlight.inference import Estimator
from batlight.io import ReadOptions, progress
from batlight.io.reading import existing_file
from batlight.io.writing import write_table
from batlight.notes import merged_notes
from batlight.runs.checkpoint import Checkpoint

_MAX_NAMES = 5
_MAX_WARNINGS = 10


class Fleet(NamedTuple):
    """A finished run."""

    output: FleetFolder
    summary: pd.DataFrame
    files_read: int
    warnings: list[str]


def estimate_fleet(
    model: str | Path,
    folder: str | Path,
    output: str | Path,
    *,
    batteries: str | Path | pd.DataFrame | None = None,
    pattern: str = "*",
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    read_options: ReadOptions | None = None,
    **given: Any,
) -> pd.DataFrame:
    """Estimate each battery in a folder, and return the summary with a row for each.

    A second call reads only the new files. A battery that fails has its cause in the column
    `error`, and gives a warning.

    Args:
        model: A run folder, a checkpoint or a packaged model.
        folder: It has a subfolder or a file for each battery. It may be a URL that fsspec opens.
        output: A new folder, or that of an earlier run. It may be a URL too.
        batteries: A table with the columns `battery`, and `rated_capacity_ah` or `series`.
        pattern: Only files with such a name are read, such as "*.csv".
        workers: The number of processes on this machine. By default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        force: Give up the estimates of another model, and those of files that are gone.
        read_options: How to read the files.
        given: The keywords of `Estimator.estimate`, such as `rated_capacity_ah`.
    """
    fleet = run_fleet(
        model, folder, output, batteries, pattern, workers, scheduler, force, read_options, given
    )
    for text in fleet.warnings:
        warnings.warn(text, stacklevel=2)
    return fleet.summary


def run_fleet(
    model: str | Path,
    folder: str | Path,
    output: str | Path,
    batteries: str | Path | pd.DataFrame | None,
    pattern: str,
    workers: int | None,
    scheduler: str | None,
    force: bool,
    options: ReadOptions | None,
    given: dict[str, Any],
) -> Fleet:
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise BatlightError(f"--workers must be 1 or more, not {workers!r}.")
    if workers and scheduler:
        raise BatlightError(
            "--workers is for this machine, and --scheduler for a cluster. Give one."
        )
    estimator = Estimator((saved := Checkpoint.read(model)).build_network())
    sizes = {} if batteries is None else read_sizes(batteries)
    defaults = vars(Battery())
    given = {k: v for k, v in given.items() if v is not None and defaults.get(k) != v}
    any_capacity = any("rated_capacity_ah" in own for own in sizes.values())
    estimator.check(**({"rated_capacity_ah": 1.0} if any_capacity else {}) | given)
    options = options or ReadOptions()
    if options.dbc:
        options = replace(options, dbc=str(existing_file(options.dbc).resolve()))

    source, out = Place.of(folder), FleetFolder(Place.of(output))
    _require_apart(source, out.root)
    table = [Place.of(batteries)] if isinstance(batteries, str | Path) else []
    members = members_of(source, pattern, sizes, [out.root, *table])
    out.require_own()
    with only_run(out.root):
        digest = out.take_model(saved.path, force)
        job = Job(
            output=out, model=digest, options=options, given=given, pattern=pattern, force=force
        )
        outcomes = _outcomes(job, members, workers, scheduler)
        _write_table(summary := summary_of(outcomes), out.summary)

        from batlight.report import fleet_report  # late, as a worker does without matplotlib

        out.report.write(fleet_report(str(model), estimator.network, summary, outcomes, given))
    notes = [*_on_table(sizes, members), *estimator.network.cautions, *_warnings(outcomes)]
    return Fleet(out, summary, sum(outcome.files_read for outcome in outcomes), notes)


def _require_apart(source: Place, output: Place) -> None:
    """The output may stand beside the batteries, but not among one battery's files."""
    inner, outer = f"{output.path}/", f"{source.path.rstrip('/')}/"
    within = inner.startswith(outer) and inner.removeprefix(outer).count("/") != 1
    if source.fs == output.fs and (within or outer.startswith(inner)):
        raise BatlightError(
            f"The output {output} would mix with the logs. Name a folder beside them."
        )


def _outcomes(
    job: Job, members: Sequence[Member], workers: int | None, scheduler: str | None
) -> list[Outcome]:
    finished: Any = (
        executors.on_cluster(job, members, scheduler)
        if scheduler
        else executors.on_this_machine(job, members, workers)
    )
    with closing(finished):
        by_name = {}
        for _ in progress(members, "Estimating", "batteries"):
            outcome = next(finished)
            by_name[outcome.name] = outcome
    return [by_name[member.name] for member in members]


def summary_of(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    rows = [
        {"battery": own.name, TRUSTED: False, "error": own.error}
        | own.result.latest
        | {"notes": " ".join(own.result.notes)}
        for own in outcomes
    ]
    names = list(dict.fromkeys(name for row in sorted(rows, key=len)[::-1] for name in row))
    summary = pd.DataFrame(rows, columns=sorted(names, key="notes".__eq__), dtype=object)
    kinds = {name: pd.api.types.infer_dtype(column) for name, column in summary.items()}
    gappy = {"integer": "Int64", "boolean": "boolean", "empty": "float64"}
    own = {k: gappy[kind] for k, kind in kinds.items() if kind in gappy and summary[k].hasnans}
    return summary.astype(own).infer_objects()


def _write_table(table: pd.DataFrame, place: Place) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, place.name))
        place.write(path.read_bytes())


def _on_table(sizes: dict[str, Any], members: Sequence[Member]) -> list[str]:
    names = {name for own in members for name in (own.name, *(p.name for p, _ in own.sources))}
    absent = [name for name in sizes if name not in names]
    unlisted = [own.name for own in members if sizes and not own.given]
    notes = {
        "The table has these batteries, but the folder does not": absent,
        "The table says nothing of these batteries, so they get the general settings": unlisted,
    }
    return [f"{text}: {shortlist(own, _MAX_NAMES)}." for text, own in notes.items() if own]


def _warnings(outcomes: Sequence[Outcome]) -> list[str]:
    errors = [(own.name, f"No estimates. {own.error}") for own in outcomes if own.error]
    events = [(own.name, text) for own in outcomes if not own.error for text in own.events]
    lines = []
    for notes in map(merged_notes, (events, errors)):
        lines += [
            f"{shortlist(names, _MAX_NAMES)}: {text}" for names, text in notes[:_MAX_WARNINGS]
        ]
        lines += [f"And {len(notes) - _MAX_WARNINGS:,} more."] * (len(notes) > _MAX_WARNINGS)
    return lines
