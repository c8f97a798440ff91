"""Find a public data set on disk, or get it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from batlight import registry
from batlight.errors import AbsentError, BatlightError, suggest
from batlight.io.cache import cache_folder
from batlight.io.dataset_source import DatasetSource, build, holds_files
from batlight.io.download import DownloadError, OfflineError, RemoteFile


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
        raise BatlightError(f"The data set {self.name!r} is missing. {remedy(self.name)}")

    @contextmanager
    def explaining(self, root: str | Path | None = None) -> Iterator[None]:
        """If a file or a cell is absent, say that the folder may be incomplete."""
        try:
            yield
        except AbsentError as error:
            folder = self.locate(root)
            advice = f"The data in {folder} may be incomplete."
            if folder == find_folder(self.name) and self.name in dataset_names():
                again = f"To get it again, remove it and run: batlight data get {self.name}"
                advice += f" {source_of(self.name).by_hand or again}"
            raise BatlightError(f"{error.cause} {advice}") from error

    def _download(self, url: str) -> Path:
        cached = _places(self.name)[-1]
        if self.name in dataset_names() and url in (f.url for f in source_of(self.name).files):
            return get(self.name, folder=cached)
        files = [RemoteFile(f"{self.name}.zip", url, self.sha256, self.holds)]
        try:
            build(DatasetSource(description="", citation="", terms="", files=files), cached)
        except DownloadError as error:
            advice = f"Its download failed: {error}. Get {self.description.rstrip(',')} by hand."
            raise _missing(self.name, advice) from error
        return cached


def dataset_names() -> list[str]:
    return sorted({plugin.name for plugin in registry.plugins("datasets")})


def source_of(name: str) -> DatasetSource:
    if name not in dataset_names():
        raise BatlightError(f"There is no data set {name!r}. {suggest(name, dataset_names())}")
    plugin = registry.find("datasets", name)
    source: object = plugin.load()
    if not isinstance(source, DatasetSource):
        raise BatlightError(
            f"The plugin {name!r} in batlight.datasets is not an instance of DatasetSource. "
            f"Repair or reinstall {plugin.distribution}."
        )
    return source


def find_folder(name: str) -> Path | None:
    return next(filter(holds_files, _places(name)), None)


def remedy(name: str) -> str:
    """Every step that a user must take to get a missing data set."""
    source, command = source_of(name), f"batlight data get {name}"
    if source.by_hand:
        return f"{source.by_hand} Then put it in {_places(name)[0]}."
    if (base := source.built_from) and not find_folder(base) and source_of(base).by_hand:
        return f"First get {base!r}, from which it is built. {remedy(base)} Last, run: {command}"
    return f"Get it with: {command}"


def get(name: str, origin: str | None = None, folder: Path | None = None) -> Path:
    """Make the folder of a missing data set. `origin` is a mirror, or a folder with its files."""
    source, folder = source_of(name), folder or _places(name)[0]
    copy = f"copy it into {folder}, or give it to a recipe with --data.root."
    finished = f"If {origin} is the data set in a form that recipes read, {copy}"
    if source.by_hand and origin:
        raise BatlightError(f"{name!r} takes no --from. If you have the data set, {copy}")
    if source.by_hand:
        raise _missing(name, source.by_hand)
    if origin and (source.built_from or "://" not in origin):
        origin = os.fspath(Path(origin).expanduser())
        if not holds_files(Path(origin)):
            kinds = "a folder or a zip" if source.built_from else "a folder or a mirror"
            raise BatlightError(f"--from, {origin}, is empty or does not exist. Name {kinds}.")
    try:
        if (base := source.built_from) and not origin:
            with PublicDataset(base).explaining():
                build(source, folder, os.fspath(find_folder(base) or get(base)))
        else:
            build(source, folder, origin)
    except AbsentError as error:
        raise BatlightError(f"{error} {finished}" if origin else str(error)) from error
    except DownloadError as error:
        command, files = f"`batlight data get {name}`", f"`batlight data files {name}`"
        if isinstance(error, OfflineError):
            advice = f"Run {command} without that variable, or with --from FOLDER."
        elif origin and "://" not in origin:
            advice = f"{files} lists the files that it needs. {finished}"
        else:
            advice = f"Try again with {command}, which keeps the good files, or add --from PLACE."
        raise BatlightError(f"Cannot get {name!r}: {error}. {advice}") from error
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
