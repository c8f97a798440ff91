"""How the battery has been used lately: its load, and how it is charged."""

from typing import NamedTuple

import torch
from torch import Tensor

from batlight.ops import linear_recurrence
from batlight_plugins.soc.circuit import Followed, earlier

_LOAD_S = 900.0  # the time constant of the recent load
_PAUSE_S = 300.0  # after so long with no discharge, the next one has a load of its own
_CHARGE_S = 30.0  # a shorter charge is only braking
_FLOWS_C_RATE = 0.005
_TOP_VOLT = 0.02  # within this of the upper limit, the charger holds the voltage
_TAPERED = 0.3  # of the charge's current; a charge that stops under it has filled the cell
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
    last_charge: Tensor  # the current of the last charge, before the voltage was held
    taper: Tensor  # the current while the voltage is held; else 0
    last_end: Tensor  # the current at which the last full charge ended

    @property
    def load(self) -> Tensor:
        return torch.where(self.last_load > 0, self.last_load, _USUAL_LOAD)

    @property
    def charge(self) -> Tensor:
        return torch.where(self.last_charge > 0, self.last_charge, _USUAL_CHARGE)

    @property
    def end(self) -> Tensor:
        return torch.where(self.last_end > 0, self.last_end, _USUAL_END)


def follow(followed: Followed, room_volt: Tensor, old: Use) -> tuple[Use, Tensor]:
    """The use after each step, and whether a full charge has ended in it.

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

    charging_s = _lasting(c_rate > _FLOWS_C_RATE, times.awake_s, old.charging_s)
    charges, held = charging_s > _CHARGE_S, room_volt < _TOP_VOLT
    charge = _latest(charges & ~held & (followed.spot_c_rate > c_rate / 2), c_rate, old.last_charge)
    taper = torch.where(charges & held & (followed.spot_c_rate > _FLOWS_C_RATE), c_rate, 0.0)
    before = earlier(taper, old.taper)
    stopped = (before > 0) & (followed.spot_c_rate <= _FLOWS_C_RATE)
    ended = stopped & (before < _TAPERED * torch.where(charge > 0, charge, _USUAL_CHARGE))
    end = _latest(ended, before, old.last_end)
    return Use(
        idle_s, since_s, weight, total, square, load, scatter, charging_s, charge, taper, end
    ), ended


def _lasting(holds: Tensor, seconds: Tensor, before: Tensor) -> Tensor:
    return linear_recurrence(holds.float(), holds * seconds, before)


def _latest(holds: Tensor, values: Tensor, before: Tensor) -> Tensor:
    """The value of the last step in which it held."""
    return linear_recurrence((~holds).float(), torch.where(holds, values, 0.0), before)
