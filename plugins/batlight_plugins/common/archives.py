"""The files of a download, whether it was unpacked or not."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import scipy.io

from batlight.errors import BatlightError

File = Path | zipfile.Path

_MAX_DEPTH_ZIP = 4  # stops at a zip that holds itself
_LARGEST_INNER_ZIP_BYTES = 2**30  # a zip inside a zip is read into memory


def walk(path: File, zip_depth: int = 0) -> Iterator[File]:
    """Every file at or under `path`, through folders and zips, in order of name."""
    if path.is_dir():
        children: list[File] = list(path.iterdir())
        for child in sorted(children, key=lambda entry: entry.name):
            if not child.name.startswith((".", "__MACOSX")):
                yield from walk(child, zip_depth)
    elif path.name.lower().endswith(".zip"):
        if zip_depth == _MAX_DEPTH_ZIP:
            raise BatlightError(f"{path} lies in more than {_MAX_DEPTH_ZIP} zips. Unpack it.")
        yield from walk(_open_zip(path), zip_depth + 1)
    else:
        yield path


def _open_zip(path: File) -> zipfile.Path:
    try:
        if isinstance(path, Path):
            return zipfile.Path(path)
        with path.open("rb") as file:
            buffer = io.BytesIO(file.read(_LARGEST_INNER_ZIP_BYTES))
            if file.read(1):
                raise BatlightError(f"{path} is too large to open inside a zip. Unpack it.")
        buffer.name = str(path)  # for messages
        return zipfile.Path(buffer)
    except (zipfile.BadZipFile, zlib.error) as error:
        raise BatlightError(f"{path} is cut short or no zip file. Download it again.") from error


@contextmanager
def blaming(file: File) -> Iterator[None]:
    """Turn whatever goes wrong while parsing into an error that names the file."""
    try:
        yield
    except KeyError as error:
        raise BatlightError(f"{file} lacks the field {error}. Restore the original.") from error
    except (
        AttributeError, IndexError, NotImplementedError, OSError, TypeError, ValueError,
        scipy.io.matlab.MatReadError, zipfile.BadZipFile, zlib.error,
    ) as error:  # fmt: skip
        raise BatlightError(
            f"{file} is damaged or not in the data set's layout ({str(error).strip()}). "
            "Restore the original."
        ) from error
