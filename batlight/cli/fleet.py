"""`batlight fleet`."""

import sys
from pathlib import Path

from batlight.cli.estimate import add_estimate_flags, given_options
from batlight.cli.files import FileParser, read_options
from batlight.errors import BatlightError
from batlight.io.spool import Spool
from batlight.io.writing import check_destination, write_table


def run(command: str, arguments: list[str]) -> None:
    parser = FileParser(command, "Estimate many batteries. A second run reads only the new files.")
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run folder, a checkpoint or a packaged model")
    add("folder", metavar="FOLDER", help="it has a subfolder or a file for each battery; or a URL")
    add("-o", "--output", required=True, metavar="OUT", help="a new folder, or an earlier run's")
    table_help = "a table with the columns battery, and rated_capacity_ah, series or layout"
    add("--batteries", metavar="TABLE", help=table_help)
    add("--pattern", default="*", help='read only the files with such a name, such as "*.csv"')
    add("--workers", type=int, metavar="N", help="processes on this machine; by default one a core")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--report", type=Path, metavar="OUT.html", help="write a copy of the page here")
    add_estimate_flags(parser)
    add("--join", action="store_true", help="no effect: the files of a battery are always joined")
    restart_help = 'start this battery again from the files that it has now; "*" for all'
    add("--restart", action="append", default=[], metavar="BATTERY", help=restart_help)
    force_help = "replace the estimates of another model, and the files that other flags name"
    add("--force", action="store_true", help=force_help)
    flags = parser.parse_intermixed_args(arguments)
    for path in filter(None, [flags.cells, flags.curves]):
        check_destination(path, [Path(flags.batteries or "")], flags.force)
    if flags.report:
        check_destination(flags.report, [], flags.force, (".html", ".htm"))

    # Imported late, so that --help answers at once.
    from batlight.fleet import gather
    from batlight.fleet.place import Place
    from batlight.fleet.run import run_fleet

    for place in map(Place.of, filter(None, [flags.cells, flags.curves])):
        if Place.of(flags.folder).holds(place) and not Place.of(flags.output).holds(place):
            raise BatlightError(f"{place} would lie among the logs. Name a file elsewhere.")
    keys = ("batteries", "pattern", "workers", "scheduler", "restart", "force")
    output, summary, files_read, notes = run_fleet(
        *(flags.model, flags.folder, flags.output),
        **{name: getattr(flags, name) for name in keys},
        options=read_options(flags),
        given=given_options(flags),
    )
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    names = summary["battery"][summary["error"] == ""]
    if names.empty:
        raise BatlightError(f"No battery gave estimates. {output.summary} has each cause.")
    trusted = int(summary["trusted"].sum())
    print(
        f"Batteries: {len(summary):,}. Trusted: {trusted:,}. Not trusted: {len(names) - trusted:,}."
        f" Failed: {len(summary) - len(names):,}. Files read: {files_read:,}."
    )
    print(output.summary, output.report, sep="\n")
    if flags.report:
        Place.of(flags.report).write(output.report.read())
    for flag, tables in (("cells", gather.cells_of), ("curves", gather.curves_of)):
        if path := getattr(flags, flag):
            with Spool() as spool:
                for table in tables(output, names):
                    spool.append(table)
                if not spool.rows:
                    raise BatlightError(f"No battery has {flag} with this model. Remove --{flag}.")
                write_table(spool, path)
                print(f"{path}: {spool.rows:,} rows")
