"""From a cell table to the steps of an SOC network, for training and estimating alike."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight.data.batch import Batch, DataSpec
from batlight.data.step_resampler import USED, StepResampler, Steps
from batlight.io.table import CURRENT, TIME, VOLTAGE, numeric_columns

PREPROCESSING = "steps"
STEP_CHARGE_AH = "step_charge_ah"  # a derived channel: the charge that went in during the step
INITIAL_SOC = "initial_soc_percent"  # in `Batch.context`: the SOC at the first step; NaN if unknown


def signal_names(spec: DataSpec) -> list[str]:
    """The measured signals from which the channels are made. Voltage and current come first."""
    others = (name for name in spec.channels if name not in (VOLTAGE, CURRENT, STEP_CHARGE_AH))
    return [VOLTAGE, CURRENT, *others]


def raw_samples(table: pd.DataFrame, spec: DataSpec) -> np.ndarray:
    """The rows of a BDF table as `StepResampler.push` takes them."""
    return numeric_columns(table, [TIME, *signal_names(spec)]).to_numpy()


def new_resampler(spec: DataSpec, period_s: float | None = None) -> StepResampler:
    assert spec.period_s is not None
    assert spec.max_gap_s is not None
    names = signal_names(spec)
    zeroed = [names.index(name) for name in spec.zeroed_channels]
    return StepResampler(len(names), period_s or spec.period_s, spec.max_gap_s, zeroed)


def step_labels(
    samples: np.ndarray, labels: np.ndarray, steps: Steps, spec: DataSpec, period_s: float
) -> np.ndarray:
    """The label of each of the `steps` that these raw samples gave; NaN near one that has none."""
    assert spec.max_gap_s is not None
    used = steps.fate == USED
    time_s, labels, completed = samples[used, 0], labels[used], steps.completed[used]
    if spec.mean_labels:
        known = np.stack([time_s, np.nan_to_num(labels), np.isnan(labels)], 1)
        means, unknown = StepResampler(2, period_s, spec.max_gap_s).push(known).means.T
        return np.where(unknown > 0, np.nan, means)
    at_ends = np.empty(len(steps.time_s))
    for span in steps.stretches():
        own = slice(*np.searchsorted(completed, [span.start, span.stop], "right"))
        at_ends[span] = np.interp(steps.time_s[span], time_s[own], labels[own])
    return at_ends


class Batcher:
    """Makes batches from the means of steps."""

    def __init__(self, spec: DataSpec) -> None:
        assert spec.period_s is not None
        self.period_s, signals = spec.period_s, signal_names(spec)
        derived = np.equal(spec.channels, STEP_CHARGE_AH)
        sources = np.where(derived, CURRENT, spec.channels)
        self.selection = np.equal.outer(signals, sources) * np.where(
            derived, spec.period_s / 3600, 1.0
        )

    def inputs(self, means: np.ndarray) -> np.ndarray:
        return (means @ self.selection).astype(np.float32)

    def __call__(self, means: np.ndarray, initial_soc_percent: Any, first_step: int = 0) -> Batch:
        """`means` is (batch, length, signals), and there is an initial SOC or NaN for each."""
        numbers = np.arange(first_step, first_step + means.shape[1], dtype=np.float32)
        return Batch(
            inputs=torch.from_numpy(self.inputs(means)),
            time_s=torch.from_numpy((numbers * self.period_s)[None].repeat(len(means), 0)),
            context={INITIAL_SOC: torch.from_numpy(np.array(initial_soc_percent, np.float32))},
        )


def carry_forward(soc_percent: Any, charge_ah: Any, spec: DataSpec) -> Any:
    """The estimate between two steps: that of the earlier one, plus the charge since."""
    counted = soc_percent + spec.signed_current * 100 / spec.rated_capacity_ah * charge_ah
    return np.minimum(np.maximum(counted, 0.0), 100.0)
