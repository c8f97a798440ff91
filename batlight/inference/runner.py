"""Run a network through the raw samples of one cell, and remember where it stands."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight.data import ESTIMATE, SAMPLE, STATUS, TRUSTED, StepSampler
from batlight.data.battery import readings_in
from batlight.data.step_resampler import Steps
from batlight.data.trust import NO_ESTIMATE, hasty_status
from batlight.nn import CURVES, Model
from batlight.nn.extended import extension_of

# The bounds depend on these two, which are kept beside the network's outputs.
ELAPSED_S = "elapsed"  # the time since the start or the last gap
FIRST = "first"  # the estimate at that start


def status_of(values: Mapping[str, Any]) -> Any:
    """The status at samples. One that has no estimate is not trusted."""
    return np.where(np.isnan(values[ESTIMATE]), NO_ESTIMATE, values[STATUS])


class Runner:
    """`initial` is a guess at the first value, or NaN."""

    def __init__(self, network: Model, sampler: StepSampler, initial: float) -> None:
        self.network, self._sampler, self.initial = network, sampler, initial
        self.state, self.steps = network.initial_state(1), 0  # the steps since the last gap
        self.resampler = sampler.new_resampler(network.input_ranges)
        self._hasty_status = hasty_status(network.causes)
        extras = dict.fromkeys(network.extras, math.nan)
        self.at_last_step = {ESTIMATE: 0.0, **extras, STATUS: 0.0, ELAPSED_S: 0.0, FIRST: 0.0}
        self.skipped: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        self.extension = extension_of(network)
        requested = self.extension.requested if self.extension else ()
        self.at_last_step |= dict.fromkeys(requested, math.nan)
        self.readings = self.extension.readings if self.extension else ()
        self.curves = np.empty((0, 0))  # the extension's, in the latest steps

    def request(self) -> None:
        """After the state was replaced: compute what the extension gives on request."""
        if self.extension and self.extension.requested:
            values = self.extension.on_request(self.state[-1])
            self.at_last_step |= {name: float(value) for name, value in values.items()}

    def raw_samples(self, table: pd.DataFrame) -> np.ndarray:
        """The sampler's, and then the extension's readings."""
        raw = self._sampler.raw_samples(table)
        return np.hstack([raw, readings_in(table, self.readings)]) if self.readings else raw

    def at_samples(self, raw: np.ndarray) -> dict[str, np.ndarray]:
        """The outputs after each of these samples."""
        steps = self.resample(raw)
        values = self._sampler.at_samples(steps, self.advance(steps, raw))
        values[STATUS] = self.with_haste(values[STATUS], steps.hasty)
        return values | {STATUS: status_of(values)}

    def with_haste(self, status: Any, hasty: Any) -> Any:
        """A wrong clock must show between the steps, as those are then hours apart."""
        return np.where(hasty & (self._hasty_status > 0), self._hasty_status, status)

    def merged(self, raw: np.ndarray) -> np.ndarray:
        """The samples that the resampler takes."""
        if not (self.extension and self.readings):
            return raw
        parts = torch.tensor(raw[:, 1:]).tensor_split([len(self._sampler.signals)], 1)
        return np.hstack([raw[:, :1], self.extension.merged(*parts).numpy()])

    def resample(self, raw: np.ndarray) -> Steps:
        steps = self.resampler.push(self.merged(raw))
        self.skipped.update(steps.skipped())
        self.failed.update(steps.failed_readings())
        return steps

    def advance(self, steps: Steps, raw: np.ndarray) -> dict[str, np.ndarray]:
        """The outputs before these steps, and after each. `raw` are the samples that gave them."""
        before = self.at_last_step
        if not (count := len(steps.time_s)):
            return {name: np.array([value]) for name, value in before.items()}
        # The place of each step's first step after a gap; negative if that came earlier.
        starts = np.maximum.accumulate(np.where(steps.begins, np.arange(count), -self.steps))
        numbers = np.arange(count) - starts
        means, conditions = steps.means[None], steps.conditions[None]
        batch = self._sampler.batch_of_means(means, self.initial, conditions=conditions)
        batch.time_s[0] = torch.from_numpy(numbers * self._sampler.period_s)
        if self.extension:
            ending = steps.last_samples()
            readings = raw[ending, 1 + len(self._sampler.signals) :]
            sample = np.hstack([self.merged(raw[ending])[:, 1:], readings])
            batch.context[SAMPLE] = torch.from_numpy(sample[None]).float()
        outputs, self.state = self.network.follow(batch, self.state)
        if CURVES in outputs:
            self.curves = outputs.pop(CURVES)[0].numpy()
        if (self.steps and steps.begins[0]) or steps.begins[1:].any():
            self.initial = math.nan  # the guess was for the time before the gap
        self.steps = int(numbers[-1]) + 1
        after = {name: values[0].double().numpy() for name, values in outputs.items()}
        after[FIRST] = np.where(starts < 0, before[FIRST], after[ESTIMATE][starts.clip(0)])
        after[ELAPSED_S] = numbers * self._sampler.period_s
        self.at_last_step = {name: float(after[name][-1]) for name in before}
        return {name: np.concatenate([[before[name]], after[name]]) for name in before}

    def with_bounds(self, values: dict[str, Any]) -> dict[str, Any]:
        """The columns, from what `advance` gives."""
        outputs = {name: values[name] for name in values if name not in (ELAPSED_S, FIRST)}
        columns = self.network.with_bounds(outputs, values[ELAPSED_S], values[FIRST])
        return columns | {TRUSTED: status_of(values) == 0}
