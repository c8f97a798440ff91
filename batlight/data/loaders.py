"""Data loaders over sample indices, whose batches are built whole by one function."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Sampler

from batlight.data.batch import Batch

_BURST = 64  # batches
_BURST_BYTES = 2**23


class _BurstLoader(DataLoader[Any]):
    """Builds several batches in a row, as each training step empties the processor's caches."""

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        return _in_bursts(super().__iter__())


def _in_bursts(batches: Iterator[Batch]) -> Iterator[Batch]:
    for first in batches:
        count = min(_BURST, _BURST_BYTES // first.inputs.nbytes)
        yield from [first, *islice(batches, count)]


class _EpochShuffle(Sampler[int]):
    """The seed and the epoch set the order and the augmentation, so a resumed fit repeats them."""

    def __init__(self, count: int, seed: int) -> None:
        self.count, self.seed, self.epoch = count, seed, 0
        self.rng = np.random.default_rng(seed)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        self.rng = np.random.default_rng([self.seed, self.epoch])
        yield from self.rng.permutation(self.count).tolist()


def training_loader(
    count: int, batch_size: int, seed: int, build: Callable[[list[int], np.random.Generator], Batch]
) -> DataLoader[Any]:
    shuffle = _EpochShuffle(count, seed)
    options: Any = {"sampler": shuffle, "collate_fn": lambda indices: build(indices, shuffle.rng)}
    return _BurstLoader(range(count), batch_size=batch_size, **options)  # type: ignore[arg-type]


def evaluation_loader(
    count: int, batch_size: int, build: Callable[[list[int]], Batch]
) -> DataLoader[Any]:
    # Lightning rebuilds this loader, and needs its options by keyword.
    return DataLoader(range(count), batch_size=batch_size, collate_fn=build)  # type: ignore[arg-type]
