"""Labelled recordings, and their stretches between gaps on a regular grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numba
import numpy as np
import pandas as pd
import torch

from batlight.data import Batch, DataSpec, Split, StepSampler
from batlight.io import VOLTAGE, numeric_columns

Role = Literal[Split, "unseen"]  # `unseen`: other kinds of load, for the stress suite alone


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One file or cycle as a data set provides it. It gets one set of scores."""

    name: str
    role: Role
    table: pd.DataFrame  # BDF columns
    soc_percent: np.ndarray  # the reference for each row
    group: str  # such as its temperature; errors are also given per group

    @property
    def voltage_volt(self) -> np.ndarray:
        return numeric_columns(self.table, [VOLTAGE])[VOLTAGE].to_numpy()


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """A recording between two gaps, as means over the periods at whose ends it is scored."""

    recording: str
    group: str
    spec: DataSpec
    rows_per_step: int
    time_s: np.ndarray  # (rows,)
    signals: np.ndarray  # (rows, signals), in the order of `sampler.signals`
    soc_percent: np.ndarray  # (rows,)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Stretch":
        """A view, not a copy."""
        return replace(
            self,
            time_s=self.time_s[rows],
            signals=self.signals[rows],
            soc_percent=self.soc_percent[rows],
        )

    @property
    def sampler(self) -> StepSampler:
        return self.spec.sampler

    @property
    def step_ends(self) -> slice:
        return slice(None, None, self.rows_per_step)

    @property
    def row_steps(self) -> np.ndarray:
        """For each row, the latest step that is complete."""
        return np.arange(len(self)) // self.rows_per_step

    @property
    def step_hours(self) -> np.ndarray:
        """The time from the end of the first step to the end of each step."""
        return (self.time_s[self.step_ends] - self.time_s[0]) / 3600

    def step_means(self) -> np.ndarray:
        """(steps, signals). As in a stream, the first row is a step of its own."""
        return _step_means(self.signals, self.rows_per_step)

    def batch(self, initial_soc_percent: float = np.nan) -> Batch:
        """The whole stretch as one sequence, without its labels."""
        return self.sampler.batch_of_means(self.step_means()[None], initial_soc_percent)

    def labelled_batch(self, initial_soc_percent: float = np.nan) -> Batch:
        target = torch.tensor(self.soc_percent[None, self.step_ends], dtype=torch.float32)
        return replace(self.batch(initial_soc_percent), target=target)

    def with_channels(self, channels: Sequence[str]) -> "Stretch":
        """A copy with other inputs. They may be voltage, current or its own channels."""
        spec = replace(self.spec, channels=tuple(channels), pack=None, zeroed_channels=())
        kept = [self.sampler.signals.index(name) for name in StepSampler(spec).signals]
        return replace(self, spec=spec, signals=self.signals[:, kept])

    def row_by_row(self) -> "Stretch":
        """The same rows, each a step of its own."""
        spec = replace(self.spec, period_s=self.sampler.period_s / self.rows_per_step)
        return replace(self, spec=spec, rows_per_step=1)

    def at_every_row(self, step_estimates: np.ndarray) -> np.ndarray:
        """What a stream gives at each row, from the network's estimate at each step."""
        row_h = self.sampler.period_s / self.rows_per_step / 3600
        charge_ah = row_h * self.signals[:, 1].cumsum(dtype=np.float64)
        since_ah = charge_ah - charge_ah[self.step_ends][self.row_steps]
        return self.sampler.carry_forward(step_estimates[self.row_steps], since_ah)


@numba.njit(cache=True, nogil=True)
def _step_means(signals: np.ndarray, size: int) -> np.ndarray:
    """NumPy's mean is slow along so short an axis, and training calls this for each window."""
    means = np.zeros((min(len(signals), 1 + (len(signals) - 1) // size), signals.shape[1]))
    for step in range(len(means)):
        count = size if step else 1  # the first row is a step of its own
        for signal in range(signals.shape[1]):
            total = 0.0
            for row in range(1 + step * size - count, 1 + step * size):
                total += signals[row, signal]
            means[step, signal] = total / count
    return means


def find_stretches(
    recording: Recording, spec: DataSpec, rows_per_step: int
) -> tuple[list[Stretch], dict[str, int]]:
    """The stretches of at least two steps, and what was left out, by reason."""
    sampler, labelled = spec.sampler, np.isfinite(recording.soc_percent)
    raw = sampler.raw_samples(recording.table)[labelled]
    rows = sampler.resample(raw, None, sampler.period_s / rows_per_step)
    labels = sampler.step_labels(raw, recording.soc_percent[labelled], rows)
    stretches = []
    for span in rows.stretches():
        if span.stop - span.start > rows_per_step:
            stretch = Stretch(
                recording=recording.name,
                group=recording.group,
                spec=spec,
                rows_per_step=rows_per_step,
                time_s=rows.time_s[span].copy(),
                signals=rows.means[span].astype(np.float32),
                soc_percent=labels[span].copy(),
            )
            stretches.append(stretch)
    dropped = {
        "rows without a label": int((~labelled).sum()),
        **{f"rows where {why}": count for why, count in rows.skipped().items()},
        **{f"failed {k} readings": count for k, count in rows.failed_readings().items()},
        "stretches shorter than a step": len(rows.stretches()) - len(stretches),
    }
    return stretches, {why: count for why, count in dropped.items() if count}
