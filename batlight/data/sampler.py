"""The base class of sampler plugins."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from batlight.data.batch import Batch, Sample
from batlight.data.spec import DataSpec
from batlight.errors import BatlightError, require_positive
from batlight.io import Reading, ReadOptions, read_file
from batlight.io.table import CURRENT, TIME, numeric_columns, with_names

Ranges = Mapping[str, Sequence[float]]  # by channel, the least and the greatest value

_BATCH_SIZE = 32
_MADE_UP_SAMPLES = 8


class Firmware(NamedTuple):
    """A sampler in C. Its state starts as zeros, and it finds what `find_in_use` finds.

    `functions` defines these two, and may use <math.h> and <string.h>:
        static void add_row(PREFIX_state *state, float elapsed_s, const float *row);
        static int make_inputs(const PREFIX_state *state, float *inputs);
    The second fills (length, channels) from the latest sample, or gives 0 if that is not usable.
    In all three texts, `PREFIX_` stands for the prefix of the export's symbols.
    """

    signals: Sequence[str]  # the columns of a row
    types: str  # for the header; they end with the definition of PREFIX_state
    functions: str
    usage: str  # for the header's comment: when to call it, and when a result is ready
    rows: Callable[[pd.DataFrame], np.ndarray]  # of a table: the time, then the signals
    made_up_table: pd.DataFrame  # on which the export is checked if the user gives no data


def key_table(samples: Sequence[Sample]) -> pd.DataFrame:
    """The keys, with a row for each estimate."""
    names = samples[0].keys if samples else ()
    return pd.DataFrame({name: np.hstack([s.keys[name] for s in samples]) for name in names})


class Sampler(ABC):
    """Turns a cell table into batches, in training and in use alike.

    Its settings are the spec's fields. Further keywords of its constructor come from
    `spec.options`, and must be plain data.
    """

    per_step = False  # whether each step gets an estimate, or the whole sample gets one
    unit = "samples"  # for messages: what gets an estimate
    any_size = False  # whether the model is for no particular cell, and must be told its capacity

    def __init__(self, spec: DataSpec) -> None:
        self.spec = spec

    def read(self, path: Path, options: ReadOptions, rated_capacity_ah: float) -> Reading:
        """How `estimate` and `export` read a file. Override it to take more than logs."""
        return read_file(path, options)

    def check_size(self, rated_capacity_ah: float | None, series: int) -> None:
        """Refuse a wrong description of the battery to estimate."""
        if rated_capacity_ah is not None:
            require_positive(capacity=rated_capacity_ah)
        elif self.any_size:
            raise BatlightError(
                "This model is for any cell, so it needs the rated capacity from the data sheet. "
                "Give --capacity AH, or rated_capacity_ah in Python."
            )
        if not (isinstance(series, Integral) and series >= 1):
            raise BatlightError(f"--series must be a whole number of cells, not {series!r}.")

    def as_if_rated_alike(self, table: pd.DataFrame, rated_capacity_ah: float) -> pd.DataFrame:
        """The table of a cell of another size, with the same C-rates at the model's capacity."""
        current_a = numeric_columns(table, [CURRENT])[CURRENT].to_numpy()
        scale = self.spec.rated_capacity_ah / rated_capacity_ah
        return with_names(table).assign(**{CURRENT: scale * current_a})

    @abstractmethod
    def find(self, table: pd.DataFrame) -> tuple[list[Sample], list[str]]:
        """The samples, and notes on what was left out. Raises BatlightError if there is none."""

    def find_in_use(self, table: pd.DataFrame, ranges: Ranges) -> tuple[list[Sample], list[str]]:
        """`find` for a trained model, whose channels had these ranges in training."""
        return self.find(table)

    @abstractmethod
    def batch(self, samples: Sequence[Sample]) -> Batch:
        """The inputs of samples that have the same length."""

    def batches(self, samples: Sequence[Sample]) -> Iterator[Batch]:
        size = 1 if self.per_step else _BATCH_SIZE
        return (self.batch(samples[start : start + size]) for start in range(0, len(samples), size))

    def labels(self, table: pd.DataFrame, column: str, samples: Sequence[Sample]) -> list[Any]:
        """The value of a column of the table at each estimate of each sample."""
        if TIME not in samples[0].keys:
            raise BatlightError(f"This sampler cannot take its labels from the column {column!r}.")
        known = numeric_columns(table, [TIME, column]).dropna()
        return [np.interp(sample.keys[TIME], known[TIME], known[column]) for sample in samples]

    def measured(self, inputs: Any) -> Any:
        """A batch's inputs, with NaN for padding. The training range leaves that out.

        They are an array, or a tensor in an export whose target has `causes`.
        """
        return inputs

    def made_up_batch(self, ranges: Ranges) -> Batch:
        """Plausible inputs, on which an export is checked if the user gives no data."""
        rng, fall = np.random.default_rng(0), np.linspace(0.15, -0.15, self.spec.length)
        levels = rng.uniform(0.45, 0.55, (len(self.spec.channels), _MADE_UP_SAMPLES, 1)) + fall
        pairs = zip(self.spec.channels, levels, strict=True)
        inputs = np.stack([np.interp(level, (0, 1), ranges[name]) for name, level in pairs], -1)
        time_s = torch.arange(self.spec.length) * (self.spec.period_s or 1.0)
        return Batch(inputs=torch.tensor(inputs).float(), time_s=time_s.repeat(len(inputs), 1))

    def describe(self) -> dict[str, Any]:
        """For an export's `model.json`: what a user must know to make the inputs."""
        return dict(self.spec.options)

    def firmware(self, ranges: Ranges) -> "Firmware | None":
        """For `export --format c`: this sampler in C, if it can take one row at a time."""
        return None
