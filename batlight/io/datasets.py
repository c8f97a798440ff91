"""Find a public data set on disk, or get it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from batlight import registry
from batlight.errors import BatlightError, suggest
from batlight.io.cache import cache_folder
from batlight.io.dataset_source import DatasetSource, build, holds_files
from batlight.io.download import DownloadError, RemoteFile


@dataclass(frozen=True)
class PublicDataset:
    """The folder of a data set.

    Args:
        name: The folder's name. A data set that `batlight data` lists needs nothing else.
        description: What to tell a user who lacks the data.
        url: The address of a zip, which is downloaded when it is first needed.
        sha256: The checksum of that zip.
        holds: The names of files that the zip, or a zip in it, must have.
    """

    name: str
    description: str = "the data"
    url: str | None = None
    sha256: str | None = None
    holds: tuple[str, ...] = ()

    def locate(self, root: str | Path | None = None) -> Path:
        """`root` if given, else `$BATLIGHT_DATA/<name>`, else the folder in the cache."""
        if root is not None:
            path = Path(root).expanduser()
            if not holds_files(path):
                raise BatlightError(
                    f"data.root, {path}, is empty or does not exist. "
                    f"Point it at the data set {self.name!r}, or leave it out."
                )
            return path
        if found := find_folder(self.name):
            return found
        if self.url:
            return self._download(self.url)
        if self.name not in dataset_names():
            raise _missing(self.name, f"Get {self.description.rstrip(',')}.")
        if by_hand := source_of(self.name).by_hand:
            raise _missing(self.name, by_hand)
        raise BatlightError(
            f"The data set {self.name!r} is missing. Get it with: batlight data get {self.name}"
        )

    def _download(self, url: str) -> Path:
        files = [RemoteFile(f"{self.name}.zip", url, self.sha256, self.holds)]
        source = DatasetSource(description="", citation="", terms="", files=files)
        try:
            build(source, cached := _places(self.name)[-1])
        except DownloadError as error:
            advice = f"Its download failed: {error}. Get {self.description.rstrip(',')} by hand."
            raise _missing(self.name, advice) from error
        return cached


def dataset_names() -> list[str]:
    return [plugin.name for plugin in registry.plugins("datasets")]


def source_of(name: str) -> DatasetSource:
    if name not in dataset_names():
        raise BatlightError(f"There is no data set {name!r}. {suggest(name, dataset_names())}")
    return cast(DatasetSource, registry.find("datasets", name).load())


def find_folder(name: str) -> Path | None:
    return next(filter(holds_files, _places(name)), None)


def get(name: str, origin: str | None = None) -> Path:
    """Make the folder of a missing data set. `origin` is a mirror, or a folder with its files."""
    source, folder = source_of(name), _places(name)[0]
    if source.by_hand:
        raise _missing(name, source.by_hand)
    if origin and (source.built_from or "://" not in origin):
        origin = os.fspath(Path(origin).expanduser())
        if not holds_files(Path(origin)):
            raise BatlightError(f"--from, {origin}, is empty or does not exist. Name a folder.")
    if source.built_from and not origin:
        origin = os.fspath(find_folder(source.built_from) or get(source.built_from))
    try:
        build(source, folder, origin)
    except DownloadError as error:
        raise BatlightError(
            f"Cannot get {name!r}: {error}. Run the command again, which keeps the good files, "
            "or give another mirror or folder with --from."
        ) from error
    return folder


def _places(name: str) -> list[Path]:
    """Where a data set may lie. The first is preferred."""
    cached = cache_folder() / "datasets" / name
    chosen = os.environ.get("BATLIGHT_DATA")
    return [Path(chosen).expanduser() / name, cached] if chosen else [cached]


def _missing(name: str, advice: str) -> BatlightError:
    return BatlightError(
        f"The data set {name!r} is missing. {advice} Then put it in {_places(name)[0]}."
    )
