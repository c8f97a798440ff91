"""The filter as a head, so that it saves, streams and is scored like a network."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from batlight.cell.model import CellModel
from batlight.cell.regression import between_knots
from batlight.data import Batch
from batlight.nn import Layout, RecurrentHead, State
from batlight_plugins.soc.heads.ekf.filter import NOISES, Ekf, cold_step
from batlight_plugins.soc.heads.ekf.identify import identify, two_pair_cell
from batlight_plugins.soc.heads.sensors import labelled_series, sensor_values
from batlight_plugins.soc.heads.voltage_lookup import CELSIUS_KNOTS, SOC_KNOTS, VoltageLookup

# Released checkpoints fix these buffers. `tables` is (SOC, temperature, 6): the OCV, R0 in ohms,
# K in volts, R1 and R2 in ohms, and the voltage's variance. `decays` are the RC pairs' in a step.
_BUFFERS = ("soc_knots", "celsius_knots", "tables", "decays", "noise")
_SWAP_R0_AND_K = [0, 2, 1, 3, 4]  # to and from the order of the cell model


class EkfHead(RecurrentHead):
    """An EKF whose cell model and noise levels are fitted to the training data, not trained."""

    reads_tokens = False

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.spec, self.lookup = inputs.data, VoltageLookup(inputs.data)
        self._to_volts = self.spec.rated_capacity_ah ** np.array([0, 1, 0, 1, 1])
        tables = torch.ones(SOC_KNOTS, CELSIUS_KNOTS, 6)
        knots = self.lookup.soc_percent, self.lookup.celsius
        unfitted = (*knots, tables, torch.zeros(2), torch.ones(NOISES))
        for name, values in zip(_BUFFERS, unfitted, strict=True):
            self.register_buffer(name, values.double())
        self.register_load_state_dict_post_hook(EkfHead._forget_filter)

    @property
    def cell(self) -> CellModel:
        return self._filter.cell

    def _forget_filter(self, *_: Any) -> None:
        vars(self).pop("_filter", None)

    @cached_property
    def _filter(self) -> Ekf:
        *knots, tables, decays, _ = (self.get_buffer(name).numpy(force=True) for name in _BUFFERS)
        time_constants_s = -self.period_s / np.log(decays.clip(1e-300))
        cell = two_pair_cell(self.spec.rated_capacity_ah, time_constants_s.tolist(), knots)
        volts, variance = (tables[..., :5] * self._to_volts).T[_SWAP_R0_AND_K], tables[..., 5].T
        cell.set_buffers(
            tables=np.vstack([*volts, np.zeros(SOC_KNOTS)]),
            resistance=between_knots(volts[1:].sum(0)),
            rest_error=between_knots(np.sqrt(variance)),
        )
        return Ekf(cell, variance, self.period_s)

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        self.lookup.fit(training_data)
        sequences, guesses = labelled_series(training_data, self.spec), []
        for batch in training_data:
            late = replace(batch, inputs=batch.inputs[:, cold_step(batch.inputs.shape[1]) :])
            guesses += torch.cat([self.lookup(batch), self.lookup(late)], 1).tolist()
        cell, variance = identify(sequences, self.period_s, self.spec.rated_capacity_ah)
        volts = cell.tables[:-1].view(5, *variance.shape).numpy()[_SWAP_R0_AND_K]
        tables = np.dstack([volts.T / self._to_volts, variance.T])
        decays = np.exp(-self.period_s / np.array(cell.time_constants_s))
        noise = Ekf(cell, variance, self.period_s).tune(sequences, guesses)
        fitted = cell.soc_knots, cell.celsius_knots, tables, decays, noise
        for name, values in zip(_BUFFERS, fitted, strict=True):
            self.get_buffer(name).copy_(torch.as_tensor(values))
        self._forget_filter()

    def initial_state(self, batch_size: int) -> State:
        """The belief of `Ekf.initial_belief`; all zero before the first step."""
        return (torch.zeros(batch_size, 4, 3, dtype=torch.float64),)

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        ekf, noise = self._filter, self.get_buffer("noise").numpy(force=True)
        (beliefs,), estimates = (tensor.numpy().copy() for tensor in state), []
        for number, sensors in enumerate(sensor_values(batch, self.spec)):
            if not beliefs[number].any():
                beliefs[number] = ekf.initial_belief(noise, self.lookup(batch)[number].item())
            estimates.append(ekf.run(noise, beliefs[number], ekf.steps(sensors)))
        return torch.from_numpy(np.stack(estimates)).to(tokens.device), (torch.from_numpy(beliefs),)
