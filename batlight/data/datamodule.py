"""What batlight asks of every datamodule, beyond Lightning's hooks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import pandas as pd
from lightning.pytorch import LightningDataModule

from batlight.data.batch import Batch, DataSpec
from batlight.data.splits import Split


@dataclass(frozen=True, kw_only=True)
class DataSummary:
    """What was loaded, for the console and the run's provenance."""

    description: str  # says so if the data is simulated
    samples: dict[Split, dict[str, int]]  # per cell
    dropped: dict[str, dict[str, int]]  # per cell and reason
    fingerprints: dict[str, str]  # a digest of each cell's measurements and labels

    def fingerprints_by_split(self) -> dict[Split, dict[str, str]]:
        return {
            split: {cell: self.fingerprints[cell] for cell in cells}
            for split, cells in self.samples.items()
        }


class DataModule(LightningDataModule, ABC):
    """Loaders yield `Batch`. The constructor sets `spec` and reads no data; `setup` does."""

    spec: DataSpec

    @abstractmethod
    def rows(self, split: Split) -> pd.DataFrame:
        """A row per sample, with at least `cell` and `target`. `Batch.index` points into it."""

    @abstractmethod
    def scaling_batch(self) -> Batch:
        """The training data, and nothing else, on which to fit the scalers."""

    @abstractmethod
    def summary(self) -> DataSummary:
        """What `setup` loaded."""
