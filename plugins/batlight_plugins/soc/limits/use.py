"""How the battery has been used lately: its load, and how it is charged."""

from typing import NamedTuple

import torch
from torch import Tensor

from batlight.ops import linear_recurrence
from batlight_plugins.soc.circuit import Followed, earlier

_LOAD_S = 900.0  # the time constant of the recent load
_PAUSE_S = 300.0  # after so long with no discharge, the next one has a load of its own
_CHARGE_S, _LONG_CHARGE_S = 30.0, 180.0  # a shorter one is only braking, or is not remembered
_FLOWS_C_RATE, _LEAST_C_RATE = 0.005, 1e-4
_TOP_VOLT = 0.02  # within this of the upper limit, the charger holds the voltage
_SEEN_POINTS = 1000.0  # the charge over which the size of the currents is remembered
# Until the log shows them.
_USUAL_LOAD, _USUAL_CHARGE, _USUAL_END = 0.2, 0.5, 0.02


class Use(NamedTuple):
    """Each field is (batch, length), and starts at zero. Currents are positive C-rates."""

    idle_s: Tensor  # since the last discharging step
    since_s: Tensor  # the start of the present discharge
    weight: Tensor  # these three are fading sums over the present discharge
    total: Tensor
    square: Tensor
    last_load: Tensor  # the mean, and the samples' deviation from it, at the last discharging step
    scatter: Tensor
    charging_s: Tensor
    this_charge: Tensor  # the current of the present charge, before the voltage was held
    last_charge: Tensor  # the same of the last long one
    taper: Tensor  # the current while the voltage is held; else 0
    last_end: Tensor  # the current at which the last full charge ended
    seen_square: Tensor  # fading sums of the second and the fourth power of all currents
    seen_fourth: Tensor

    @property
    def seen(self) -> Tensor:
        """The size of the currents from which the resistance was learned."""
        return (self.seen_fourth / (self.seen_square + 1e-3)).sqrt()

    @property
    def load(self) -> Tensor:
        trickle = self.total / self.weight.clamp(min=1)
        first = torch.where(trickle > _LEAST_C_RATE, trickle, _USUAL_LOAD)
        return torch.where(self.last_load > 0, self.last_load, first)

    @property
    def charge(self) -> Tensor:
        last = torch.where(self.last_charge > 0, self.last_charge, _USUAL_CHARGE)
        return torch.where(self.charging_s > _CHARGE_S, self.this_charge, last)

    @property
    def end(self) -> Tensor:
        return torch.where(self.last_end > 0, self.last_end, _USUAL_END)


def follow(followed: Followed, room_volt: Tensor, old: Use) -> tuple[Use, Tensor]:
    """The use after each step, and whether a long charge has just ended at the upper limit.

    `room_volt` is how far the highest cell is under the upper limit.
    """
    c_rate, times = followed.circuit.c_rate, followed.times
    seconds, discharges = times.awake_s + times.asleep_s, c_rate < -_FLOWS_C_RATE
    first = earlier(torch.ones_like(c_rate), old.weight) == 0
    idle_s = _lasting(~discharges, seconds + 2 * _PAUSE_S * first, old.idle_s)
    anew = earlier(idle_s, old.idle_s) + times.asleep_s > _PAUSE_S
    since_s = _lasting(~anew, times.awake_s, old.since_s)
    # The step in which a discharge begins has only a part of its load.
    kept = torch.where(since_s <= times.awake_s, 0.0, torch.exp(-times.awake_s / _LOAD_S))
    weight, total, square = (
        linear_recurrence(kept, values, before)
        for values, before in zip(
            (1 + 0 * c_rate, -c_rate, c_rate**2 + (followed.spot_c_rate - c_rate) ** 2),
            old[2:5],
            strict=True,
        )
    )
    mean = total / weight
    known = discharges & (mean > _FLOWS_C_RATE)
    load = _latest(known, mean, old.last_load)
    scatter = _latest(known, (square / weight - mean**2).clamp(min=1e-6).sqrt(), old.scatter)

    spot = followed.spot_c_rate
    charging_s = _lasting(c_rate > _FLOWS_C_RATE, times.awake_s, old.charging_s)
    held, long = room_volt < _TOP_VOLT, charging_s > _LONG_CHARGE_S
    steady = (charging_s > 0) & ((~held & (spot > c_rate / 2)) | (charging_s <= _CHARGE_S))
    this = _latest(steady, c_rate, old.this_charge)
    last = _latest(long, this, old.last_charge)
    taper = torch.where((charging_s > _CHARGE_S) & held & (spot > _FLOWS_C_RATE), c_rate, 0.0)
    before, was_long = (
        earlier(taper, old.taper),
        earlier(charging_s, old.charging_s) > _LONG_CHARGE_S,
    )
    ended = (before > 0) & was_long & (spot <= _FLOWS_C_RATE)
    end = _latest(ended, before, old.last_end)

    kept = torch.exp(times.counted.abs() / -_SEEN_POINTS)
    seen = [
        linear_recurrence(kept, v, b)
        for v, b in zip((spot**2, spot**2 * spot**2), old[-2:], strict=True)
    ]
    discharge = idle_s, since_s, weight, total, square, load, scatter
    return Use._make([*discharge, charging_s, this, last, taper, end, *seen]), ended


def _lasting(holds: Tensor, seconds: Tensor, before: Tensor) -> Tensor:
    return linear_recurrence(holds.float(), holds * seconds, before)


def _latest(holds: Tensor, values: Tensor, before: Tensor) -> Tensor:
    """The value of the last step in which it held."""
    return linear_recurrence((~holds).float(), torch.where(holds, values, 0.0), before)
