"""The head that joins the cell model, the network and the filter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight.cell.identify import identify
from batlight.cell.model import CellModel, History
from batlight.data import ASSUMED_CELSIUS, CONDITIONS, ESTIMATE, SPREAD, Batch
from batlight.errors import require_positive
from batlight.nn import Layout, Outputs, RecurrentHead, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.bms.reading import SocReading, read_soc
from batlight_plugins.soc.heads.bms.tracker import Belief, Evidence, Tracker
from batlight_plugins.soc.heads.sensors import labelled_series, sensor_channels
from batlight_plugins.soc.target import INITIAL_SOC, SOH_COLUMNS

_FEATURES = 15  # from the cell model, beside the token
_ALERT_S = 900.0  # for this long after a gap, the readings may show that the SOC has changed in it
_WAKING_POINTS = 3.0  # the error of the single sample after a gap, as the load may just be starting
_FOLD_SHARE = 1 / 3  # of the training windows
# These two have a value for a failed voltage, and one for a failed current.
_DRIFT_POINTS_PER_H = (2.0, 50.0)  # how fast the count may drift
_FAILED_POINTS = (1000.0, 60.0)  # the error of a reading
_MAX_DRIFT_POINTS = 30.0


class Memory(NamedTuple):
    """The state. Each field is (batch, 1, ...), and starts at zero."""

    started: Tensor
    drift: Tensor  # how far the count may have drifted since a sensor failed, in points
    alert: Tensor  # 1 after a gap; it fades
    reading: Tensor  # the last one, before its correction
    states: Tensor  # the cell's `History`
    known: Tensor
    mean: Tensor  # the filter's `Belief`
    covariance: Tensor


class BmsHead(RecurrentHead):
    """SOC and capacity in service, with an error that follows the evidence.

    A cell model, fitted to the training data, turns each step into an SOC reading. A network
    corrects that reading within bounds, and says how far to trust it. A Kalman filter joins the
    readings with the counted charge, and tracks the capacity and the current sensor's offset.
    Two more networks weigh the evidence for ageing or an offset, and scale the interval.
    It takes a gap for a rest. On loads and temperatures unlike those of training, the correction
    fades and the count is trusted more.

    Args:
        hidden_size: The width of the layer between the tokens and the correction.
        max_correction: The bound of the correction, in multiples of the reading's own error.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    extras = (SPREAD, *SOH_COLUMNS)
    outlasts_gaps = True
    fold_tables: Tensor  # the cell's tables, each fitted without one fold; only for training

    def __init__(self, inputs: Layout, hidden_size: int = 16, max_correction: float = 3.0) -> None:
        super().__init__(inputs)
        require_positive(hidden_size=hidden_size, max_correction=max_correction)
        self.spec, self.channels = inputs.data, sensor_channels(inputs.data)
        self.max_correction = max_correction
        self.circuit = CellModel(self.spec.rated_capacity_ah)  # checkpoints use this name
        self.register_buffer("fold_tables", self.cell.tables[None][:0], persistent=False)
        self.tracker = Tracker()
        self.hidden = nn.Linear(inputs.width + _FEATURES, hidden_size)
        self.readout = nn.Linear(hidden_size, 5)
        self.log_sizes = nn.Parameter(torch.zeros(2))  # of a reading's bias and noise
        with torch.no_grad():  # training starts with no correction
            self.readout.weight.mul_(0.01)
            self.readout.bias.zero_()

    @property
    def cell(self) -> CellModel:
        return self.circuit

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        sequences = labelled_series(training_data, self.spec)
        self.fold_tables = identify(self.cell, sequences, self.period_s)

    def initial_state(self, batch_size: int) -> State:
        zero = self.log_sizes.new_zeros(batch_size, 1)
        belief = self.tracker.prior(zero, zero)
        parts = Memory(zero, zero, zero, zero, *self.cell.at_rest(zero), *belief)
        return tuple(part.new_zeros(part.shape) for part in parts)

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        outputs, state = self.advance_outputs(tokens, batch, state)
        return outputs[ESTIMATE], state

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        if not torch.is_autocast_enabled(tokens.device.type):
            return self._advance(tokens, batch, Memory(*state))
        with torch.autocast(tokens.device.type, enabled=False):  # half precision would ruin a count
            return self._advance(tokens.float(), batch, Memory(*state))

    def _advance(self, tokens: Tensor, batch: Batch, old: Memory) -> tuple[Outputs, State]:
        volt, ampere, *measured = (batch.inputs[..., channel] for channel in self.channels)
        celsius = measured[0] if measured else torch.full_like(volt, ASSUMED_CELSIUS)
        rated_ah, zero = self.spec.rated_capacity_ah, torch.zeros_like(volt)
        gap_s, gap_ah, *failed = (batch.context.get(key, zero) for key in CONDITIONS)
        cold, wakes = old.started == 0, gap_s > 0
        begins = wakes | (cold & (torch.arange(volt.shape[1], device=volt.device) == 0))
        awake_s = torch.where(begins, 0.0, self.period_s)  # the first step is a single sample
        counted = 100 * (ampere * awake_s / 3600 + gap_ah) / rated_ah

        history = History(old.states, old.known)
        history = self.cell.follow(ampere / rated_ah, celsius, awake_s, gap_s, history)
        tables = self._tables(len(volt))
        raw = read_soc(self.cell, tables, volt, ampere / rated_ah, celsius, history)
        previous = torch.cat([old.reading, raw.soc_percent[:, :-1]], 1)
        excess = torch.where(begins, 0.0, (raw.soc_percent - previous - counted).abs())
        reading, bias, noise, bias_rate = self._corrected(tokens, raw, history, begins, excess)

        added = _by_sensor(_DRIFT_POINTS_PER_H, failed) * awake_s / 3600
        drift = linear_recurrence(torch.maximum(*failed), added, old.drift)
        drift = drift.clamp(max=_MAX_DRIFT_POINTS)
        fading = torch.where(wakes, 0.0, torch.exp(-awake_s / _ALERT_S))
        alert = linear_recurrence(fading, wakes.float(), old.alert)
        noise = noise + _by_sensor(_FAILED_POINTS, failed)
        evidence = Evidence(
            reading=reading,
            bias=bias,
            noise=noise + torch.where(wakes, _WAKING_POINTS, 0.0),
            bias_rate=bias_rate,
            counted=counted,
            awake_h=awake_s / 3600,
            gap_h=gap_s / 3600,
            count_variance=2 * drift * added,  # so that the deviation grows as the drift does
            alert=alert > 1 / math.e,
        )

        prior = self.tracker.prior(reading.soc_percent[:, :1], batch.context[INITIAL_SOC][:, None])
        before = Belief(
            torch.where(cold[..., None], prior.mean, old.mean),
            torch.where(cold[..., None, None], prior.covariance, old.covariance),
        )
        belief = self.tracker(evidence, before)
        values = *self.tracker.soc(belief), *self.tracker.soh(belief)
        new = Memory(zero + 1, drift, alert, raw.soc_percent, *history, *belief)
        outputs = dict(zip((ESTIMATE, *self.extras), values, strict=True))
        return outputs, tuple(part[:, -1:] for part in new)

    def _tables(self, batch_size: int) -> Tensor:
        """Some training windows get a fold's tables, so the network meets errors on unseen data."""
        if not (self.training and len(self.fold_tables)):
            return self.cell.tables
        tables = self.fold_tables[torch.randint(len(self.fold_tables), (batch_size,))]
        chosen = torch.rand(batch_size, 1, 1, device=tables.device) < _FOLD_SHARE
        return torch.where(chosen, tables, self.cell.tables)

    def _corrected(
        self, tokens: Tensor, reading: SocReading, history: History, begins: Tensor, excess: Tensor
    ) -> tuple[SocReading, Tensor, Tensor, Tensor]:
        """The corrected reading, the sizes of its bias and its noise, and the bias's rate.

        `excess` is how much further the reading has moved in this step than the count.
        """
        scalars = [(reading.soc_percent - 50) / 30, reading.error.log(), reading.load_share]
        scalars += [torch.asinh(reading.per_resistance / 10), begins.float()]
        scalars += [(excess / reading.error).log1p()]
        # In a long rest the tokens fade out, and with them what the network knows of temperature.
        loaded = (4 * reading.load_share).clamp(max=1)[..., None]
        features = [
            loaded * tokens,
            torch.stack(scalars, -1),
            torch.asinh(2 * history.states),
            1 - history.known,
        ]
        outputs = self.readout(nn.functional.silu(self.hidden(torch.cat(features, -1)))).tanh()
        fade = 1 / (1 + 2 * reading.novelty.square())
        correction, bias, noise, bias_rate, growth = (fade[..., None] * outputs).unbind(-1)
        corrected = reading._replace(
            soc_percent=reading.soc_percent + self.max_correction * reading.error * correction,
            per_resistance=reading.per_resistance * (1 + growth),
        )
        return (
            corrected,
            reading.error * (3 * (self.log_sizes[0] + bias)).exp(),
            2 * (reading.error + excess) * (3 * self.log_sizes[1] + 4 * noise).exp(),
            (4 * bias_rate).exp(),
        )


def _by_sensor(values: tuple[float, float], failed: Sequence[Tensor]) -> Tensor:
    return values[0] * failed[0] + values[1] * failed[1]
