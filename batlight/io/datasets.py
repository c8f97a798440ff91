"""Find a public data set on disk, or download it."""

import io
import os
import time
import uuid
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import pooch

from batlight.errors import BatlightError
from batlight.io.cache import cache_folder

_PAUSES_S = (1.0, 4.0)  # before the second and the third try
_FAILURES = (OSError, ValueError, zipfile.BadZipFile, zlib.error)  # ValueError: a wrong checksum


@dataclass(frozen=True)
class PublicDataset:
    """A data set's folder name, what to tell a user who lacks it, and the address of its zip."""

    name: str
    description: str
    url: str | None = None
    sha256: str | None = None  # of the zip, if its publisher gives one
    holds: tuple[str, ...] = ()  # files that the zip, or a zip in it, must have

    def locate(self, root: str | Path | None = None) -> Path:
        """`root` if given, else `$BATLIGHT_DATA/<name>`, else the cache, downloading into that."""
        if root is not None:
            path = Path(root).expanduser()
            if not _holds_files(path):
                raise self._missing(f"data.root, {path}, is empty or does not exist", path)
            return path
        cached = cache_folder() / "datasets" / self.name
        data_folder = os.environ.get("BATLIGHT_DATA")
        preferred = Path(data_folder).expanduser() / self.name if data_folder else cached
        for path in (preferred, cached):
            if _holds_files(path):
                return path
        if self.url is None:
            raise self._missing("it has no stable address", preferred)
        if os.environ.get("BATLIGHT_OFFLINE", "0") not in ("", "0"):
            raise self._missing("BATLIGHT_OFFLINE forbids a download", preferred)
        try:
            self._download(cached)
        except _FAILURES as error:
            cause = error if isinstance(error, zipfile.BadZipFile) else type(error).__name__
            raise self._missing(f"its download failed ({cause})", preferred) from error
        return cached

    def _download(self, folder: Path) -> None:
        # Staged elsewhere, so that a cut-off transfer or a proxy's error page never counts as data.
        staged = cache_folder() / "downloads" / f"{self.name}-{uuid.uuid4().hex[:8]}.zip"
        for pause_s in (*_PAUSES_S, None):
            try:
                pooch.retrieve(self.url, self.sha256, staged.name, staged.parent, progressbar=True)
                if lacking := sorted(set(self.holds) - _checked_names(zipfile.ZipFile(staged))):
                    raise zipfile.BadZipFile(f"it lacks {lacking[0]}")
                folder.mkdir(parents=True, exist_ok=True)
                staged.replace(folder / f"{self.name}.zip")
                return
            except _FAILURES as error:
                refused = 400 <= getattr(getattr(error, "response", None), "status_code", 0) < 429
                if refused or pause_s is None:
                    raise
                time.sleep(pause_s)
            finally:
                staged.unlink(missing_ok=True)

    def _missing(self, cause: str, place: Path) -> BatlightError:
        source = f" from {self.url}" if self.url else ""
        return BatlightError(
            f"The data set {self.name!r} is missing: {cause}. Get {self.description}{source} "
            f"and put it in {place}, or point --data.root at it."
        )


def _holds_files(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(path.iterdir()))


def _checked_names(archive: zipfile.ZipFile, depth: int = 1) -> set[str]:
    """Test the checksums. Return the file names without folders, also from inner zips."""
    with archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} is damaged")
        names = {name.rpartition("/")[2] for name in archive.namelist()}
        for name in archive.namelist():
            if depth and name.endswith(".zip") and "__MACOSX" not in name:
                names |= _checked_names(zipfile.ZipFile(io.BytesIO(archive.read(name))), depth - 1)
    return names
