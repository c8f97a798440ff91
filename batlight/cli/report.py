"""`batlight report`."""

import argparse
from pathlib import Path

from batlight.io.writing import check_destination


def run(command: str, arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="batlight report",
        description="Write one self-contained HTML page. Several runs share one table.",
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="RUN", help="a run or a study")
    output_help = "by default report.html, in the run folder if there is only one"
    parser.add_argument("-o", "--output", type=Path, help=output_help)
    parser.add_argument("--force", action="store_true", help="replace any file of that name")
    options = parser.parse_args(arguments)
    output = options.output or (options.folders[0] if len(options.folders) == 1 else Path())
    output = output / "report.html" if output.is_dir() or not options.output else output

    from batlight.report import is_report, write_report  # late, so that --help answers at once

    replaceable = options.force or (output.is_file() and is_report(output))
    check_destination(output, [], replaceable, (".html", ".htm"))
    write_report(options.folders, output)
    print(output)
