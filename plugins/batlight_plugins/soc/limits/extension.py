"""Joins the power, the energy and the times that are left, and the SOC to display."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from batlight import BatlightError
from batlight.data import Batch, Battery
from batlight.io import TIME
from batlight.nn import Extension, Model, Outputs, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.circuit import Circuit, CircuitFollower, Followed, earlier
from batlight_plugins.soc.limits import display, use
from batlight_plugins.soc.limits.cells import Limiting
from batlight_plugins.soc.limits.power import Power
from batlight_plugins.soc.limits.remaining import Remaining

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    *("discharge_limit_ampere", "discharge_safe_ampere", "discharge_limit_watt"),
    *("charge_limit_ampere", "charge_safe_ampere", "charge_limit_watt"),
    *("energy_watt_hour", "time_to_empty_second", "time_to_full_second"),
    *("displayed_soc_percent", "step_current_ampere"),
)

_MAX_C_RATE = 100.0
_MAX_OVER_FULL = 1.3
_REACHED_VOLT = 0.005  # so near to the lower limit, the cell has reached it
_STEADY_SHARE = 0.1  # a current that changes by less is steady
_MAX_FALL_VOLT = 0.1
_TAPERS = 3.0  # the display runs to 100 once the current is within this factor of its end
_FAR_POINTS = 20.0  # just after a sleep, a larger difference is from a charge that nobody logged
_WAKING_S = 60.0
_PLOTTED_STEPS = 1500


class Shown(NamedTuple):
    """Each field is (batch, length), and starts at zero."""

    soc: Tensor
    awake_s: Tensor  # since the last sleep
    lowest_volt: Tensor
    c_rate: Tensor  # of the last sample


class Ends(NamedTuple):
    """The cells at the ends of a pack, or one cell. Each field is (batch, length)."""

    held: Tensor  # the least charge that a cell holds, and that one lacks, in points
    room: Tensor
    lowest_volt: Tensor
    highest_volt: Tensor


class Limits(nn.Module):
    """Its state is a `Use` and a `Shown`."""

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
        kinds = use.Use, Shown
        return tuple(tuple(torch.zeros(batch_size, 1) for _ in kind._fields) for kind in kinds)

    def advance(self, followed: Followed, ends: Ends, state: State) -> tuple[use.Use, Shown]:
        """The state after each step."""
        circuit, times, spot, old = (
            followed.circuit,
            followed.times,
            followed.spot_c_rate,
            Shown(*state[1]),
        )
        recent, ended = use.follow(followed, self.limits[1] - ends.highest_volt, use.Use(*state[0]))
        lost = self.remaining.unreachable(circuit, recent, ends.held)
        usable = ends.held - lost
        goal = 100 * (usable / (usable + ends.room - self.unfilled).clamp(min=1)).clamp(0.0, 1.0)
        # A steady discharge is cut off between two steps, so the voltage is taken one step ahead.
        steady = (spot - earlier(spot, old.c_rate)).abs() < _STEADY_SHARE * spot.abs()
        fall = (earlier(ends.lowest_volt, old.lowest_volt) - ends.lowest_volt) * steady
        ahead = ends.lowest_volt - fall.clamp(0.0, _MAX_FALL_VOLT)
        empty = (spot < 0) & (ahead < self.limits[0] + _REACHED_VOLT)
        tapers = (recent.taper > 0) & (recent.taper < _TAPERS * recent.end)
        awake_s = linear_recurrence((~times.begins).float(), times.awake_s, old.awake_s)
        far = torch.where(awake_s < _WAKING_S, _FAR_POINTS, 101.0)
        far = torch.where(earlier(ends.lowest_volt, old.lowest_volt) == 0, -1.0, far)  # at first
        soc = display.follow(display.steps_of(followed, goal, far, tapers, empty, ended), old.soc)
        return recent, Shown(soc, awake_s, ends.lowest_volt, spot)

    def columns(self, circuit: Circuit, cells: Limiting, state: State) -> Outputs:
        recent, values, per_volt = use.Use(*state[0]), [], self.series * self.rated_ah
        for sign, limit_volt in zip((-1, 1), self.limits, strict=True):
            c_rate, safe, volt = self.power.limit(circuit, cells, sign, limit_volt)
            values += [self.rated_ah * c_rate, self.rated_ah * safe, per_volt * volt * c_rate]
        curves = self.remaining.curves(circuit)
        seconds, energy = self.remaining.until_empty(circuit, curves, recent, cells)
        shown = Shown(*state[1]).soc
        to_full = torch.where(
            shown < 100, self.remaining.until_full(circuit, curves, recent, cells), 0.0
        )
        values += [per_volt * energy, seconds, to_full, shown, self.rated_ah * circuit.c_rate]
        return dict(zip(COLUMNS, values, strict=True))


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
        soc, volt = followed.circuit.soc, followed.spot_volt
        ends = Ends(soc, 100 - soc, volt, volt)
        return {}, (followed.circuit, *self.limits.advance(followed, ends, state[1:]))

    def on_request(self, state: State) -> Outputs:
        circuit = Circuit(*state[0])
        return self.limits.columns(circuit, Limiting.alone(circuit.soc), state[1:])

    def figures(self, table: pd.DataFrame) -> dict[str, "Figure"]:
        return figures(table)


def figures(table: pd.DataFrame) -> dict[str, "Figure"]:
    from matplotlib.figure import Figure  # late, as `estimate` seldom plots

    steps_s = table[TIME].diff()
    hours = steps_s.clip(0, steps_s.median()).fillna(0).cumsum() / 3600
    runs = table.assign(hours=hours).groupby(np.arange(len(table)) * _PLOTTED_STEPS // len(table))
    least, most = (
        pick(runs[[*COLUMNS, "hours"]]) for pick in (lambda r: r.min(), lambda r: r.max())
    )
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    current = least["step_current_ampere"], most["step_current_ampere"]
    above.fill_between(least["hours"], *current, color="0.3", label="current, mean of each step")
    for sign, side in ((-1, "discharge"), (1, "charge")):
        for kind, colour in (("limit", "#1f5fbf"), ("safe", "#2e9e6b")):
            values = sign * least[f"{side}_{kind}_ampere"]
            above.plot(least["hours"], values, color=colour, lw=1, label=kind * (sign > 0))
    above.set_ylabel("current / A; a charge is positive")
    above.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    below.plot(least["hours"], least["energy_watt_hour"], color="#1f5fbf", lw=1)
    below.set(xlabel="time without gaps / h", ylabel="energy left / Wh")
    return {"The current limits and the energy. They are estimates, and no protection.": figure}
