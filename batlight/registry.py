"""Find plugins by their entry points, importing only those that are used."""

import functools
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata

from batlight.errors import BatlightError, suggest

# The recipe key that takes a plugin, and the entry-point group, `batlight.<kind>`, that offers it.
KIND_BY_KEY = {
    "reader": "readers",
    "data": "datamodules",
    "sampler": "samplers",
    "target": "targets",
    "model": "tasks",
    "embedding": "embeddings",
    "spatial": "spatial",
    "encoder": "encoders",
    "head": "heads",
    "fusion": "fusion",
    "loss": "losses",
}
SLOT_KEYS = ("embedding", "spatial", "encoder", "head", "fusion", "loss")  # under `model`


def kind_of(key: str) -> str:
    """The kind of plugin for a recipe key such as `encoder` or `branches.first.encoder`."""
    return KIND_BY_KEY[key.rpartition(".")[2]]


@dataclass(frozen=True, order=True)
class Plugin:
    kind: str
    name: str
    target: str  # "module:Class"
    distribution: str
    version: str

    def load(self) -> type:
        try:
            return metadata.EntryPoint(self.name, self.target, self.kind).load()
        except Exception as error:
            raise BatlightError(
                f"The plugin {self.name!r} in batlight.{self.kind} does not load "
                f"({type(error).__name__}: {error}). Repair or reinstall {self.distribution}."
            ) from error


@functools.cache
def plugins(kind: str) -> list[Plugin]:
    """Every installed plugin of one kind, by name."""
    return sorted(
        Plugin(kind, entry.name, entry.value, entry.dist.name, entry.dist.version)
        for entry in metadata.entry_points(group=f"batlight.{kind}")
        if entry.dist is not None
    )


def find(kind: str, name: str) -> Plugin:
    matches = [plugin for plugin in plugins(kind) if plugin.name == name]
    if not matches:
        advice = suggest(name, {plugin.name for plugin in plugins(kind)})
        raise BatlightError(f"No plugin named {name!r} is installed in batlight.{kind}. {advice}")
    if len(matches) > 1:
        owners = " and ".join(plugin.distribution for plugin in matches)
        raise BatlightError(
            f"{owners} each register {name!r} in batlight.{kind}. Uninstall or rename one."
        )
    return matches[0]


def resolve(kind: str, given: str | type) -> type:
    """The class of the plugin with this name. A class stands for itself."""
    return find(kind, given).load() if isinstance(given, str) else given


def import_path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def name_of(kind: str, cls: str | type) -> str:
    """How recipes and checkpoints name `cls`: as a plugin, else by its import path."""
    if isinstance(cls, str):
        return cls
    package = cls.__module__.partition(".")[0]
    for plugin in plugins(kind):
        module, _, attribute = plugin.target.partition(":")
        # A package may register a class that it re-exports, so the modules need not be equal.
        if module.partition(".")[0] == package and attribute == cls.__qualname__:
            with suppress(BatlightError):
                if plugin.load() is cls:
                    return plugin.name
    return import_path(cls)
