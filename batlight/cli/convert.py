"""`batlight convert`."""

import re
from pathlib import Path

import pandas as pd

from batlight.cli.files import FileParser, expand, read_options, warn
from batlight.errors import BatlightError
from batlight.io.joining import bare_name, join_tables
from batlight.io.options import ReadOptions
from batlight.io.reading import Reading, read_file
from batlight.io.table import CELL, SURFACE_TEMPERATURE, bdf_name
from batlight.io.writing import BDF_SUFFIXES, check_destination, write_table


def run(command: str, arguments: list[str]) -> None:
    parser = FileParser(command, "Write cycler files in the Battery Data Format.")
    parser.add_argument("files", nargs="+", metavar="FILE")
    output_help = (
        "a .bdf, .csv or .parquet file, in which one cell's files are joined; or a folder. "
        "Text may end in .gz"
    )
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help=output_help)
    parser.add_argument("--format", choices=("csv", "parquet"), default="csv", help="for a folder")
    parser.add_argument("--force", action="store_true", help="replace an existing output")
    flags = parser.parse_intermixed_args(arguments)
    paths, options, output = expand(flags.files), read_options(flags), Path(flags.output)

    into_folder = output.is_dir() or not output.suffix or flags.output.endswith(("/", "\\"))
    jobs = _destinations(paths, output, flags.format) if into_folder else {output: paths}
    for destination in jobs:
        check_destination(destination, paths, flags.force, BDF_SUFFIXES)
    for destination, sources in jobs.items():
        table = _as_bdf(_read_joined(sources, options), destination)
        write_table(table, destination)
        origin = f" from {len(sources)} files" if len(sources) > 1 else ""
        print(f"{destination}: {len(table):,} rows{origin}")


def _as_bdf(table: pd.DataFrame, destination: Path) -> pd.DataFrame:
    """The table's `step_index` is the cycler's step number, which BDF calls `step_id`."""
    if CELL in table and table[CELL].nunique() > 1:
        warn(destination, ["It holds several cells, so other tools may not take it for BDF."])
    if "step_index" not in table:
        return table
    return table.rename(columns={"step_index": "step_id", "step_id": "step_id (as written)"})


def _with_its_names(reading: Reading) -> pd.DataFrame:
    """Of a BDF file. Its labels become names, and no column takes the meaning of another."""
    names = {column: bdf_name(column) for column in reading.table}
    for column in {"step_index", SURFACE_TEMPERATURE} & reading.columns.keys():
        own = bdf_name(reading.columns[column]["source"] or "")
        if re.fullmatch(r"step_count|(surface_)?temperature_t\d_celsius", own):
            names[column] = own
    return reading.table.rename(columns={k: v for k, v in names.items() if v not in reading.table})


def _destinations(paths: list[Path], folder: Path, suffix: str) -> dict[Path, list[Path]]:
    jobs: dict[Path, list[Path]] = {}
    for path in paths:
        stem = bare_name(path.name)
        destination = folder / f"{stem}.bdf.{suffix}"
        if destination in jobs:
            raise BatlightError(
                f"{jobs[destination][0]} and {path} would both become {destination}. "
                "Convert them into separate folders."
            )
        jobs[destination] = [path]
    return jobs


def _read_joined(paths: list[Path], options: ReadOptions) -> pd.DataFrame:
    tables = {}
    for path in paths:
        reading = read_file(path, options)
        warn(path, reading.notes)
        tables[str(path)] = _with_its_names(reading) if reading.reader == "bdf" else reading.table
    if len(tables) == 1:
        return tables[str(path)]
    cells = {name for table in tables.values() if CELL in table for name in table[CELL].unique()}
    if len(cells) > 1:
        raise BatlightError("These files hold several cells. Give -o a folder, for a file each.")
    return join_tables(tables)
