"""The data on which an export is checked, and what the PyTorch model makes of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import torch

from batlight.data import STATUS, Batch, StepSampler
from batlight.data.battery import readings_in
from batlight.data.sampler import Ranges
from batlight.data.scaling import Scaler
from batlight.errors import BatlightError
from batlight.export.step import FAILED_READINGS
from batlight.inference.runner import Runner
from batlight.io import CURRENT, TIME, VOLTAGE
from batlight.nn import Model
from batlight.nn.extended import extension_of

SHOWN = 500  # the samples in the C example

_MADE_UP_STEPS = 1000  # steps of the network in a made-up drive
_MAX_SAMPLES = 64  # taken from the user's table, to keep the check short


def compare(actual: np.ndarray, expected: np.ndarray, further: int) -> dict[str, float]:
    """The check's entry in `model.json`. The last `further` columns get a figure of their own."""
    differences = np.abs(actual.reshape(expected.shape) - expected)
    differences[np.isnan(differences)] = np.inf
    parts = {"largest_difference": differences[:, :-further] if further else differences}
    parts |= {"largest_further_difference": differences[:, -further:]} if further else {}
    return {"samples": len(expected)} | {key: float(part.max()) for key, part in parts.items()}


def with_ties(actual: np.ndarray, expected: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """These columns name a cell or a finding. A rounding may tip a few, and that is forgiven."""
    actual = actual.reshape(expected.shape).copy()
    for column in columns:
        if (np.abs(actual[:, column] - expected[:, column]) > 0).sum() <= 1 + len(actual) // 20:
            actual[:, column] = expected[:, column]
    return actual


def compare_limits(actual: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    """As a share of each column's largest value. A rounding may tip a threshold in a few rows."""
    same = np.isnan(actual) & np.isnan(expected)
    shares = np.abs(actual - expected) / np.nanmax(np.abs(expected), 0).clip(1e-9)
    shares = np.where(same, 0, np.nan_to_num(shares, nan=1))
    return {"limits_difference_share": float(np.quantile(shares, 0.99, 0).max())}


def _ranges(model: Model) -> Ranges:
    """The range of each channel in training. The oldest checkpoints know only their scaler."""
    scaler = next(module for module in model.modules() if isinstance(module, Scaler))
    spans = torch.stack([scaler.mean - scaler.std, scaler.mean + scaler.std], 1).tolist()
    return dict(zip(model.spec.channels, spans, strict=True)) | dict(model.input_ranges)


@dataclass(frozen=True)
class Drive:
    """Samples, (samples, signals), and the time from the one before to each."""

    samples: np.ndarray
    elapsed_s: np.ndarray
    to_model: np.ndarray | float = 1.0  # the samples times these are the model's signals

    @classmethod
    def at_fixed_rate(cls, samples: np.ndarray, period_s: float) -> "Drive":
        return cls(samples.astype(np.float32), np.full(len(samples), float(period_s)))

    @classmethod
    def made_up(cls, model: Model, sampler: StepSampler, period_s: float) -> "Drive":
        """Each signal wanders slowly through most of its training range, with noise."""
        rng, count = np.random.default_rng(0), round(_MADE_UP_STEPS * sampler.period_s / period_s)
        spans, signals = dict.fromkeys(sampler.signals, (-1.0, 1.0)) | dict(_ranges(model)), {}
        for name in sampler.signals:
            path = np.interp(np.linspace(0, 4, count), range(5), rng.uniform(0.1, 0.9, 5))
            signals[name] = np.interp(path + rng.normal(0, 0.01, count), (0, 1), spans[name])
        if model.spec.signed_current:  # no net charge, or the estimate might sit at a limit
            max_ampere = 90 / sampler.period_s * model.spec.rated_capacity_ah
            wave = np.sin(rng.uniform(0, period_s / sampler.period_s, count).cumsum())
            signals[CURRENT] = min(np.ptp(spans[CURRENT]) / 4, max_ampere) * wave
        if model.cell is not None:  # or a check against the cell model would trust no sample
            log = pd.DataFrame(signals | {TIME: period_s * np.arange(count)})
            signals[VOLTAGE] = model.cell.simulate(log, 70)[VOLTAGE].to_numpy()
        samples = np.stack(list(signals.values()), 1)
        if extension := extension_of(model):
            samples = np.hstack([samples, extension.made_up_readings(samples)])
        return cls.at_fixed_rate(samples, period_s)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        sampler: StepSampler,
        period_s: float,
        to_model: np.ndarray,
        readings: Sequence[str] = (),
    ) -> "Drive":
        """The longest stretch of the table, at this rate, as the model's signals and readings."""
        raw = sampler.raw_samples(sampler.with_temperature(table)[0]) * np.r_[1, to_model]
        steps = sampler.resample(raw, None, period_s)
        if not len(steps.means):
            raise BatlightError(f"No row of --data has a number for each of {sampler.signals}.")
        span = max(steps.stretches(), key=lambda span: span.stop - span.start)
        ending = steps.last_samples()[span]
        samples = np.hstack([steps.means[span], readings_in(table, readings)[ending]])
        return cls.at_fixed_rate(samples, period_s)

    def in_service(self, max_gap_s: float) -> "Drive":
        """A copy with uneven times, two sleeps and some failed readings among its first samples."""
        rng, samples, head = np.random.default_rng(0), self.samples.copy(), self.elapsed_s[:SHOWN]
        # Eighths are exact in float32, so the export and PyTorch get the same clock.
        uneven = np.minimum(head * rng.choice([0.125, 0.5, 1, 1, 1.25, 2.5], len(head)), max_gap_s)
        rows = np.linspace(0, len(head), 8, endpoint=False, dtype=int)[1:]
        uneven[rows[[2, 5]]] = max_gap_s + 3600
        if len(head) >= 8:
            samples[rows[0], 0], samples[rows[1], 1], samples[rows[3], -1] = 0.0, 1e9, np.nan
        return Drive(samples, np.hstack([uneven, self.elapsed_s[SHOWN:]]))

    def of_battery(self, to_model: np.ndarray) -> "Drive":
        """The same drive, as the sensors of another battery read it."""
        to_model = np.r_[to_model, np.ones(self.samples.shape[1] - len(to_model))]
        return Drive((self.samples / to_model).astype(np.float32), self.elapsed_s, to_model)

    def estimates(self, model: Model, columns: Sequence[str]) -> np.ndarray:
        """What a stream of the model gives: (samples, columns)."""
        return self.results(model, columns)[0]

    def results(self, model: Model, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The `estimates`, and the cells after the last sample: (their columns, cells)."""
        sampler = cast(StepSampler, model.spec.sampler)
        raw = np.column_stack([np.cumsum(self.elapsed_s), self.samples * self.to_model])
        runner = Runner(model, sampler, math.nan)
        outputs = runner.at_samples(raw)
        rows = model.spec.target.columns(pd.DataFrame(runner.with_bounds(outputs)))
        rows[STATUS] = outputs[STATUS]
        if FAILED_READINGS in columns:
            failed = sampler.resample(runner.merged(raw), model.input_ranges).failed
            rows[FAILED_READINGS] = failed.sum(1).cumsum()
        cells = runner.extension.per_cell(runner.state[-1]) if runner.extension else {}
        return rows[list(columns)].to_numpy(float), np.array([v.numpy() for v in cells.values()])


def batch_for(model: Model, table: pd.DataFrame | None) -> Batch:
    """Some of the table's samples; else made-up ones in the training range."""
    sampler = model.spec.sampler
    if table is None:
        return sampler.made_up_batch(_ranges(model))
    samples, _ = sampler.find_in_use(table, model.input_ranges)
    if sampler.per_step:
        return sampler.batch(samples[:1]).part(steps=slice(model.spec.length))
    return sampler.batch(samples[:: math.ceil(len(samples) / _MAX_SAMPLES)])
