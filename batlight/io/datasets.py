"""Find a public data set on disk, or download it."""

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pooch

from batlight.errors import BatlightError
from batlight.io.cache import cache_folder


@dataclass(frozen=True)
class PublicDataset:
    """A data set's folder name, what to tell a user who lacks it, and the address of its zip."""

    name: str
    description: str
    url: str | None = None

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
        except (OSError, zipfile.BadZipFile) as error:
            raise self._missing(
                f"its download failed ({type(error).__name__})", preferred
            ) from error
        return cached

    def _download(self, folder: Path) -> None:
        # Staged elsewhere, so that a cut-off transfer or a proxy's error page never counts as data.
        staging, file_name = cache_folder() / "downloads", f"{self.name}.zip"
        download = Path(pooch.retrieve(self.url, None, file_name, staging, progressbar=True))
        try:
            zipfile.ZipFile(download).close()
            folder.mkdir(parents=True, exist_ok=True)
            download.replace(folder / file_name)
        finally:
            download.unlink(missing_ok=True)

    def _missing(self, cause: str, place: Path) -> BatlightError:
        source = f" from {self.url}" if self.url else ""
        return BatlightError(
            f"The data set {self.name!r} is missing: {cause}. Get {self.description}{source} "
            f"and put it in {place}, or point --data.root at it."
        )


def _holds_files(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(path.iterdir()))
