"""The flags and the helpers of the commands that read cycler files."""

import argparse
import glob
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, get_args

from batlight.errors import BatlightError
from batlight.io.joining import natural_key
from batlight.io.options import CHOICES, READ_AS_TRAINED, ReadOptions
from batlight.io.roles import ROLES
from batlight.notes import merged_notes
from batlight.runs.layout import read_layout

# The flags of the fields of `ReadOptions` that hold one value.
_HELP = {
    "sign": "which direction of current is positive in the file",
    "decimal": "the decimal mark",
    "date_order": "the order of day, month and year",
    "time_zone": "the zone of dates that have no offset, such as Europe/Berlin",
    "backwards": "where time runs backwards: sort the rows, join the pieces, or drop the rows",
    "sheet": "a workbook's sheet, or a MATLAB variable",
    "encoding": "the text encoding, such as cp1250",
    "dbc": "the DBC file of a CAN log",
    "reader": "a reader that `batlight plugins` lists",
}


class FileParser(argparse.ArgumentParser):
    """A parser with the flags of `ReadOptions`."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(prog=f"batlight {command}", description=description, allow_abbrev=False)
        group = self.add_argument_group(
            "reading", "batlight finds these settings from the file. Set one only to correct it."
        )
        layout_help = "a YAML file with these settings, as `batlight inspect --draft` writes it"
        group.add_argument("--layout", metavar="FILE", help=layout_help)
        for flag, metavar, text in (
            ("column", "ROLE=NAME", f"a column, by name or number. Roles: {', '.join(ROLES)}"),
            ("unit", "ROLE=UNIT", "the unit of the file's values, as in current=mA or time=min"),
        ):
            group.add_argument(f"--{flag}", action="append", default=[], metavar=metavar, help=text)
        for key, text in _HELP.items():
            flag = f"--{key.replace('_', '-')}"
            if key in CHOICES:
                group.add_argument(flag, choices=get_args(CHOICES[key]), help=text)
            else:
                group.add_argument(flag, metavar="NAME", help=text)

    def error(self, message: str) -> NoReturn:
        raise BatlightError(f"{message}. See {self.prog} --help.")


def add_limit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    limits_help = "of one cell; they add the limits of power, and the energy and the time left"
    add("--voltage-limits", nargs=2, type=float, metavar=("LOW", "HIGH"), help=limits_help)
    add("--horizon", type=float, metavar="S", help="how long a current limit holds; by default 10")
    add("--max-current", type=float, metavar="A", help="no current limit is higher than this")


def limit_options(flags: argparse.Namespace) -> dict[str, Any]:
    """Those that are given, by their names in Python."""
    given = {"voltage_limits": flags.voltage_limits, "horizon_s": flags.horizon}
    given["max_current_ampere"] = flags.max_current
    return {name: value for name, value in given.items() if value is not None}


def read_options(flags: argparse.Namespace) -> ReadOptions:
    """A flag comes before the layout."""
    stated = read_layout(flags.layout) if flags.layout else {}
    stated |= {key: getattr(flags, key) for key in _HELP if getattr(flags, key) is not None}
    for flag in ("column", "unit"):
        stated[f"{flag}s"] = stated.get(f"{flag}s", {}) | _pairs(flag, getattr(flags, flag))
    return ReadOptions(**stated)


def _pairs(flag: str, texts: Sequence[str]) -> dict:
    for text in texts:
        if "=" not in text:
            raise BatlightError(f"--{flag} {text} lacks its role. Write it like current={text}.")
    return dict(text.split("=", 1) for text in texts)


def expand(names: Sequence[str]) -> list[Path]:
    """The files, with patterns such as *.csv expanded. Windows' shells do not expand them."""
    paths: list[Path] = []
    for name in names:
        found = [] if Path(name).exists() else glob.glob(name, recursive=True)  # noqa: PTH207
        paths += map(Path, sorted(found, key=natural_key) or [name])
    return list(dict.fromkeys(paths))


@contextmanager
def merged_warnings() -> Iterator[Callable[[str, Sequence[str]], None]]:
    """Give a `warn` that prints at the end, and each note once for all that it is about."""
    noted: list[tuple[str, str]] = []
    try:
        yield lambda subject, notes: noted.extend((subject, note) for note in notes)
    finally:
        for subjects, text in merged_notes(noted):
            warn(_listed(subjects), [text])


def _listed(subjects: Sequence[str]) -> str:
    """In a long list, a file is named once for its cells."""
    if len(subjects) < 3:
        return "; ".join(subjects)
    cells: dict[str, list[str]] = defaultdict(list)
    for file, _, cell in (subject.partition(", cell ") for subject in subjects):
        cells[file] += [cell] if cell else []
    return "; ".join(
        f"{file}, cell{'s' * (len(own) > 1)} {', '.join(own)}" if own else file
        for file, own in cells.items()
    )


def warn(subject: object, notes: Sequence[object]) -> None:
    for note in notes:
        if note == READ_AS_TRAINED:
            print(f"{subject}: {note}")
        else:
            print(f"warning: {subject}: {note}", file=sys.stderr)
