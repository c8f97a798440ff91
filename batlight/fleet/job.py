"""What is the same for all batteries of a run, and where their results go."""

import functools
import hashlib
import json
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from batlight.data import Battery
from batlight.errors import BatlightError
from batlight.fleet.ledger import VERSION
from batlight.fleet.place import Place, digest_of
from batlight.inference import Estimator
from batlight.inference.estimator import split_keywords
from batlight.io import ReadOptions
from batlight.runs.checkpoint import Checkpoint


@dataclass(frozen=True)
class FleetFolder:
    root: Place

    @property
    def marker(self) -> Place:
        return self.root / "fleet.json"

    @property
    def model(self) -> Place:
        return self.root / "model.ckpt"

    @property
    def summary(self) -> Place:
        return self.root / "summary.csv"

    @property
    def report(self) -> Place:
        return self.root / "report.html"

    def estimates(self, battery: str) -> Place:
        return self.root / "estimates" / battery

    def state(self, battery: str) -> Place:
        return self.root / "state" / battery

    def batteries(self) -> list[str]:
        """Those that have estimates."""
        return [place.name for place, _ in (self.root / "estimates").children()]

    def require_own(self) -> None:
        if self.root.fs.isfile(self.root.path) or (
            self.root.children() and not self.marker.exists()
        ):
            raise BatlightError(f"{self.root} holds something else. Name a new or empty folder.")

    def take_model(self, path: Path, force: bool) -> str:
        """Keep a copy of the checkpoint, which the workers read. Gives its digest."""
        known: dict[str, Any] = {"version": VERSION, "model": (digest := digest_of(path))}
        try:
            before = json.loads(self.marker.read())
            newer, other = before["version"] > VERSION, before["model"] != digest
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            newer = other = False  # each battery's ledger knows its model too
        if newer:
            raise BatlightError(f"{self.root} is from a newer batlight. Upgrade batlight.")
        if other and not force:
            raise BatlightError(
                f"{self.root} holds the estimates of another model, {self.model}. Give that "
                "model, name another output, or add --force to estimate everything again."
            )
        self.marker.write(json.dumps(known).encode())
        self.model.write(path.read_bytes())
        return digest


@dataclass(frozen=True, kw_only=True)
class Job:
    output: FleetFolder
    model: str  # the digest of the checkpoint
    options: ReadOptions
    given: dict[str, Any]  # the keywords of `Estimator.estimate` that the user has set
    pattern: str

    def load(self) -> tuple[Checkpoint, Estimator]:
        return _loaded(self.output.model, self.model, threading.get_ident())

    def settings(self, given: dict[str, Any], options: ReadOptions) -> str:
        """A digest of all that a battery's estimates depend on, beside its files.

        Defaults are left out, so that a later release may add a setting.
        """
        battery, initial, reference_column = split_keywords(given)
        own: dict[str, Any] = {"initial": initial, "reference_column": reference_column}
        for stated, default in ((battery, Battery()), (options, ReadOptions())):
            own |= {k: value for k, value in vars(stated).items() if value != getattr(default, k)}
        if options.dbc:
            own["dbc"] = digest_of(Path(options.dbc))
        text = json.dumps([self.model, own], sort_keys=True, default=float)
        plain = json.loads(text, parse_int=float)  # a capacity of 2 is one of 2.0
        return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:32]


@functools.lru_cache(16)
def _loaded(model: Place, digest: str, thread: int) -> tuple[Checkpoint, Estimator]:
    """Each thread of a worker builds the network once."""
    model.fs.invalidate_cache()
    if model.exists():
        with model.as_file() as path:
            if digest_of(path) == digest:
                return (saved := Checkpoint.read(path)), Estimator(saved.build_network())
    raise BatlightError(
        f"A worker does not find this run's {model}. Put the logs and the output where all "
        "machines see them under the same path."
    )
