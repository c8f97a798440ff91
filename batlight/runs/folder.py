"""The folders of a run and of a study, and the files in them."""

import itertools
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write

RUN_FORMAT_VERSION = 1
STUDY_FORMAT_VERSION = 1
_MARK = ".batlight-{}"  # an empty file in a study's folder, with the command's name


def _file(name: str) -> Any:
    return property(lambda folder: folder.path / name)


@dataclass(frozen=True)
class RunFolder:
    path: Path
    config = _file("config.yaml")
    best = _file("best.ckpt")
    last = _file("last.ckpt")
    metrics = _file("metrics.json")
    predictions = _file("predictions.parquet")
    provenance = _file("provenance.json")
    report = _file("report.html")
    logs = _file("logs")

    @property
    def resume_command(self) -> str:
        return f"batlight fit -c {self.config} --ckpt_path {self.last}"

    def fold(self, number: int) -> "RunFolder":
        """The folder of one fold, in a fit over all folds."""
        return RunFolder(self.path / f"fold_{number}")

    def plots(self) -> list[Path]:
        return sorted(self.path.glob("*.png"))

    def write_plot(self, name: str, figure: Any) -> Path:
        with atomic_write(path := self.path / f"{name}.png") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the report shows any script
            figure.savefig(file, format="png")
        return path

    @classmethod
    def unused(cls, path: Path | None, label: str) -> "RunFolder":
        """`path` if it holds nothing yet; by default a new name under `runs/`. Writes nothing."""
        if path is None:
            stem = f"{label}-{datetime.now():%Y%m%d-%H%M%S}"
            names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
            return cls(next(p for name in names if not (p := Path("runs", name)).exists()))
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise cls(path)._taken()
        return cls(path)

    def claim(self) -> None:
        """Create the folder. Of two runs that want the same one, the second fails here."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.config.touch(exist_ok=False)
        except FileExistsError:
            raise self._taken() from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """A fit holds this while it writes here. The system frees it if the fit is killed."""
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise BatlightError(
                f"Another fit is running in {self.path}. Wait for it or stop it, or resume into "
                "a new --run_dir."
            ) from None
        except (NotImplementedError, OSError):  # some shared file systems have no locks
            pass
        try:
            yield
        finally:
            lock.release()

    def _taken(self) -> BatlightError:
        ending = f", or resume it with `fit --ckpt_path {self.last}`" if self.last.is_file() else ""
        return BatlightError(f"{self.path} already exists. Choose another --run_dir{ending}.")


@dataclass(frozen=True)
class StudyFolder:
    path: Path
    config = _file("study.yaml")
    results = _file("results.json")
    report = _file("report.html")

    def check(self, command: str) -> None:
        """The folder must be new or empty, or come from an earlier start of `command`."""
        names = {p.name for p in self.path.iterdir()} if self.path.is_dir() else set()
        if self.path.is_file() or (names and _MARK.format(command) not in names):
            raise BatlightError(
                f"{self.path} exists, and is not a folder of `batlight {command}`. "
                "Choose another --run_dir."
            )
        if self.results.is_file():
            self.read_results()

    def claim(self, command: str, settings: dict[str, Any]) -> None:
        self.check(command)
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / _MARK.format(command)).touch()
        with suppress(FileNotFoundError, yaml.YAMLError):
            if yaml.safe_load(self.config.read_bytes()) == settings:
                return  # so that the user's comments stay
        write_yaml(self.config, settings)

    def write_results(self, **results: Any) -> None:
        write_json(self.results, {"format_version": STUDY_FORMAT_VERSION, **results})

    def read_results(self) -> dict[str, Any]:
        results = read_json(self.results)
        if results.get("format_version") != STUDY_FORMAT_VERSION:
            raise BatlightError(
                f"{self.results} has format version {results.get('format_version')}, and this "
                f"batlight reads {STUDY_FORMAT_VERSION}. Upgrade batlight."
            )
        return results


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_yaml(path: Path, content: Any, heading: str = "") -> None:
    write_text(path, heading + yaml.safe_dump(content, sort_keys=False, allow_unicode=True))


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise BatlightError(f"{path} is damaged: {error}.") from error
    if not isinstance(content, dict):
        raise BatlightError(f"{path} was not written by batlight.")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
