"""One run over a fleet: find its batteries, have each estimated, and write the summary."""

import tempfile
import warnings
from collections.abc import Sequence
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from batlight.data import TRUSTED
from batlight.errors import BatlightError, shortlist
from batlight.fleet import workers as executors
from batlight.fleet.battery import Outcome
from batlight.fleet.job import FleetFolder, Job
from batlight.fleet.ledger import Result
from batlight.fleet.lock import only_run
from batlight.fleet.members import Member, members_of, read_sizes, with_restarts, with_whole_paths
from batlight.fleet.place import Place
from batlight.inference import Estimator
from batlight.inference.estimator import split_keywords
from batlight.io import ReadOptions, progress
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
    restart: Sequence[str] = (),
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
        batteries: A table with `battery`, and `rated_capacity_ah`, `series` or `layout`.
        pattern: Only files with such a name are read, such as "*.csv".
        workers: The number of processes on this machine. By default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        restart: These batteries start again from the files that they have now. A name may be a
            pattern, such as "*".
        force: Replace the estimates of another model.
        read_options: How to read the files.
        given: The keywords of `Estimator.estimate`, such as `rated_capacity_ah`.
    """
    fleet = run_fleet(
        *(model, folder, output),
        batteries=batteries,
        pattern=pattern,
        workers=workers,
        scheduler=scheduler,
        restart=[restart] if isinstance(restart, str) else restart,
        force=force,
        options=read_options or ReadOptions(),
        given=given,
    )
    for text in fleet.warnings:
        warnings.warn(text, stacklevel=2)
    return fleet.summary


def run_fleet(
    model: str | Path,
    folder: str | Path,
    output: str | Path,
    *,
    batteries: str | Path | pd.DataFrame | None,
    pattern: str,
    workers: int | None,
    scheduler: str | None,
    restart: Sequence[str],
    force: bool,
    options: ReadOptions,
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
    given = {key: value for key, value in given.items() if value is not None}
    split_keywords(given)  # it refuses a keyword that `check` takes only as an alias
    any_capacity = any("rated_capacity_ah" in own for own in sizes.values())
    estimator.check(**({"rated_capacity_ah": 1.0} if any_capacity else {}) | given)
    options = ReadOptions(**with_whole_paths(vars(options)))

    source, out = Place.of(folder), FleetFolder(Place.of(output))
    _require_apart(source, out.root)
    table = [Place.of(batteries)] if isinstance(batteries, str | Path) else []
    members = with_restarts(members_of(source, pattern, sizes, [out.root, *table]), restart)
    out.require_own()
    with only_run(out.root):
        digest = out.take_model(saved.path, force)
        job = Job(output=out, model=digest, options=options, given=given, pattern=pattern)
        outcomes = _outcomes(job, members, workers, scheduler)
        _write_table(summary := summary_of(outcomes), out.summary)

        from batlight.report import fleet_report  # late, as a worker does without matplotlib

        out.report.write(fleet_report(str(model), estimator.network, summary, outcomes, given))
    notes = [*_on_members(sizes, members, out), *estimator.network.cautions, *_warnings(outcomes)]
    return Fleet(out, summary, sum(outcome.files_read for outcome in outcomes), notes)


def _require_apart(source: Place, output: Place) -> None:
    """The output may stand beside the batteries, but not among one battery's files."""
    if output.holds(source) or (source.holds(output) and output.parent != source):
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
        | {"notes": _notes(own.result)}
        for own in outcomes
    ]
    names = list(dict.fromkeys(name for row in sorted(rows, key=len)[::-1] for name in row))
    summary = pd.DataFrame(rows, columns=sorted(names, key="notes".__eq__), dtype=object)
    kinds = {name: pd.api.types.infer_dtype(column) for name, column in summary.items()}
    gappy = {"integer": "Int64", "boolean": "boolean", "empty": "float64"}
    own = {k: gappy[kind] for k, kind in kinds.items() if kind in gappy and summary[k].hasnans}
    return summary.astype(own).infer_objects()


def _notes(result: Result) -> str:
    notes = (f"{file}: {note}" if file else note for file, note in result.notes)
    return " ".join([*result.warnings, *notes])


def _write_table(table: pd.DataFrame, place: Place) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, place.name))
        place.write(path.read_bytes())


def _on_members(sizes: dict[str, Any], members: Sequence[Member], out: FleetFolder) -> list[str]:
    names = {name for own in members for name in (own.name, *(p.name for p, _ in own.sources))}
    absent = [name for name in sizes if name not in names]
    unlisted = [own.name for own in members if sizes and not (own.given or own.layout)]
    former = sorted(set(out.batteries()) - names)
    notes = {
        "The table has these batteries, but the folder does not": absent,
        "The table says nothing of these batteries, so they get the general settings": unlisted,
        "These batteries have left the folder and the summary, but keep their estimates": former,
    }
    return [f"{text}: {shortlist(own, _MAX_NAMES)}." for text, own in notes.items() if own]


def _warnings(outcomes: Sequence[Outcome]) -> list[str]:
    errors = [(own.name, f"No estimates. {own.error}") for own in outcomes if own.error]
    passed = (own for own in outcomes if not own.error)
    events = [(own.name, text) for own in passed for text in (*own.events, *own.result.warnings)]
    lines = []
    for notes in map(merged_notes, (events, errors)):
        lines += [
            f"{shortlist(names, _MAX_NAMES)}: {text}" for names, text in notes[:_MAX_WARNINGS]
        ]
        lines += [f"And {len(notes) - _MAX_WARNINGS:,} more."] * (len(notes) > _MAX_WARNINGS)
    return lines
