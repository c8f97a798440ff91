"""Joins the power, the energy and the times that are left, and the SOC to display."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from batlight import BatlightError
from batlight.data import TRUSTED, Batch, Battery
from batlight.nn import Extension, Model, Outputs, State
from batlight_plugins.soc.circuit import Circuit, CircuitFollower, Followed, earlier
from batlight_plugins.soc.limits import display, plots, use
from batlight_plugins.soc.limits.cells import Limiting
from batlight_plugins.soc.limits.power import Evidence, Power
from batlight_plugins.soc.limits.remaining import Remaining

COLUMNS = (
    *("discharge_limit_ampere", "discharge_safe_ampere", "discharge_limit_watt"),
    *("charge_limit_ampere", "charge_safe_ampere", "charge_limit_watt"),
    *("energy_watt_hour", "time_to_empty_second", "time_to_full_second"),
    *("displayed_soc_percent", "step_current_ampere"),
)

_MAX_C_RATE = 100.0
_MAX_OVER_FULL = 1.3
_REACHED_VOLT = 0.005  # so near to the lower limit, a cell has reached it
_STEADY_SHARE = 0.1  # a current that changes by less is steady
_MAX_MOVE_VOLT = 0.1  # a cell's voltage against the others, or under a steady load, in a step
_BEYOND_VOLT, _BEYOND_S = 0.05, 60.0  # so far and so long outside of the limits, a note says so


class Measured(NamedTuple):
    """Of the last sample. Each field is (batch, length), and starts at zero."""

    c_rate: Tensor
    lowest_volt: Tensor
    read: Tensor  # (2,): how far the lowest and the highest cell are from the mean cell
    apart: Tensor  # the same, but a single step cannot move them far
    unsure: Tensor  # 1 if the estimate or a cell's sensor is not trusted
    beyond_s: Tensor  # the total time outside of the limits


class Ends(NamedTuple):
    """The cells at the ends of a pack, or one cell. Each field is (batch, length)."""

    held: Tensor  # the least charge that a cell holds, and that one lacks, in points
    room: Tensor
    apart: Tensor  # (2,): as `Measured.read`
    trusted: Tensor


class Limits(nn.Module):
    """Its state is a `Use`, a `Shown` and a `Measured`."""

    def __init__(self, follower: CircuitFollower, battery: Battery) -> None:
        super().__init__()
        assert battery.voltage_limits is not None
        self.limits, cell = battery.voltage_limits, follower.cell
        empty, full = cell.ocv([0, 100])
        if not (self.limits[0] < full and empty < self.limits[1] < _MAX_OVER_FULL * full):
            raise BatlightError(
                f"--voltage-limits are those of one cell, in volts. This model's cell has "
                f"{empty:.3g} to {full:.3g} V, so {self.limits[0]:g} and "
                f"{self.limits[1]:g} do not suit it."
            )
        self.rated_ah, self.series = (
            battery.rated_capacity_ah or cell.rated_capacity_ah,
            battery.series,
        )
        most = (battery.max_current_ampere or np.inf) / self.rated_ah
        self.power = Power(follower, battery.horizon_s, min(most, _MAX_C_RATE))
        self.remaining = Remaining(follower, self.limits)
        socs = np.linspace(0, 100, 201)
        self.unfilled = 100 - socs[cell.ocv(socs) <= self.limits[1]].max(
            initial=0
        )  # at the upper limit

    def initial_state(self, batch_size: int) -> State:
        kinds = use.Use, display.Shown, Measured
        return tuple(
            tuple(torch.zeros(batch_size, 1, *[2] * (k in ("read", "apart"))) for k in kind._fields)
            for kind in kinds
        )

    def advance(self, followed: Followed, ends: Ends, state: State) -> State:
        """The state after each step."""
        circuit, spot, old = followed.circuit, followed.spot_c_rate, Measured(*state[2])
        last = earlier(ends.apart, old.read)
        apart = last + (ends.apart - last).clamp(-_MAX_MOVE_VOLT, _MAX_MOVE_VOLT)
        apart = torch.where(apart.abs() < ends.apart.abs(), apart, ends.apart)
        lowest, highest = (followed.spot_volt[..., None] + apart).unbind(-1)
        beyond = torch.maximum(self.limits[0] - lowest, highest - self.limits[1]) > _BEYOND_VOLT
        beyond_s = old.beyond_s + (beyond * followed.times.awake_s).cumsum(1)
        measured = Measured(spot, lowest, ends.apart, apart, (~ends.trusted).float(), beyond_s)

        recent, charged = use.follow(followed, self.limits[1] - highest, use.Use(*state[0]))
        usable = ends.held - self.remaining.unreachable(circuit, recent, ends.held)
        goal = 100 * (usable / (usable + ends.room - self.unfilled).clamp(min=1)).clamp(0.0, 1.0)
        # A steady discharge is cut off between two steps, so the voltage is taken one step ahead.
        steady = (spot - earlier(spot, old.c_rate)).abs() < _STEADY_SHARE * spot.abs()
        fall = ((earlier(lowest, old.lowest_volt) - lowest) * steady).clamp(0.0, _MAX_MOVE_VOLT)
        reached, mean_reached = (
            (spot < 0) & (volt - fall < self.limits[0] + _REACHED_VOLT)
            for volt in (lowest, followed.spot_volt)
        )
        signs = display.Signs(goal, ends.held, reached, mean_reached, charged)
        return recent, display.follow(followed, recent, signs, display.Shown(*state[1])), measured

    def columns(self, circuit: Circuit, cells: Limiting, state: State) -> Outputs:
        recent, shown, measured = use.Use(*state[0]), display.Shown(*state[1]), Measured(*state[2])
        values, per_volt = [], self.series * self.rated_ah
        for sign, limit_volt, apart in zip(
            (-1, 1), self.limits, measured.apart.unbind(-1), strict=True
        ):
            known = Evidence(apart, measured.c_rate, recent.seen, measured.unsure)
            c_rate, safe, volt = self.power.limit(circuit, cells, known, sign, limit_volt)
            values += [self.rated_ah * c_rate, self.rated_ah * safe, per_volt * volt * c_rate]
        curves = self.remaining.curves(circuit)
        seconds, energy = self.remaining.until_empty(circuit, curves, recent, cells)
        to_full = self.remaining.until_full(circuit, curves, recent, cells)
        to_full = torch.where((shown.soc < 100) | (recent.taper > 0), to_full, 0.0)
        values += [(shown.soc > 0) * left for left in (per_volt * energy, seconds)]
        values += [to_full, shown.soc, self.rated_ah * circuit.c_rate]
        return dict(zip(COLUMNS, values, strict=True))

    def notes(self, state: State) -> list[str]:
        seconds, (low, high) = float(Measured(*state[2]).beyond_s), self.limits
        note = (
            f"A cell was outside of {low:g} to {high:g} V for {seconds:,.0f} s. Check that these "
            "are its limits (--voltage-limits)."
        )
        return [note] * (seconds > _BEYOND_S)


class LimitsExtension(Extension):
    """For one cell, or the mean cell of a pack."""

    requested = COLUMNS

    def __init__(self, model: Model, battery: Battery) -> None:
        super().__init__()
        self.follower = CircuitFollower(model)
        self.limits = Limits(self.follower, battery)

    def initial_state(self, batch_size: int) -> State:
        return self.follower.initial_state(batch_size), *self.limits.initial_state(batch_size)

    def advance(self, outputs: Outputs, batch: Batch, state: State) -> tuple[Outputs, State]:
        followed = self.follower.follow(outputs, batch, Circuit(*state[0]))
        soc = followed.circuit.soc
        ends = Ends(soc, 100 - soc, soc.new_zeros(*soc.shape, 2), outputs[TRUSTED])
        return {}, (followed.circuit, *self.limits.advance(followed, ends, state[1:]))

    def on_request(self, state: State) -> Outputs:
        circuit = Circuit(*state[0])
        return self.limits.columns(circuit, Limiting.alone(circuit.soc), state[1:])

    def figures(self, table: pd.DataFrame) -> dict[str, Any]:
        return plots.figures(table)

    def notes(self, state: State) -> list[str]:
        return self.limits.notes(state[1:])
