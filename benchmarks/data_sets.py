"""Find the data sets of a benchmark, and end with one message if data is missing."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from batlight import BatlightError
from batlight.io import PublicDataset


def locate(*names: str) -> dict[str, Path]:
    """The folder of each data set. Call it before any long work."""
    folders, errors = {}, {}
    for name in names:
        try:
            folders[name] = PublicDataset(name).locate()
        except BatlightError as error:
            errors[name] = error
    if len(errors) > 1:
        raise BatlightError(
            f"Data sets are missing: {', '.join(errors)}. `batlight data` says how to get them."
        )
    if errors:
        raise errors.popitem()[1]
    return folders


def run(main: Callable[[], int | None]) -> NoReturn:
    try:
        sys.exit(main())
    except (BatlightError, FileNotFoundError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
