"""From cell tables to batches."""

import importlib
from typing import TYPE_CHECKING, Any

from batlight.data.batch import Batch, DataSpec
from batlight.data.discharges import DISCHARGED_AH, Discharge
from batlight.data.splits import Split

if TYPE_CHECKING:
    from batlight.data.cycles import Cell, CycleDataModule
    from batlight.data.datamodule import DataModule, DataSummary

__all__ = [
    "DISCHARGED_AH",
    "Batch",
    "Cell",
    "CycleDataModule",
    "DataModule",
    "DataSpec",
    "DataSummary",
    "Discharge",
    "Split",
]

# These need Lightning, which takes seconds to import and which inference does without.
_LAZY = {
    "Cell": "cycles",
    "CycleDataModule": "cycles",
    "DataModule": "datamodule",
    "DataSummary": "datamodule",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
