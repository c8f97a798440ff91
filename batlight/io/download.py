"""Fetch files with pooch, from their addresses, a mirror or a folder, and verify them."""

import io
import os
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote

import pooch
from tqdm import tqdm
from tqdm.utils import CallbackIOWrapper

from batlight.errors import BatlightError, number_of, shortlist

_RETRIES = 2  # pooch pauses for 1 s, and then for 2 s
_CHUNK_BYTES = 2**16  # pooch flushes after each chunk, and its own is 1 kB


@dataclass(frozen=True)
class RemoteFile:
    """A public file.

    Args:
        path: Its name in the folder of downloads, and on a mirror. It may have folders.
        url: Its address.
        sha256: Its checksum, if there is one.
        holds: For a zip, the names of files that it, or a zip in it, must have.
    """

    path: str
    url: str
    sha256: str | None = None
    holds: tuple[str, ...] = ()


class DownloadError(BatlightError):
    """A file did not arrive whole. The message gives the cause, and the caller adds the remedy."""


class OfflineError(DownloadError):
    """The user has forbidden downloads."""


class _WrongContentError(ValueError):
    """pooch tries again after a ValueError."""


def fetch(
    files: Sequence[RemoteFile], folder: Path, origin: str | None, size_mb: float | None
) -> None:
    """Bring `files` into `folder`. One that is there already, and right, is not fetched again.

    `origin` is an address or a folder that has each file under its path.
    """
    local = None if origin is None or "://" in origin else Path(origin)
    if local:
        places = (local, folder)
        if absent := [f.path for f in files if not any((p / f.path).is_file() for p in places)]:
            raise DownloadError(
                f"{local} lacks {number_of(len(absent), 'files')} of {len(files):,} "
                f"({shortlist(absent, 1)})"
            )
    store = pooch.Pooch(
        folder,
        base_url="",
        registry={file.path: file.sha256 for file in files},
        urls={file.path: _address(file, origin, local) for file in files},
        retry_if_failed=0 if local else _RETRIES,
    )
    with _quiet_pooch(), _progress_bar(size_mb, hidden=_offline() and not local) as bar:
        transfer = _copy if local else partial(_download, bar.update)
        for file in files:
            before = bar.n
            try:
                path = store.fetch(file.path, downloader=partial(_checked, transfer, file))
            except (OSError, ValueError) as error:
                if cause := _cause(error):
                    raise DownloadError(f"{store.get_url(file.path)} {cause}") from error
                raise
            bar.update(before + Path(path).stat().st_size - bar.n)  # less the failed tries
        bar.total = bar.n  # `size_mb` is rounded


def _offline() -> bool:
    return os.environ.get("BATLIGHT_OFFLINE", "0") not in ("", "0")


def _progress_bar(size_mb: float | None, hidden: bool) -> tqdm:
    pause_s = 0.2 if sys.stdout.isatty() else 10.0  # a log file keeps every update
    style = {"desc": "Fetching", "unit": "B", "unit_scale": True, "file": sys.stdout}
    total = size_mb and 1e6 * size_mb
    return tqdm(total=total, **style, mininterval=pause_s, miniters=1, disable=hidden)


def _address(file: RemoteFile, origin: str | None, local: Path | None) -> str:
    if local:
        return str(local / file.path)
    return file.url if origin is None else f"{origin.rstrip('/')}/{quote(file.path)}"


def _copy(address: str, output: str) -> None:
    if not (Path(address).is_file() and os.access(address, os.R_OK)):
        raise _WrongContentError("is missing or cannot be read")
    shutil.copyfile(address, output)


def _download(count: Callable[[int], object], address: str, output: str) -> None:
    if _offline():
        raise OfflineError("BATLIGHT_OFFLINE forbids a download")
    with Path(output).open("wb") as file:
        counted = CallbackIOWrapper(count, file, "write")
        pooch.HTTPDownloader(chunk_size=_CHUNK_BYTES)(address, counted, None)


def _checked(
    transfer: Callable[[str, str], None], file: RemoteFile, address: str, output: str, _: object
) -> None:
    """A downloader for pooch, which gives `output` its name only if this raises no error."""
    transfer(address, output)
    if file.path.endswith(".zip"):  # without a checksum, a proxy's login page would pass
        try:
            lacking = set(file.holds) - _checked_names(zipfile.ZipFile(output))
        except (zipfile.BadZipFile, zlib.error) as error:
            raise _WrongContentError("is damaged, or is no zip file") from error
        if lacking:
            raise _WrongContentError(f"lacks {min(lacking)}")


def _checked_names(archive: zipfile.ZipFile, depth: int = 1) -> set[str]:
    """Test the checksums. Return the file names without folders, also from inner zips."""
    with archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(damaged)
        names = {name.rpartition("/")[2] for name in archive.namelist()}
        for name in archive.namelist():
            if depth and name.endswith(".zip") and "__MACOSX" not in name:
                names |= _checked_names(zipfile.ZipFile(io.BytesIO(archive.read(name))), depth - 1)
    return names


def _cause(error: OSError | ValueError) -> str | None:
    """What is wrong with the file or the connection, or None if the disk is at fault."""
    if isinstance(error, _WrongContentError):
        return str(error)
    if not isinstance(error, OSError):
        return "has a wrong checksum"
    if not hasattr(error, "response"):  # every error of the package `requests` has one
        return None
    if error.response is not None:
        return f"answered with the status {error.response.status_code}"
    return f"could not be read ({type(error).__name__})"


@contextmanager
def _quiet_pooch() -> Iterator[None]:
    """pooch would print a line for each file."""
    logger = pooch.get_logger()
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
