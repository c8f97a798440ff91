"""Keep tables that are slow to parse as Parquet in the user's cache folder."""

import contextlib
import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pooch

from batlight.io.atomic import atomic_write


def cache_folder() -> Path:
    return Path(os.environ.get("BATLIGHT_CACHE") or pooch.os_cache("batlight")).expanduser()


def files_signature(root: Path) -> str:
    """A digest that changes when a file at or under `root` is added, removed or modified."""
    digest = hashlib.sha256()
    folders = os.walk(root, followlinks=True)
    for path in [root, *sorted(Path(folder, n) for folder, _, names in folders for n in names)]:
        if path.is_file():
            status = path.stat()
            digest.update(repr((path.resolve(), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def cached_table(key: str, build: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """The table stored under `key`, built first if it is absent or damaged.

    `key` must cover everything that the table depends on, the version of `build` included.
    """
    path = cache_folder() / "tables" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.parquet"
    with contextlib.suppress(OSError, ValueError):
        return pd.read_parquet(path, page_checksum_verification=True)
    table = build()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            table.to_parquet(file, write_page_checksum=True)
    except OSError as error:
        message = f"Cannot cache in {path.parent} ({error.strerror}); set BATLIGHT_CACHE."
        warnings.warn(message, stacklevel=2)
    return table
