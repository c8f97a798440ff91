"""Where a public data set comes from, and how its folder is made whole or not at all."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from batlight.errors import BatlightError
from batlight.io.download import RemoteFile, fetch


@dataclass(frozen=True, kw_only=True)
class DatasetSource:
    """A plugin in `batlight.datasets`. The name of its entry point is that of its folder.

    Args:
        description: What the data is, in a few words.
        citation: Whom to cite.
        terms: The licence.
        size_mb: The size of `files`. Without any, that of the folder.
        files: What to download.
        built_from: The name of another data set, which `convert` reads in place of `files`.
        convert: It reads the first folder, and writes the data set into the second.
            Without it, `files` are kept as they are.
        by_hand: If batlight cannot get the data, a sentence that tells the user how to.
    """

    description: str
    citation: str
    terms: str
    size_mb: float | None = None
    files: Sequence[RemoteFile] = ()
    built_from: str | None = None
    convert: Callable[[Path, Path], None] | None = None
    by_hand: str | None = None

    def __post_init__(self) -> None:
        if sum(map(bool, (self.files, self.built_from, self.by_hand))) != 1:
            raise BatlightError("A DatasetSource needs one of files, built_from and by_hand.")
        if self.built_from and not self.convert:
            raise BatlightError("A DatasetSource with built_from needs convert.")


def holds_files(path: Path) -> bool:
    """Hidden files, such as .DS_Store, do not count."""
    return path.is_file() or (path.is_dir() and any(p.name[0] != "." for p in path.iterdir()))


def build(source: DatasetSource, folder: Path, origin: str | None = None) -> None:
    """Fetch and convert in a hidden folder, and then rename the result to `folder`.

    The hidden folder outlives a failure, so that the next try keeps the good downloads.
    `origin` is a mirror or a folder with the files, or with the data set `source.built_from`.
    """
    folder = folder.resolve()  # a link may lead to another disk, and a rename cannot
    work = folder.with_name(f".{folder.name}.partial")
    try:
        work.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_name(f".{folder.name}.lock")):
            if not holds_files(folder):  # or another process was faster
                _publish(_prepare(source, work, origin), folder)
            shutil.rmtree(work, ignore_errors=True)
    except OSError as error:
        raise BatlightError(
            f"Cannot write {folder} ({error.strerror or error}). "
            "Set BATLIGHT_DATA to a folder that you may write to, and that has room."
        ) from error


def _prepare(source: DatasetSource, work: Path, origin: str | None) -> Path:
    inputs, result = work / "downloads", work / "result"
    shutil.rmtree(result, ignore_errors=True)
    result.mkdir(parents=True)
    if source.built_from and origin:
        inputs = Path(origin)
    else:
        fetch(source.files, inputs, origin, source.size_mb)
    if source.convert:
        source.convert(inputs, result)
        if not holds_files(result):
            raise BatlightError(
                "The data set's `convert` wrote no file. It must write into its second folder."
            )
    else:
        for file in source.files:  # copied, as only its owner may read a file that pooch wrote
            (result / file.path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(inputs / file.path, result / file.path)
    return result


def _publish(result: Path, folder: Path) -> None:
    for path in filter(Path.is_file, result.rglob("*")):
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    hidden: list[Path] = []
    if folder.is_dir() and not holds_files(folder):
        hidden = list(folder.rename(result.with_name("old")).iterdir())
    result.rename(folder)  # this fails if the folder has files
    for path in hidden:
        path.rename(folder / path.name)
