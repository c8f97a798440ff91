"""Hold data that may be larger than memory."""

import contextlib
import hashlib
import os
import time
import uuid
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.io.cache import cache_folder

_DEFAULT_MB = "256"
_ALIGNMENT = 64
_UNTIL_MAPPED_S = 60.0  # a younger file may belong to a run that is about to map it


class ArrayStore:
    """Leaves the first `$BATLIGHT_MEMORY_MB` in memory, and maps the rest from the cache folder.

    Args:
        lasting: Name each file by its content, so that all processes with this data share it.
            Otherwise the file is deleted with its arrays.
    """

    def __init__(self, lasting: bool = False) -> None:
        budget = os.environ.get("BATLIGHT_MEMORY_MB") or _DEFAULT_MB
        if not budget.isdecimal():
            raise BatlightError(f"BATLIGHT_MEMORY_MB must be a whole number, not {budget!r}.")
        self._bytes_left, self._lasting = int(budget) * 2**20, lasting
        self._cleaned = False

    def keep(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The same numbers, which may now be read-only."""
        size = sum(array.nbytes for array in arrays)
        if size <= self._bytes_left:
            self._bytes_left -= size
            return list(arrays)
        starts = np.cumsum([0, *(a.nbytes + -a.nbytes % _ALIGNMENT for a in arrays)])
        packed = np.zeros(starts[-1], np.uint8)
        for array, start in zip(arrays, starts, strict=False):
            np.ndarray(array.shape, array.dtype, packed, start)[...] = array
        mapped = self._mapped(packed)
        return [
            np.ndarray(a.shape, a.dtype, mapped, at) for a, at in zip(arrays, starts, strict=False)
        ]

    def keep_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Like `keep`, for the numeric columns of a table. Text stays in memory."""
        names = [k for k, t in table.dtypes.items() if isinstance(t, np.dtype) and t.kind in "fiu"]
        kept = dict(zip(names, self.keep([table[name].to_numpy() for name in names]), strict=True))
        columns = {name: kept[name] if name in kept else table[name] for name in table}
        return pd.DataFrame(columns, index=table.index, copy=False)

    def _mapped(self, content: np.ndarray) -> np.ndarray:
        name = hashlib.sha256(content.data).hexdigest()[:32] if self._lasting else uuid.uuid4().hex
        path = cache_folder() / "arrays" / f"{name}.{'bin' if self._lasting else 'tmp'}"
        if not self._cleaned:
            self._cleaned = True
            _remove_old_files(path.parent)
        try:
            if not (path.is_file() and np.array_equal(_map(str(path)), content)):
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as file:
                    file.write(content.data)
            return _map(str(path))
        except OSError as error:
            raise BatlightError(
                f"Cannot hold the data in {path.parent} ({error.strerror}). Set BATLIGHT_CACHE to "
                "a folder with room, or raise BATLIGHT_MEMORY_MB."
            ) from error
        finally:
            if not self._lasting:
                with contextlib.suppress(OSError):  # Windows keeps a file while it is mapped
                    path.unlink()


def _remove_old_files(folder: Path) -> None:
    """Remove files that earlier runs left. Windows cannot remove a file while it is mapped."""
    for path in folder.glob("*.tmp"):
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _UNTIL_MAPPED_S:
                path.unlink()


def _map(path: str) -> np.ndarray:
    """NumPy's own map would hold the file open, and a process may open only so many."""
    with pa.memory_map(path) as file:
        return np.frombuffer(file.read_buffer(), np.uint8)
