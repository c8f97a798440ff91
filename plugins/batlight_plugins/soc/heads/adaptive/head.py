"""The head that joins a chemistry, the check of the log, and the filter that learns the cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from batlight.cell import CellModel, check
from batlight.cell.chemistry import Chemistry
from batlight.cell.model import History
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
from batlight.nn import Layout, Outputs, RecurrentHead, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.adaptive import learner
from batlight_plugins.soc.heads.adaptive.curve_filter import Filter, run_filter
from batlight_plugins.soc.heads.adaptive.learner import Levels, Observed
from batlight_plugins.soc.heads.bms import distrust, timing
from batlight_plugins.soc.heads.bms.causes import CAUSES
from batlight_plugins.soc.heads.bms.reading import SocReading, read_soc
from batlight_plugins.soc.heads.bms.tracker import GAIN, MAX_SOH, Belief
from batlight_plugins.soc.heads.sensors import labelled_series, sensor_channels
from batlight_plugins.soc.target import INITIAL_SOC, SOH_COLUMNS

DATA_SHEET, SLOW_TEST = "data sheet", "slow test"  # what the head knows of the cell

_ALERT_S = 900.0  # for this long after a start or a gap, the voltage may show another SOC
_LOWEST_VOLT = 1.5  # a lower voltage is not used
_WAKING_VOLT = 0.05  # the error of the single sample after a gap, as the load may just be starting
_FAILED_VOLT = (10.0, 0.2)  # the error of the voltage, if its sensor or the current's has failed
_WRONG_COUNT_VARIANCE = 1.0  # per step, while the current or the time is at fault
_SPOT_SHARE = 0.5  # of a change of the current between spot values, which the count may miss
_SPOT_VOLT_PER_C_RATE = 0.03  # and what it adds to the voltage's error
_CHECKED_COUNT = 0.9  # the check allows less capacity than rated, but little more
_CHECKED_RESISTANCE = 3.0  # it allows so many times the usual error of the resistance

_FULL_PERCENT = 97.0  # above this, the cell types agree on the SOC
_ANCHOR_POINTS = 400.0  # after so much charge, a full charge no longer helps
_UNANCHORED_SHARE = 2.0  # of the level `depth_points`: what the spread gains without one
_MOST_GAIN = 1 / 0.7 - 1  # more is a loss of over 30 % of the capacity

_WHICH_CELL = (
    "Check the rated capacity in Ah (--capacity), the number of cells in series (--series), and "
    "the model: any-lfp is for LFP, and any-nmc for NMC, NCA and LCO cells that are full at 4.2 V. "
    "Another cell needs a slow test."
)
_NOTES = {
    "other_cell": f"The voltage does not fit the model. {_WHICH_CELL} Also check the sensors. The "
    "estimates before that time may be wrong too.",
    "capacity": f"The capacity is far from the rated one. {_WHICH_CELL} If all is right, the cell "
    "is worn out, and its SOH is rough.",
    "current_unit": "The current is far too small for this capacity. Give the capacity in Ah, not "
    "in mAh (--capacity), and the current in amperes (--unit current=UNIT).",
}


class Memory(NamedTuple):
    """The state. Each field is (batch, 1, ...), and starts at zero."""

    started: Tensor
    alert: Tensor  # 1 after a gap; it fades
    states: Tensor  # the cell's `History`
    known: Tensor
    mean: Tensor  # the `Filter`
    covariance: Tensor
    misfit: Tensor
    implausible: Tensor  # 1 while the filter's states are so; it fades
    anchored: Tensor  # 1 at a full charge; it fades
    lasting: Tensor  # the states of `check`
    passing: Tensor


class Watched(NamedTuple):
    """All that follows from the steps without the filter."""

    seen: Observed
    before: tuple[Tensor, Tensor, Tensor]  # what `learner.prior` needs
    findings: check.Findings
    voltage_low: Tensor
    memory: Memory  # the filter's fields are still the old ones


class AdaptiveHead(RecurrentHead):
    """SOC and capacity of a cell that is known only by its chemistry, or by one slow test.

    It has no weights to train. A Kalman filter learns the capacity, the sensor's offset, the
    resistances and the shape of the OCV curve in use. A fit takes the OCV curve from the training
    logs, which must reach 100 %. What they do not show comes from the chemistry.

    Args:
        chemistry: nmc, which includes NCA and LCO, or lfp.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    extras = (SPREAD, *SOH_COLUMNS, STATUS)
    reads_tokens, outlasts_gaps = False, True
    causes = tuple(cause._replace(note=_NOTES.get(cause.name, cause.note)) for cause in CAUSES)
    passing_states = tuple(map(Memory._fields.index, ("alert", "passing")))
    ocv_modes: Tensor
    levels: Tensor

    def __init__(self, inputs: Layout, chemistry: str = "nmc") -> None:
        super().__init__(inputs)
        self.spec, self.channels = inputs.data, sensor_channels(inputs.data)
        self.chemistry = chemistry
        self.expect(Chemistry.named(chemistry), Levels.tuned(chemistry, DATA_SHEET))

    def expect(self, chemistry: Chemistry, levels: Levels) -> None:
        """Set what the filter assumes before its first step."""
        self.cell: CellModel = chemistry.cell_model(self.spec.rated_capacity_ah)
        self.register_buffer("ocv_modes", torch.tensor(chemistry.ocv_modes).float())
        self.register_buffer("levels", torch.tensor(levels).float())

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        chemistry, logs = Chemistry.named(self.chemistry), labelled_series(training_data, self.spec)
        own = chemistry.measured(logs, self.spec.rated_capacity_ah, self.period_s)
        self.expect(own, Levels.tuned(self.chemistry, SLOW_TEST))

    def initial_state(self, batch_size: int) -> State:
        zero, states = self.levels.new_zeros(batch_size, 1), learner.STATES
        belief = (
            zero.new_zeros(batch_size, 1, states),
            zero.new_zeros(batch_size, 1, states, states),
        )
        parts = Memory(
            zero,
            zero,
            *self.cell.at_rest(zero),
            *belief,
            zero,
            zero,
            zero,
            *check.initial_state(zero),
        )
        return tuple(part.clone() for part in parts)

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        outputs, state = self.advance_outputs(tokens, batch, state)
        return outputs[ESTIMATE], state

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        old, levels = Memory(*state), Levels(*self.levels.unbind())
        watched = self.watch(batch, old)
        belief, after = self.filtered(levels, watched, old)
        seen, findings = watched.seen, watched.findings
        renewed = seen.forgets | (findings.sparse > 0)
        odd = distrust.implausible(belief, seen.counted, renewed, old.implausible, _MOST_GAIN)
        # The resistance is learned, so only the count can show a wrong size.
        findings = findings._replace(resistance=1 + belief.mean[..., GAIN])
        findings = findings._replace(celsius_moved=torch.ones_like(odd))
        status = distrust.status(findings, odd, belief, watched.voltage_low)
        soc, spread = learner.soc_of(levels, belief)
        # Until the cell is full, nothing shows whether its whole curve is shifted.
        full = soc > _FULL_PERCENT
        fading = torch.where(full, 0.0, torch.exp(seen.counted.abs() / -_ANCHOR_POINTS))
        anchored = linear_recurrence(fading, full.float(), old.anchored)
        shift = _UNANCHORED_SHARE * levels.depth_points * (1 - anchored)
        spread = (spread.square() + shift.square()).sqrt()
        values = distrust.widened(
            soc, spread, learner.soh_of(levels, belief, MAX_SOH), status, findings
        )
        outputs = dict(zip((ESTIMATE, *self.extras), (soc, *values, status), strict=True))
        new = watched.memory._replace(**after._asdict(), implausible=odd, anchored=anchored)
        return outputs, tuple(part[:, -1:] for part in new)

    def filtered(self, levels: Levels, watched: Watched, old: Memory) -> tuple[Belief, Filter]:
        """The belief about the first states after each step, and the filter after the last."""
        prior, cold = learner.prior(levels, *watched.before), old.started[..., None] == 0
        mean = torch.where(cold, prior.mean, old.mean)
        covariance = torch.where(cold[..., None], prior.covariance, old.covariance)
        system = learner.system_of(levels, watched.seen)
        before = Filter(mean, covariance, old.misfit)
        mean, covariance, after = run_filter(system, before, self.cell.soc_knots)
        return Belief(mean, covariance), after

    def watch(self, batch: Batch, old: Memory) -> Watched:
        volt, ampere, *measured = (batch.inputs[..., channel] for channel in self.channels)
        celsius = measured[0] if measured else torch.full_like(volt, ASSUMED_CELSIUS)
        rated_ah, zero = self.spec.rated_capacity_ah, torch.zeros_like(volt)
        c_rate, lasting = ampere / rated_ah, check.Lasting(*old.lasting.unbind(-1))
        earlier = torch.cat([lasting.c_rate, c_rate[:, :-1]], 1)
        times = timing.with_gaps_as_rests(batch, c_rate, old.started == 0, self.period_s, rated_ah)
        if PAUSE_S in batch.context:
            times = timing.in_service(times, batch, c_rate, earlier, self.period_s)
        history = History(old.states, old.known)
        history = self.cell.follow(c_rate, celsius, times.awake_s, times.asleep_s, history)
        reading = read_soc(self.cell, self.cell.tables, volt, c_rate, celsius, history)

        voltage_low = volt < _LOWEST_VOLT
        no_volt = torch.where(voltage_low, 1.0, batch.context.get(VOLTAGE_FAILED, zero))
        no_current = batch.context.get(CURRENT_FAILED, zero)
        unseen = times.wakes | (no_volt > 0.5)
        fading = torch.where(unseen, 0.0, torch.exp(-times.awake_s / _ALERT_S))
        alert = linear_recurrence(fading, unseen.float(), torch.maximum(old.alert, 1 - old.started))
        step = self._checked_step((volt, c_rate, celsius), reading, times, no_volt, no_current)
        findings, *checked = check.check(step, old.lasting, old.passing)

        stuck, recovers = findings.found == check.VOLTAGE_STUCK, findings.recovers > 0
        spots = (batch.context.get(PAUSE_S, zero) / self.period_s).clamp(max=1) * (c_rate - earlier)
        volt_error = (
            _FAILED_VOLT[0] * torch.where(stuck, 1.0, no_volt) + _FAILED_VOLT[1] * no_current
        )
        volt_error = volt_error + _WAKING_VOLT * times.wakes + _SPOT_VOLT_PER_C_RATE * spots.abs()
        wrong_count = torch.where(findings.found > check.VOLTAGE_STUCK, 1.0, no_current)
        jumps = ((findings.jumps > 0) & (findings.found > 0) & ~stuck) | recovers
        seen = Observed(
            curves=learner.curves_of(self.cell, self.ocv_modes, c_rate, celsius, history),
            volt=volt,
            volt_variance=volt_error.square(),
            counted=times.counted,
            count_variance=times.variance
            + (_SPOT_SHARE * spots * times.awake_s / 36).square()
            + _WRONG_COUNT_VARIANCE * wrong_count
            + torch.where(jumps, learner.UNKNOWN_POINTS**2, 0.0),
            awake_h=times.awake_s / 3600,
            gap_h=times.asleep_s / 3600,
            alert=alert > 1 / math.e,
            forgets=(findings.found >= check.VOLTAGE_STUCK) | recovers,
        )
        before = reading.soc_percent[:, :1], batch.context[INITIAL_SOC][:, None], c_rate[:, :1]
        memory = old._replace(started=zero + 1, alert=alert, lasting=checked[0], passing=checked[1])
        return Watched(seen, before, findings, voltage_low, memory._replace(**history._asdict()))

    def _checked_step(
        self,
        signals: tuple[Tensor, Tensor, Tensor],
        reading: SocReading,
        times: timing.Timing,
        no_volt: Tensor,
        no_current: Tensor,
    ) -> check.Step:
        """The check compares the log with the chemistry, and not with what was learned."""
        zero, restarts = torch.zeros_like(no_volt), times.begins & (times.awake_s == 0)
        return check.Step(
            *signals,
            drop_volt=reading.drop_volt,
            knows_resistance=zero,
            reading=reading.soc_percent,
            reading_error=3 * reading.error,
            reach=2 + 3 * reading.error + 25 * times.wakes + 100 * (no_volt > 0.5),
            per_resistance=_CHECKED_RESISTANCE * reading.per_resistance,
            volt_per_point=reading.volt_per_point,
            lowest=zero,
            under_empty=zero,
            counted=_CHECKED_COUNT * times.counted,
            density=times.density,
            count_variance=times.variance,
            awake_s=times.awake_s,
            asleep_s=times.asleep_s,
            begins=times.begins.float(),
            restarts=(restarts | (torch.maximum(no_volt, no_current) > 0.5)).float(),
        )
