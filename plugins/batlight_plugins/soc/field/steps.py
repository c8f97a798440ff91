"""Logs as equal steps, with the charge of each step and the ends of the full charges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from batlight.cell import CellModel
from batlight.data import CURRENT_FAILED, PAUSE_S, VOLTAGE_FAILED, StepSampler
from batlight.errors import BatlightError
from batlight.io import VOLTAGE
from batlight_plugins.soc.heads.bms import timing

# How far the count may drift, as variances in points².
_PER_HOUR, _PER_CYCLE, _PER_SLEEP, _PER_SLEEP_HOUR = 0.005, 0.04, 0.003, 0.002
_SPOT_SHARE = 0.3  # of a change of the current between spot values, which the count may miss
_IDLE_C_RATE, _STEADY_C_RATE, _IDLE_S = 0.04, 0.002, 3600.0
# No voltage stands still for so much charge in both directions, or for so long a discharge.
_STUCK_POINTS = 10.0, 60.0
_FULL_S = 180.0  # a full cell holds its voltage this long...
_FULL_C_RATES = (-0.02, 0.1)  # ...at such a current


class Steps(NamedTuple):
    """Each field is (steps,)."""

    time_s: np.ndarray
    volt: np.ndarray
    c_rate: np.ndarray
    celsius: np.ndarray
    usable: np.ndarray  # whether the voltage and the current were both measured
    begins: np.ndarray  # whether it is the first after a start or a gap
    awake_s: np.ndarray
    asleep_s: np.ndarray
    counted: np.ndarray  # the charge, in points of the rated capacity
    variance: np.ndarray  # of that charge
    spots: np.ndarray  # the change of the C-rate that lies between two spot values

    @classmethod
    def of(cls, table: pd.DataFrame, sampler: StepSampler, usual_volt: float) -> "Steps":
        """Failed readings are set aside. The first step's SOC is unknown."""
        found = sampler.resample(sampler.raw_samples(table), {VOLTAGE: [usual_volt]})
        batch = sampler.batch_of_means(found.means[None], conditions=found.conditions[None])
        rated_ah, period_s = sampler.spec.rated_capacity_ah, sampler.period_s
        volt, ampere, celsius = found.means.T[:3]
        c_rate = torch.tensor(ampere[None] / rated_ah)
        earlier = torch.cat([c_rate[:, :1], c_rate[:, :-1]], 1)
        times = timing.with_gaps_as_rests(batch, c_rate, torch.tensor([[True]]), period_s, rated_ah)
        times = timing.in_service(times, batch, c_rate, earlier, period_s)
        awake_s, asleep_s, counted, _, variance = (v[0].double().numpy() for v in times[2:])
        no_volt, no_current, pause_s = (
            batch.context[key][0].numpy() for key in (VOLTAGE_FAILED, CURRENT_FAILED, PAUSE_S)
        )
        spots = (pause_s / period_s).clip(0, 1) * (c_rate - earlier)[0].abs().numpy()
        variance = variance + np.square(_SPOT_SHARE * spots * awake_s / 36) + 0.1 * no_current
        variance += (_PER_HOUR * awake_s + _PER_SLEEP_HOUR * asleep_s) / 3600
        variance += _PER_CYCLE * np.abs(counted) / 100 + _PER_SLEEP * found.begins
        variance[:1], asleep_s[:1] = np.inf, 1e6
        usable = (no_volt + no_current) == 0
        signals = found.time_s, volt, ampere / rated_ah, celsius
        return cls(*signals, usable, found.begins, awake_s, asleep_s, counted, variance, spots)

    @classmethod
    def joined(cls, logs: Sequence["Steps"]) -> "Steps":
        return cls(*map(np.concatenate, zip(*logs, strict=True)))

    def refuse_stuck_voltage(self) -> None:
        """A fit would learn such a stretch, and its model would then miss that fault."""
        run = (np.abs(np.diff(self.volt, prepend=np.inf)) > 1e-5).cumsum()
        charged, used = (
            np.bincount(run, (s * self.counted * self.usable).clip(0)) for s in (1, -1)
        )
        stuck = (np.minimum(charged, used) > _STUCK_POINTS[0]) | (used > _STUCK_POINTS[1])
        if stuck.any():
            first_s, last_s = self.time_s[run == stuck.argmax()][[0, -1]]
            raise BatlightError(
                f"The voltage is stuck from {first_s:,.0f} to {last_s:,.0f} s: it does not follow "
                "the load. Remove those rows, and check the voltage sensor."
            )

    def load(self, cell: CellModel) -> torch.Tensor:
        """As `CellModel.stack_load` gives it. The hysteresis outlasts each gap."""
        columns = self.c_rate, self.celsius, self.awake_s, self.asleep_s
        c_rate, celsius, *times = torch.tensor(np.array(columns))[:, None]
        history = cell.follow(c_rate, celsius, times[0], times[1], cell.at_rest(c_rate))
        return cell.stack_load(c_rate, celsius, history)[0]

    def idle_c_rate(self) -> np.ndarray:
        """The usual small, steady current; empty if there is none. It lasts through a sleep."""
        steady = np.abs(np.diff(self.c_rate, prepend=np.inf)) < _STEADY_C_RATE
        idle = self.usable & steady & (np.abs(self.c_rate) < _IDLE_C_RATE)
        seconds = (self.awake_s + np.r_[self.asleep_s[1:], 0]).clip(0, _IDLE_S)[idle]
        if seconds.sum() < _IDLE_S:
            return np.empty(0)
        return np.quantile(self.c_rate[idle], [0.5], weights=seconds, method="inverted_cdf")

    def full(self, cell: CellModel, period_s: float) -> np.ndarray:
        """The steps at which a full charge ends: at the top voltage, and with little current."""
        length = max(round(_FULL_S / period_s), 2)
        held = pd.Series(np.where(self.usable, self.volt, 0)).rolling(length).min().fillna(0)
        least, nearly, top = cell.ocv([99.5, 97, 100])
        high = held.to_numpy() > max(least, held.max() - (top - nearly))
        low = pd.Series(self.c_rate).between(*_FULL_C_RATES).rolling(length).min().to_numpy() > 0
        full = high & low
        return np.flatnonzero(full & ~np.r_[full[1:] & ~self.begins[1:], False])
