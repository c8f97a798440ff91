"""The checkpoint format: Lightning's dictionary, plus a `batlight` entry of plain data."""

import io
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cache, partial
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch

from batlight import compat, registry
from batlight.data import DataSpec
from batlight.errors import BatlightError, errors_about
from batlight.io.atomic import atomic_write
from batlight.nn import FusedNetwork, Model, Network
from batlight.runs.folder import RunFolder
from batlight.runs.recipes import packaged_models

FORMAT_VERSION = 3
KEY = "batlight"
_WEIGHTS_PREFIX = "network."
_installed_version = cache(metadata.version)  # a look-up is slow, and each epoch needs it


def describe(network: Model, task: type | None = None) -> dict[str, Any]:
    """All that is needed, besides the weights, to rebuild `network` and its preprocessing.

    Training fills `cells`, `inherited_cells` and `reading`. It adds `corrected`, which says that
    the fit had today's rules for gaps and rests. A packaged model may also have `cautions`.
    """
    data, slots = asdict(network.spec), {}
    parts = {"sampler": data.pop("preprocessing"), "target": data.pop("quantity"), "model": task}
    names = {k: part and registry.name_of(registry.kind_of(k), part) for k, part in parts.items()}
    for key, slot in network.slots.items():
        names[key] = network.slot_name(key)
        slots[key] = {"class_path": names[key], "init_args": _plain(slot.init_args, f"model.{key}")}
    installed = ((p, k) for k in names for p in registry.plugins(registry.kind_of(k)))
    versions = {p.distribution: p.version for p, key in installed if p.name == names[key]}
    return {
        "format_version": FORMAT_VERSION,
        "sampler": names["sampler"],
        "target": names["target"],
        "task": names["model"],  # estimating does not need it
        "cells": {},  # by split, each cell's fingerprint; `test` refuses cells that were seen
        "inherited_cells": [],  # those that the model of `init_from` had learned from
        "reading": None,  # `data.read`, and a digest of the training files' column names
        "data": _plain(data, "data"),  # the `DataSpec`, with the sampler's settings
        "network": slots,  # in a fusion, under keys like `branches.NAME.encoder`
        "input_ranges": _plain(network.input_ranges, "input_ranges"),  # of the training data
        "intervals": network.intervals and asdict(network.intervals),
        "versions": {"batlight": _installed_version("batlight")} | versions,
    }


def write(content: dict[str, Any], path: Path) -> None:
    """Save to memory first, because torch would report a full disk as a RuntimeError."""
    torch.save(content, buffer := io.BytesIO())
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def _plain(value: Any, key: str) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, list | tuple):
        return [_plain(item, key) for item in value]
    if isinstance(value, dict):
        return {_plain(k, key): _plain(item, f"{key}.{k}") for k, item in value.items()}
    raise BatlightError(
        f"{key} is a {type(value).__name__}, which a checkpoint cannot hold. "
        "Use numbers, text, lists and dictionaries."
    )


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    content: dict[str, Any]

    @classmethod
    def read(cls, model: str | Path) -> "Checkpoint":
        """Open a checkpoint file, the best checkpoint of a run folder, or a packaged model."""
        path = Path(model).expanduser()
        path = RunFolder(path).best if path.is_dir() else path
        path = path if path.is_file() else packaged_models().get(str(model), path)
        if not path.is_file():
            raise BatlightError(
                f"{path} does not exist. Give a run folder, a .ckpt file, or a packaged model: "
                f"{', '.join(packaged_models())}."
            )
        with path.open("rb") as file:
            try:
                if zipfile.ZipFile(file).testzip():  # torch does not check its own sums
                    raise zipfile.BadZipFile
                file.seek(0)
                content = torch.load(file, map_location="cpu", weights_only=True)
            except Exception as error:  # torch reports a damaged file with many types
                raise BatlightError(
                    f"{path} is cut short, damaged, or holds more than tensors and plain data. "
                    "Use a checkpoint written by batlight."
                ) from error
        entry = content.get(KEY) if isinstance(content, dict) else None
        version = entry.get("format_version") if isinstance(entry, dict) else None
        if not isinstance(version, int):
            raise BatlightError(f"{path} is not a batlight checkpoint.")
        if version > FORMAT_VERSION:
            raise BatlightError(
                f"{path} has format version {version}, and this batlight reads up to "
                f"{FORMAT_VERSION}. Upgrade batlight."
            )
        try:
            _migrate(content[KEY])
            (saved := cls(path, content))._check_entries()
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise BatlightError(
                f"{path} is not a complete batlight checkpoint ({error!r:.100})."
            ) from error
        return saved

    def _check_entries(self) -> None:
        """A missing or malformed entry fails here, and not halfway through a command."""
        entry = self.entry
        self._spec(entry["sampler"].strip(), entry["target"].strip())
        _ = self.weights, self.seen_cells, dict(entry["input_ranges"])
        _ = entry["reading"], dict(entry.get("intervals") or {})
        for key, slot in self.entry["network"].items():
            _ = registry.kind_of(key), slot["class_path"].strip(), dict(slot["init_args"])

    def _spec(self, sampler: str | type, target: str | type) -> DataSpec:
        plugins = {"preprocessing": sampler, "quantity": target}
        return DataSpec.from_plain(self.entry["data"] | plugins)

    def check_plugins(self, network: Model) -> None:
        """Each stored slot must be an installed plugin, or a class that `network` uses."""
        with errors_about(self.path):
            for key, slot in self.entry["network"].items():
                _class(key, slot["class_path"], classes_of(network))

    @property
    def entry(self) -> dict[str, Any]:
        return self.content[KEY]

    @property
    def resumable(self) -> bool:
        return "optimizer_states" in self.content

    @property
    def seen_cells(self) -> list[str]:
        """The fingerprints of all that the weights were trained or chosen on."""
        cells = self.entry["cells"]
        seen = [*cells.get("train", {}).values(), *cells.get("val", {}).values()]
        return sorted({*seen, *self.entry["inherited_cells"]})

    @property
    def weights(self) -> dict[str, torch.Tensor]:
        return {
            name.removeprefix(_WEIGHTS_PREFIX): tensor
            for name, tensor in self.content["state_dict"].items()
            if name.startswith(_WEIGHTS_PREFIX)
        }

    def build_network(self, allow: Iterable[type] = ()) -> Model:
        """The trained network, from registered plugins and the classes in `allow` alone."""
        allowed, branches = list(allow), defaultdict[str, Any](dict)
        try:
            names = {key: self.entry[key] for key in ("sampler", "target")}
            spec = self._spec(*(_class(k, n, allowed) if "." in n else n for k, n in names.items()))
            for key, slot in self.entry["network"].items():
                branch, _, role = key.removeprefix("branches.").rpartition(".")
                cls = _class(key, slot["class_path"], allowed)
                branches[branch][role] = partial(cls, **slot["init_args"])
            slots = branches.pop("")
            network_class = partial(FusedNetwork, branches=branches) if branches else Network
            with torch.random.fork_rng(devices=[]):  # leave the caller's random numbers alone
                network = network_class(spec, **slots)
            network.load_state_dict(self.weights)
            network.input_ranges = self.entry["input_ranges"]
            network.cautions = list(map(str, self.entry.get("cautions", ())))
            if stored := self.entry.get("intervals"):
                network.intervals = spec.target.intervals(**stored)
        except BatlightError as error:
            raise BatlightError(f"{self.path}: {error}") from error
        except (AttributeError, KeyError, RuntimeError, TypeError) as error:
            raise BatlightError(
                f"{self.path} does not fit the installed plugins ({error!r:.200}). "
                f"It was written with {self.entry.get('versions')}."
            ) from error
        return network.eval()


def classes_of(network: Model) -> list[type]:
    """The classes that a checkpoint of `network` may name, even if they are not plugins."""
    given = (network.spec.preprocessing, network.spec.quantity)
    return [*map(type, network.slots.values()), *(cls for cls in given if isinstance(cls, type))]


def _migrate(entry: dict[str, Any]) -> None:
    if entry["format_version"] < 2:  # it knew no windows, packs, input ranges or cycler files
        entry["data"] |= {"window": None, "pack": None, "zeroed_channels": []}
        entry["data"] |= {"signed_current": True, "mean_labels": False}
        entry.update(input_ranges={}, reading=None, inherited_cells=[])
    if entry["format_version"] < 3:
        compat.migrate_checkpoint_from_2(entry)
    entry["format_version"] = FORMAT_VERSION


def _class(key: str, name: str, allowed: list[type]) -> type:
    if "." not in name:
        return registry.resolve(registry.kind_of(key), name)
    for cls in allowed:
        if registry.import_path(cls) == name:
            return cls
    raise BatlightError(
        f"Its {key}, {name}, is not a plugin, and a checkpoint may not import code. "
        "If you trust that class, import it and pass it to batlight.load(..., allow=[...])."
    )
