"""`batlight estimate`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from batlight import compat
from batlight.cli.files import (
    FileParser,
    add_limit_flags,
    expand,
    limit_options,
    merged_warnings,
    read_options,
)
from batlight.errors import BatlightError
from batlight.io.spool import Spool
from batlight.io.writing import check_destination, write_table


def add_estimate_flags(parser: ArgumentParser) -> None:
    """Those that `fleet` has too."""
    add = parser.add_argument
    add("--curves", type=Path, metavar="OUT", help="write the model's curves, such as a forecast")
    add("--cells", type=Path, metavar="OUT", help="for a pack, write each cell's state and finding")
    capacity_help = "the cell's rated capacity, if it differs from that in training"
    add("--capacity", type=float, metavar="AH", help=capacity_help)
    series_help = "the number of cells in series whose sum the voltage is"
    add("--series", type=int, metavar="N", help=series_help)
    add_limit_flags(parser)
    add("--initial", compat.INITIAL_FLAG, type=float, help="a guess at the value in the first row")
    add("--reference", metavar="COLUMN", help="the reference that a fusion takes as feedback")


def given_options(flags: Namespace) -> dict[str, Any]:
    """The keywords of `Estimator.estimate`."""
    given = {"initial": flags.initial, "rated_capacity_ah": flags.capacity}
    given["reference_column"] = flags.reference
    given |= {} if flags.series is None else {"series": flags.series}
    return given | limit_options(flags)


def run(command: str, arguments: list[str]) -> None:
    parser = FileParser(command, "Apply a trained model to cycler files.")
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run folder, a checkpoint or a packaged model")
    add("files", nargs="+", metavar="FILE")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help="a .csv or .parquet file")
    add("--report", type=Path, metavar="OUT.html", help="write a page with plots and all notes")
    add_estimate_flags(parser)
    add("--join", action="store_true", help="join the files, as the logs of one cell")
    add("--force", action="store_true", help="replace existing outputs")
    flags = parser.parse_intermixed_args(arguments)
    paths, options = expand(flags.files), read_options(flags)
    check_destination(flags.output, paths, flags.force)
    if flags.curves:
        check_destination(flags.curves, [*paths, flags.output], flags.force)
    if flags.cells:
        taken = [*paths, flags.output, *filter(None, [flags.curves])]
        check_destination(flags.cells, taken, flags.force)
    if flags.report:
        check_destination(flags.report, paths, flags.force, (".html", ".htm"))

    # Imported late, so that --help answers at once.
    from batlight.inference.estimation import no_cells
    from batlight.inference.files import estimate_files, merged
    from batlight.runs.checkpoint import Checkpoint

    saved, results = Checkpoint.read(flags.model), []
    given = given_options(flags)
    unwanted = "file" if flags.join or len(paths) == 1 else []
    with Spool() as estimates, Spool() as curves, Spool() as cells, merged_warnings() as warn:
        for result in estimate_files(saved, paths, options, flags.join, **given):
            warn(result.subject, result.notes)
            results += [result] if flags.report else []
            for spool, table in ((estimates, result.estimates), (curves, result.curves)):
                if table is not None:
                    spool.append(table.drop(columns=unwanted))
            if result.cells:
                print(f"{result.subject}:", *result.cells.findings, sep="\n  ")
                cells.append(result.cells.table.assign(file=result.subject).drop(columns=unwanted))
        if flags.cells and cells.like.columns.empty:
            raise no_cells(saved.build_network())
        if flags.curves and curves.like.columns.empty:
            raise BatlightError("This model gives no curves. Remove --curves.")
        outputs = [(flags.output, estimates, "estimates"), (flags.curves, curves, "rows")]
        for path, spool, unit in [*outputs, (flags.cells, cells, "cells")]:
            if path:
                write_table(spool, path)
                print(f"{path}: {spool.rows:,} {unit}")
    if flags.report:
        from batlight.report import write_estimates_report

        results = merged(results)
        write_estimates_report(flags.model, saved.build_network(), results, given, flags.report)
        print(flags.report)
