"""Read a file once, for all the runs and processes that train on it."""

import hashlib
import inspect
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from batlight import registry
from batlight.errors import BatlightError
from batlight.io.cache import cached_table, files_signature
from batlight.io.options import ReadOptions
from batlight.io.reading import Reading, existing_file, read_file


class CachedReader:
    """Caches `read_file`. It reads again if the file, the options or the reading code change."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, sources = options, sorted(Path(__file__).parent.rglob("*.py"))
        for plugin in registry.plugins("readers"):
            with suppress(BatlightError, TypeError):  # `read_file` reports a broken plugin
                sources.append(Path(inspect.getfile(plugin.load())))
        sources += [existing_file(options.dbc)] if options.dbc else []
        self._code = "".join(map(files_signature, sources)) + repr(registry.plugins("readers"))

    def __call__(self, path: Path) -> Reading:
        def build() -> pd.DataFrame:
            about = vars(read_file(path, self.options)).copy()
            table, _ = about.pop("table"), about.pop("path")
            table.attrs["reading"] = about
            return table

        key = f"reading {path.resolve()} {path.name} {asdict(self.options)}"
        edition = hashlib.sha256((files_signature(path) + self._code).encode()).hexdigest()
        table = cached_table(key, build, edition)
        return Reading(path=path, table=table, **table.attrs.pop("reading"))
