"""Files and folders on any file system that fsspec opens."""

import hashlib
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write


@dataclass(frozen=True)
class Place:
    """A file or a folder. Its path is absolute, so it means the same to every worker."""

    fs: fsspec.AbstractFileSystem
    path: str

    @classmethod
    def of(cls, name: str | Path) -> "Place":
        try:
            fs, path = fsspec.url_to_fs(str(name))
        except (
            ImportError,
            OSError,
            ValueError,
        ) as error:  # fsspec names the package that it lacks
            raise BatlightError(f"{name} cannot be opened: {error}") from error
        return cls(fs, Path(path).resolve().as_posix() if isinstance(fs, LocalFileSystem) else path)

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, posixpath.join(self.path, name))

    def __str__(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path.rstrip("/"))

    @property
    def parent(self) -> "Place":
        return Place(self.fs, posixpath.dirname(self.path))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def exists(self) -> bool:
        return self.fs.exists(self.path)

    def children(self) -> list[tuple["Place", bool]]:
        """Each with whether it is a folder. Hidden ones are left out."""
        try:
            listed = self.fs.ls(self.path, detail=True)
        except FileNotFoundError:
            return []
        found = ((Place(self.fs, entry["name"]), self._is_folder(entry)) for entry in listed)
        return [pair for pair in found if pair[0] != self and not pair[0].name.startswith(".")]

    def _is_folder(self, entry: dict[str, Any]) -> bool:
        return self.fs.isdir(entry["name"]) if entry.get("islink") else entry["type"] == "directory"

    def holds(self, other: "Place") -> bool:
        """Whether the other is this folder, or lies anywhere in it."""
        return self.fs == other.fs and f"{other.path}/".startswith(f"{self.path.rstrip('/')}/")

    def stamp(self) -> str:
        """It changes with the file's size and times. The file is not read."""
        return str(self.fs.checksum(self.path))

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)

    def write(self, content: bytes) -> None:
        """Whole or not at all. An object store does that by itself."""
        self.fs.makedirs(posixpath.dirname(self.path), exist_ok=True)
        if self.is_local:
            with atomic_write(Path(self.path)) as file:
                file.write(content)
        else:
            self.fs.pipe_file(self.path, content)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm_file(self.path)

    @contextmanager
    def as_file(self) -> Iterator[Path]:
        """The file on this machine, under the same name."""
        if self.is_local:
            yield Path(self.path)
            return
        with tempfile.TemporaryDirectory() as folder:
            self.fs.get_file(self.path, str(copy := Path(folder, self.name)))
            yield copy


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
