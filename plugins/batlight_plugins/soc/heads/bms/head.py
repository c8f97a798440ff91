"""The head that joins the cell model, the network and the filter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight.cell import check
from batlight.cell.identify import identify
from batlight.cell.model import CellModel, History
from batlight.data import (
    ASSUMED_CELSIUS,
    CURRENT_FAILED,
    ESTIMATE,
    PAUSE_S,
    SPREAD,
    STATUS,
    VOLTAGE_FAILED,
    Batch,
)
from batlight.errors import require_positive
from batlight.nn import Layout, Outputs, RecurrentHead, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.bms import distrust, timing
from batlight_plugins.soc.heads.bms.causes import CAUSES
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
_WRONG_COUNT_VARIANCE = 1.0  # per step, while the current or the time is at fault
_DROPOUT_POINTS = 30.0
_LOWEST_SHARE = 0.75  # of the OCV of an empty cell; a lower voltage is not used
_STALE = 0.375  # see `Memory.spoiled`
_EMPTY_MARGIN_VOLT = 0.1
_LIGHT_C_RATE = 0.06  # with less load, now and recently, the voltage is near the OCV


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
    implausible: Tensor  # 1 while the filter's states are so; it fades
    spoiled: Tensor  # 1 at a voltage that is too low, _STALE at a failed one; then it halves
    lasting: Tensor  # the states of `check`
    passing: Tensor


class _Corrected(NamedTuple):
    """The network's view of a reading. `Evidence` explains the fields."""

    reading: SocReading
    bias: Tensor
    noise: Tensor
    bias_rate: Tensor
    raw_per_resistance: Tensor


class BmsHead(RecurrentHead):
    """SOC and capacity in service, with an error that follows the evidence.

    A cell model, fitted to the training data, turns each step into an SOC reading. A network
    corrects that reading within bounds, and says how far to trust it. A Kalman filter joins the
    readings with the counted charge, and tracks the capacity and the current sensor's offset.
    Two more networks weigh the evidence for ageing or an offset, and scale the interval.
    On loads and temperatures unlike those of training, the correction fades and the count is
    trusted more. In use it checks the log against the cell model, and gives a status.

    Args:
        hidden_size: The width of the layer between the tokens and the correction.
        max_correction: The bound of the correction, in multiples of the reading's own error.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    extras = (SPREAD, *SOH_COLUMNS, STATUS)
    outlasts_gaps, causes = True, CAUSES
    passing_states = tuple(map(Memory._fields.index, ("alert", "reading", "spoiled", "passing")))
    added_states = 4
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
        history, checked = self.cell.at_rest(zero), check.initial_state(zero)
        parts = Memory(zero, zero, zero, zero, *history, *belief, zero, zero, *checked)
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
        rated_ah, zero, cold = self.spec.rated_capacity_ah, torch.zeros_like(volt), old.started == 0
        failed = [batch.context.get(key, zero) for key in (VOLTAGE_FAILED, CURRENT_FAILED)]
        c_rate, lasting = ampere / rated_ah, check.Lasting(*old.lasting.unbind(-1))
        checks = PAUSE_S in batch.context  # the windows of a fit do not say how they were sampled
        times = timing.with_gaps_as_rests(batch, c_rate, cold, self.period_s, rated_ah)
        if checks:
            earlier = _shifted(c_rate, lasting.c_rate)
            times = timing.in_service(times, batch, c_rate, earlier, self.period_s)

        history = History(old.states, old.known)
        history = self.cell.follow(c_rate, celsius, times.awake_s, times.asleep_s, history)
        raw = read_soc(self.cell, self._tables(len(volt)), volt, c_rate, celsius, history)
        moved = raw.soc_percent - _shifted(raw.soc_percent, old.reading)
        spoiled = self._spoiled(volt, failed[0], times, old.spoiled) if checks else zero
        unsettled, voltage_low = spoiled > _STALE / 5, spoiled > _STALE
        excess = torch.where(times.begins | unsettled, 0.0, (moved - times.counted).abs())
        corrected = self._corrected(tokens, raw, history, times.begins, excess)

        failed[0] = torch.where(voltage_low, 1.0, failed[0])
        unseen = times.wakes | (failed[0] > 0.5) if checks else times.wakes
        fading = torch.where(unseen, 0.0, torch.exp(-times.awake_s / _ALERT_S))
        alert = linear_recurrence(fading, unseen.float(), old.alert)
        findings, *checked = check.nothing_found(zero), old.lasting, old.passing
        if checks:
            signals = volt, c_rate, celsius
            step = self._checked_step(signals, corrected, history, times, failed, alert)
            unchecked = _shifted(zero, (lasting.high == 0).float())  # as in a state of version 1
            step = step._replace(restarts=torch.maximum(step.restarts, unchecked))
            findings, *checked = check.check(step, old.lasting, old.passing)
        evidence, drift = _evidence(corrected, times, failed, alert, findings, old.drift)

        first, given = corrected.reading.soc_percent[:, :1], batch.context[INITIAL_SOC][:, None]
        prior = self.tracker.prior(first, given)
        before = Belief(
            torch.where(cold[..., None], prior.mean, old.mean),
            torch.where(cold[..., None, None], prior.covariance, old.covariance),
        )
        belief = self.tracker(evidence, before)
        soc, spread = self.tracker.soc(belief)
        odd, status = old.implausible, zero
        if checks:
            renewed = evidence.forgets | (findings.sparse > 0)
            odd = distrust.implausible(belief, times.counted, renewed, odd)
            status = distrust.status(findings, odd, belief, voltage_low)
        # A voltage that has just come back may show another SOC, before the filter accepts it.
        unheeded = torch.where(unsettled, (raw.soc_percent - soc).abs(), 0.0)
        spread = torch.where(voltage_low, 3 * spread, spread + unheeded)
        values = distrust.widened(soc, spread, self.tracker.soh(belief), status, findings)
        new = [zero + 1, drift, alert, raw.soc_percent, *history, *belief, odd, spoiled, *checked]
        outputs = dict(zip((ESTIMATE, *self.extras), (soc, *values, status), strict=True))
        return outputs, tuple(part[:, -1:] for part in Memory._make(new))

    def _spoiled(self, volt: Tensor, failed: Tensor, times: timing.Timing, old: Tensor) -> Tensor:
        """The next step's mean begins with a bad voltage, and the step after that moves from it."""
        low = volt < _LOWEST_SHARE * self.cell.tables[0, 0]
        now = torch.where(low, 1.0, torch.where(failed > 0.5, _STALE, 0.0))
        return linear_recurrence(torch.where((now > 0) | times.begins, 0, 0.5), now, old)

    def _checked_step(
        self,
        signals: tuple[Tensor, Tensor, Tensor],
        corrected: _Corrected,
        history: History,
        times: timing.Timing,
        failed: Sequence[Tensor],
        alert: Tensor,
    ) -> check.Step:
        (volt, c_rate, _), reading = signals, corrected.reading
        unloaded = (c_rate > -_LIGHT_C_RATE) & (history.states[..., -1] < 0.1)
        # Only an unusually large noise or error counts: the check has its own rule for the usual.
        unusual = (corrected.noise - 4).clamp(min=0) + (reading.error - 3).clamp(min=0)
        # The sample that ends a sleep may have the voltage of a load and the current of the rest.
        waking = 8 * alert.square() * c_rate.abs() + torch.where(times.asleep_s > 0, 25.0, 0.0)
        restarts = (times.begins & (times.awake_s == 0)) | (torch.maximum(*failed) > 0.5)
        return check.Step(
            *signals,
            drop_volt=reading.drop_volt,
            knows_resistance=torch.ones_like(volt),
            reading=reading.soc_percent,
            reading_error=reading.error,
            reach=2 + corrected.bias / 2 + 2 * unusual + waking + 100 * (failed[0] > 0.5),
            per_resistance=corrected.raw_per_resistance,
            volt_per_point=reading.volt_per_point,
            lowest=self.cell.soc_knots[0].expand_as(volt),
            under_empty=((volt < self.cell.tables[0, 0] - _EMPTY_MARGIN_VOLT) & unloaded).float(),
            counted=times.counted,
            density=times.density,
            count_variance=times.variance,
            awake_s=times.awake_s,
            asleep_s=times.asleep_s,
            begins=times.begins.float(),
            restarts=restarts.float(),
        )

    def _tables(self, batch_size: int) -> Tensor:
        """Some training windows get a fold's tables, so the network meets errors on unseen data."""
        if not (self.training and len(self.fold_tables)):
            return self.cell.tables
        tables = self.fold_tables[torch.randint(len(self.fold_tables), (batch_size,))]
        chosen = torch.rand(batch_size, 1, 1, device=tables.device) < _FOLD_SHARE
        return torch.where(chosen, tables, self.cell.tables)

    def _corrected(
        self, tokens: Tensor, reading: SocReading, history: History, begins: Tensor, excess: Tensor
    ) -> _Corrected:
        """`excess` is how much further the reading has moved in this step than the count."""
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
        return _Corrected(
            corrected,
            reading.error * (3 * (self.log_sizes[0] + bias)).exp(),
            2 * (reading.error + excess) * (3 * self.log_sizes[1] + 4 * noise).exp(),
            (4 * bias_rate).exp(),
            reading.per_resistance,
        )


def _evidence(
    corrected: _Corrected,
    times: timing.Timing,
    failed: Sequence[Tensor],
    alert: Tensor,
    findings: check.Findings,
    old_drift: Tensor,
) -> tuple[Evidence, Tensor]:
    """What the filter gets, and `Memory.drift`. A faulty sensor counts for little or nothing."""
    voltage_stuck, recovers = findings.found == check.VOLTAGE_STUCK, findings.recovers > 0
    unread = voltage_stuck | (findings.found == check.EMPTY)
    failed = [torch.where(unread, 1.0, failed[0]), failed[1]]
    added = _by_sensor(_DRIFT_POINTS_PER_H, failed) * times.awake_s / 3600
    drift = linear_recurrence(torch.maximum(*failed), added, old_drift).clamp(max=_MAX_DRIFT_POINTS)
    variance = 2 * drift * added  # so that the deviation grows as the drift does
    variance = variance + findings.sparse * times.variance
    variance = variance + torch.where(
        findings.found > check.VOLTAGE_STUCK, _WRONG_COUNT_VARIANCE, 0
    )
    swapped = (findings.jumps > 0) & (findings.found == check.JUMP)
    noise = corrected.noise + _by_sensor(_FAILED_POINTS, failed)
    # After a dropout under load, the cell's history is wrong for a while.
    noise = noise + findings.sparse * torch.where(times.density < 1, 0.0, _DROPOUT_POINTS)
    evidence = Evidence(
        reading=corrected.reading,
        bias=corrected.bias,
        noise=noise + torch.where(times.wakes, _WAKING_POINTS, 0.0),
        bias_rate=corrected.bias_rate,
        counted=times.counted,
        awake_h=times.awake_s / 3600,
        gap_h=times.asleep_s / 3600,
        count_variance=variance,
        alert=alert > 1 / math.e,
        jumps=((findings.jumps > 0) & ~voltage_stuck) | recovers,
        forgets=(findings.found >= check.VOLTAGE_STUCK) | recovers | swapped,
    )
    return evidence, drift


def _shifted(values: Tensor, before: Tensor) -> Tensor:
    """The value of the step before each."""
    return torch.cat([before, values[:, :-1]], 1)


def _by_sensor(values: tuple[float, float], failed: Sequence[Tensor]) -> Tensor:
    return values[0] * failed[0] + values[1] * failed[1]
