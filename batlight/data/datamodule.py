"""What batlight asks of every datamodule, beyond Lightning's hooks."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from lightning.pytorch import LightningDataModule
from numpy.typing import ArrayLike
from torch.utils.data import DataLoader

from batlight.data.batch import Batch
from batlight.data.spec import DataSpec
from batlight.data.splits import Split
from batlight.errors import BatlightError
from batlight.io import ReadOptions


@dataclass(frozen=True, kw_only=True)
class DataSummary:
    """What was loaded, for the console and the run's provenance."""

    description: str  # says so if the data is simulated
    samples: dict[Split, dict[str, int]]  # per cell
    dropped: dict[str, dict[str, int]]  # per cell and reason
    fingerprints: dict[str, str]  # a digest of each cell's measurements and labels
    unit: str = "cells"  # what "cell" stands for above
    dropped_cycles: dict[str, dict[int, str]] = field(default_factory=dict)  # per cell, if known
    found_cells: dict[Split, list[str]] = field(default_factory=dict)  # if nobody had to name them
    notes: dict[str, list[str]] = field(default_factory=dict)  # per file: what its reader did
    read_options: ReadOptions | None = None  # `estimate` uses them for files of these layouts:
    layouts: list[str] = field(default_factory=list)
    corrected: bool = False  # release 0.2 may have made other labels or samples of these files

    def fingerprints_by_split(self) -> dict[Split, dict[str, str]]:
        return {
            split: {cell: self.fingerprints[cell] for cell in cells}
            for split, cells in self.samples.items()
        }


@dataclass(frozen=True, kw_only=True)
class HandOver:
    """A datamodule's finding that its data needs another packaged recipe."""

    template: str  # it holds only for a fit with the model of this packaged recipe
    recipe: str  # if it is the template again, all of the fit's settings stay
    reason: str  # a clause, such as "a.csv is one slow test"
    overrides: dict[str, Any]  # for `recipe`, by keys such as `data.files`


class Fingerprints:
    """A digest of the data under each name. Refuses the same data under two names."""

    def __init__(self, unit: str) -> None:
        self.unit = unit
        self.by_name: dict[str, str] = {}

    def add(self, name: str, arrays: Iterable[ArrayLike]) -> None:
        digest = hashlib.sha256()
        for values in arrays:
            # Single precision, so that the last digit of a text export does not matter.
            digest.update(np.asarray(values, "<f4").tobytes())
        fingerprint = digest.hexdigest()[:16]
        for other, known in self.by_name.items():
            if known == fingerprint and other != name:
                raise BatlightError(
                    f"{self.unit} {other} and {name} hold the same data. Use only one."
                )
        self.by_name[name] = fingerprint


class DataModule(LightningDataModule, ABC):
    """Loaders yield `Batch`. The constructor sets `spec` and reads no data; `setup` does."""

    spec: DataSpec

    @abstractmethod
    def rows(self, split: Split) -> pd.DataFrame:
        """A row per label, with at least `cell` and `target`. `Batch.index` points into it."""

    @abstractmethod
    def calibration_batches(self) -> list[Batch]:
        """The training data unaltered, or a sample that fits in memory, to fit the scalers on."""

    @abstractmethod
    def evaluation_dataloader(self, split: Split) -> DataLoader[Any]:
        """Every row of the split once, in batches that have an `index`."""

    @abstractmethod
    def summary(self) -> DataSummary:
        """What `setup` loaded."""

    def use_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Read these tables, by cell name, in place of files. It is called before `setup`."""
        raise BatlightError("This datamodule reads no tables. Use a recipe for your own files.")

    def hand_over(self) -> HandOver | None:
        """`fit` asks this before `setup`. Offer it only for data that the template cannot serve."""
        return None

    def folds(self) -> list[str]:
        """What each value of the option `fold`, from 1, tests on. It may read data."""
        raise BatlightError("This datamodule has no folds. Use a recipe for your own files.")

    def training_groups(self) -> list[str]:
        """The names of what a refit may leave out whole, such as cells."""
        return []

    def testing_on(self, groups: Sequence[str]) -> Self:
        """A loaded copy in which these `training_groups` are the test data, and no other data."""
        raise NotImplementedError

    def val_dataloader(self) -> DataLoader[Any]:
        return self.evaluation_dataloader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self.evaluation_dataloader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.evaluation_dataloader("test")


def flat_examples(batches: Iterable[Batch]) -> tuple[np.ndarray, np.ndarray]:
    """Features and labels for a plain regression: each label with its step's or sample's inputs."""
    pairs = [(batch.inputs, batch.target) for batch in batches if batch.target is not None]
    features = [inputs.reshape(labels.numel(), -1).numpy() for inputs, labels in pairs]
    return np.concatenate(features), np.concatenate([y.flatten().numpy() for _, y in pairs])
