"""Battery state estimation. Importing this package is cheap; its parts load on first use."""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from batlight.errors import BatlightError

if TYPE_CHECKING:
    from batlight.api import Run, fit
    from batlight.fleet import estimate_fleet
    from batlight.inference import load
    from batlight.io.reading import read

__all__ = ["BatlightError", "Run", "estimate_fleet", "fit", "load", "read"]

_HOMES = {"Run": "api", "fit": "api", "load": "inference", "read": "io.reading"}
_HOMES["estimate_fleet"] = "fleet"


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"batlight.{_HOMES[name]}"), name)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("batlight")
    if name[:1].islower() and find_spec(f"batlight.{name}"):
        return importlib.import_module(f"batlight.{name}")
    raise AttributeError(f"module 'batlight' has no attribute {name!r}")
