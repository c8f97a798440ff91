"""The base of datamodules that train on labelled samples of any sampler."""

import copy
import itertools
import math
import pkgutil
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader

from batlight.data.batch import Batch, Sample
from batlight.data.datamodule import DataModule, DataSummary, Fingerprints
from batlight.data.loaders import evaluation_loader, training_loader
from batlight.data.sampler import key_table
from batlight.data.spec import DataSpec
from batlight.data.splits import SPLITS, Split
from batlight.errors import BatlightError, require_positive

_MAX_FITTED_SAMPLES = 20_000


class LabelledSample(NamedTuple):
    cell: str
    sample: Sample
    label: Any  # a number; if per step, an array


class SampleDataModule(DataModule):
    """Trains on the samples that a sampler finds. A subclass implements `load_samples`.

    Args:
        sampler: A plugin's name, or the import path of a class.
        target: In the same way.
        channels: The inputs.
        length: Steps per sample. With a label at each step: steps per training window.
        rated_capacity_ah: Of the cells.
        period_s: The duration of a step, if the sampler needs one.
        max_gap_s: A longer pause between two rows is a gap, which no sample crosses.
        sampler_options: Further keywords for the sampler.
        batch_size: Samples per training step.
    """

    description: str = ""

    def __init__(
        self,
        *,
        sampler: str,
        target: str,
        channels: Sequence[str],
        length: int,
        rated_capacity_ah: float,
        period_s: float | None = None,
        max_gap_s: float | None = None,
        sampler_options: dict[str, Any] | None = None,
        batch_size: int = 32,
    ) -> None:
        super().__init__()
        times: Any = {"period_s": period_s, "max_gap_s": max_gap_s}
        require_positive(rated_capacity_ah=rated_capacity_ah, batch_size=batch_size)
        require_positive(**{key: value for key, value in times.items() if value is not None})
        if length < 2:
            raise BatlightError(f"data.length must be at least 2, not {length}.")
        self.spec = DataSpec(
            preprocessing=_imported(sampler),
            quantity=_imported(target),
            channels=tuple(channels),
            length=length,
            rated_capacity_ah=rated_capacity_ah,
            options=sampler_options or {},
            **times,
        )
        _ = self.spec.sampler, self.spec.target  # a wrong name or option fails here
        self.batch_size, self._seed = batch_size, torch.initial_seed()
        self._samples: dict[Split, list[LabelledSample]] = {}
        self._fingerprints = Fingerprints("Cells")

    @abstractmethod
    def load_samples(self) -> Iterator[tuple[Split, LabelledSample]]:
        """Every sample with its split, cell after cell."""

    def fingerprint_arrays(self, samples: Sequence[LabelledSample]) -> Iterable[Any]:
        """What identifies one cell's data under any name."""
        return (array for s in samples for array in (*s.sample.keys.values(), s.label))

    def training_batch(self, samples: Sequence[Sample], rng: np.random.Generator) -> Batch:
        """Override it to augment the training data."""
        return self.spec.sampler.batch(samples)

    def setup(self, stage: str) -> None:
        if self._samples:
            return
        samples: dict[Split, list[LabelledSample]] = {split: [] for split in SPLITS}
        for cell, group in itertools.groupby(self.load_samples(), lambda pair: pair[1].cell):
            pairs = list(group)
            self._fingerprints.add(cell, self.fingerprint_arrays([pair[1] for pair in pairs]))
            for split, labelled in pairs:
                cut = split == "train" and self.spec.per_step
                samples[split] += _windows(labelled, self.spec.length) if cut else [labelled]
        if not samples["train"]:
            raise BatlightError("No sample is left to train on. Add data, or lower data.length.")
        if not samples["val"]:
            raise BatlightError("No sample is left to validate on. Add data or data.val_cells.")
        self._samples = samples

    def samples(self, split: Split) -> list[LabelledSample]:
        return self._samples[split]

    def fitted_rows(self, split: Split) -> slice:
        """The samples for whatever is fitted at once in memory: all of them, up to a limit."""
        return slice(None, None, math.ceil(len(self._samples[split]) / _MAX_FITTED_SAMPLES))

    def training_groups(self) -> list[str]:
        return list(dict.fromkeys(sample.cell for sample in self._samples["train"]))

    def testing_on(self, groups: Sequence[str]) -> Self:
        reduced, seen = copy.copy(self), [*self._samples["train"], *self._samples["val"]]
        reduced._samples = {
            split: [sample for sample in self._samples[split] if sample.cell not in groups]
            for split in SPLITS
        } | {"test": [sample for sample in seen if sample.cell in groups]}
        return reduced

    def rows(self, split: Split) -> pd.DataFrame:
        return key_table(
            [
                Sample({"cell": [cell] * np.size(label), **sample.keys, "target": label}, None)
                for cell, sample, label in self._samples[split]
            ]
        )

    def summary(self) -> DataSummary:
        return DataSummary(
            description=self.description or type(self).__name__,
            samples={k: dict(Counter(s.cell for s in v)) for k, v in self._samples.items()},
            dropped={},
            fingerprints=self._fingerprints.by_name,
        )

    def calibration_batches(self) -> list[Batch]:
        return [self._batch("train", range(len(self._samples["train"]))[self.fitted_rows("train")])]

    def train_dataloader(self) -> DataLoader[Any]:
        build = partial(self._batch, "train")
        return training_loader(len(self._samples["train"]), self.batch_size, self._seed, build)

    def evaluation_dataloader(self, split: Split) -> DataLoader[Any]:
        first_rows = np.cumsum([0, *(np.size(sample.label) for sample in self._samples[split])])

        def build(indices: list[int]) -> Batch:
            batch: Any = self._batch(split, indices)
            rows = torch.arange(first_rows[indices[0]], first_rows[indices[-1] + 1])
            return replace(batch, index=rows.view_as(batch.target))

        size = 1 if self.spec.per_step else self.batch_size
        return evaluation_loader(len(self._samples[split]), size, build)

    def _batch(
        self, split: Split, indices: Sequence[int], rng: np.random.Generator | None = None
    ) -> Batch:
        _, samples, labels = zip(*(self._samples[split][index] for index in indices), strict=True)
        batch = self.training_batch(samples, rng) if rng else self.spec.sampler.batch(samples)
        target = torch.from_numpy(np.array(labels, np.float32))
        return replace(
            batch, target=target, index=None if self.spec.per_step else torch.tensor(indices)
        )


def _imported(name: str) -> str | type:
    try:
        return pkgutil.resolve_name(name) if "." in name else name
    except (AttributeError, ImportError, ValueError) as error:
        raise BatlightError(f"Cannot import {name}: {error}.") from error


def _windows(whole: LabelledSample, length: int) -> Iterator[LabelledSample]:
    """They overlap by half."""
    for start in range(0, len(whole.label) - length + 1, length // 2):
        steps = slice(start, start + length)
        keys = {name: values[steps] for name, values in whole.sample.keys.items()}
        yield LabelledSample(whole.cell, Sample(keys, whole.sample.data[steps]), whole.label[steps])
