"""Unpack a compressed file, within limits."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from batlight.errors import BatlightError
from batlight.io.formats import limits

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, tuple[str, Any]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def zip_members(path: Path) -> list[zipfile.ZipInfo]:
    """The files in a zip, without those that macOS adds. None unpacks beyond its stated size."""
    with _unpacking(), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    limits.check_size(sum(member.file_size for member in members), path.stat().st_size)
    return [m for m in members if not (m.is_dir() or m.filename.startswith("__MACOSX"))]


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yield the unpacked file, and the names of the compressions that were removed."""
    packed_size = path.stat().st_size
    limits.check_size(packed_size)
    packings: list[str] = []
    with ExitStack() as stack:
        while packing := _packing(path):
            if len(packings) == limits.MAX_ARCHIVES:
                raise BatlightError(
                    f"It is packed more than the limit of {limits.MAX_ARCHIVES} times. Unpack it."
                )
            name, opener = packing
            target = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
            with _unpacking(), opener(path) as source, target.open("wb") as file:
                while block := source.read(2**22):
                    limits.check_size(file.tell() + len(block), packed_size)
                    file.write(block)
            path = target
            packings.append(name)
        yield path, packings


def _packing(path: Path) -> tuple[str, Any] | None:
    """A zip of several files stays packed, because workbooks and .ndax files are such zips."""
    head = head_of(path)
    if head.startswith(ZIP) and len(members := zip_members(path)) == 1:
        return "zip", lambda archive: zipfile.Path(archive, members[0].filename).open("rb")
    return next((found for magic, found in _STREAMS.items() if re.match(magic, head)), None)


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise BatlightError(f"It cannot be unpacked ({error}). Copy or export it again.") from error
