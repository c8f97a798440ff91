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
from batlight.machine import is_writable, temporary_folder


def cache_folder() -> Path:
    """`$BATLIGHT_CACHE`, else the user's; or a temporary one if that cannot be written."""
    if chosen := os.environ.get("BATLIGHT_CACHE"):
        return Path(chosen).expanduser()
    usual = Path(pooch.os_cache("batlight"))
    return usual if is_writable(usual) or (usual / "datasets").is_dir() else temporary_folder()


def files_signature(root: Path) -> str:
    """A digest that changes when a file at or under `root` is added, removed or modified."""
    digest = hashlib.sha256()
    folders = os.walk(root, followlinks=True)
    for path in [root, *sorted(Path(folder, n) for folder, _, names in folders for n in names)]:
        if path.is_file():
            status = path.stat()
            digest.update(repr((path.resolve(), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def _read(path: Path, edition: str) -> pd.DataFrame:
    table = pd.read_parquet(path, page_checksum_verification=True)
    if table.attrs.pop("edition", "") != edition:
        raise ValueError(f"{path} is out of date.")
    return table


def cached_table(key: str, build: Callable[[], pd.DataFrame], edition: str = "") -> pd.DataFrame:
    """The table stored under `key`, built first if it is absent or damaged.

    `key` must cover everything that the table depends on, the version of `build` included.
    What changes often belongs in `edition` instead: a new one replaces the old on disk.
    """
    path = cache_folder() / "tables" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.parquet"
    with contextlib.suppress(OSError, ValueError):
        return _read(path, edition)
    table = build()
    stored = table.copy(deep=False)
    stored.attrs["edition"] = edition
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            stored.to_parquet(file, write_page_checksum=True)
        return _read(path, edition)  # the same bits as later runs get; Parquet drops a NaN's sign
    except OSError as error:
        message = f"Cannot cache in {path.parent} ({error.strerror}); set BATLIGHT_CACHE."
        warnings.warn(message, stacklevel=2)
    return table
