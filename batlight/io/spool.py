"""A table that is too long for the memory."""

import pickle
import tempfile
from collections.abc import Iterator
from typing import Self

import pandas as pd


class Spool:
    """Keeps the parts of a table in a temporary file. Use it in a `with` statement.

    Attributes:
        like: A few rows, with the columns of all parts.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.like, self.rows, self._parts = pd.DataFrame(), 0, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def append(self, part: pd.DataFrame) -> None:
        pickle.dump(part, self._file, pickle.HIGHEST_PROTOCOL)
        self.like = pd.concat([self.like, part.iloc[:1]]) if self._parts else part.iloc[:1].copy()
        self.rows, self._parts = self.rows + len(part), self._parts + 1

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """Each part, with all columns."""
        self._file.seek(0)
        for _ in range(self._parts):
            part = pickle.load(self._file).reindex(columns=self.like.columns)
            yield part.astype(self.like.dtypes)
