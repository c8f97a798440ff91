"""The largest current that keeps every cell within its voltage limit for the next seconds."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight.cell import CellModel
from batlight.cell.model import cold_factor
from batlight_plugins.soc.circuit import BIAS, Circuit, CircuitFollower
from batlight_plugins.soc.curves import CURVE_SOCS, on_curve
from batlight_plugins.soc.limits.cells import Limiting

_HALVINGS = 5
_AHEAD_POINTS = 5.0
_LEAST_DROP = 1e-3  # in V at 1C
_DEVIATIONS = 1.9  # between a limit and its safe value
_LEAST_ERROR, _REST_ERROR_VOLT = 0.04, 0.002  # the first is a share of the drop
_UNTRUSTED_SHARE = 0.5


class Limit(NamedTuple):
    c_rate: Tensor  # positive
    safe_c_rate: Tensor
    mean_volt: Tensor  # of the mean cell, at the end of the horizon


class Power(nn.Module):
    ocv: Tensor

    def __init__(self, follower: CircuitFollower, horizon_s: float, most_c_rate: float) -> None:
        super().__init__()
        self.follower, self.horizon_s, self.most_c_rate = follower, horizon_s, most_c_rate
        ocv = torch.tensor(follower.cell.ocv(CURVE_SOCS)).float()
        self.register_buffer("ocv", ocv.cummax(0).values)

    def limit(self, circuit: Circuit, cells: Limiting, sign: int, limit_volt: float) -> Limit:
        """`sign` is 1 for a charge, and -1 for a discharge."""
        cell: CellModel = self.follower.cell
        coefficients = cell.coefficients(circuit.soc, circuit.celsius)
        ohms = coefficients[..., 1:-1].clamp(min=0) * self.follower.factors(circuit, sign)
        cold = cold_factor(circuit.celsius, cell.per_kelvin)[..., None]
        rest = coefficients[..., 0] + coefficients[..., -1] * circuit.states[..., -2]
        rest = rest + circuit.mean[..., BIAS] - on_curve(self.ocv, circuit.soc)[0]
        # After a heavier load, the voltage is worst at once. So both moments are tried.
        moments = torch.tensor([0.0, self.horizon_s])
        left = torch.exp(-moments[:, None] / torch.tensor(cell.time_constants_s))
        pairs = ohms[..., None, 2:]
        rest = rest[..., None] + (pairs * circuit.states[..., None, :-2] * left).sum(-1)
        linear = cold * (ohms[..., 1:2] + (pairs * (1 - left)).sum(-1))
        bent, points = (
            ohms[..., :1] / cell.bend,
            moments / (0.36 * circuit.sohs[..., :1].clamp(min=1)),
        )

        # Straight lines are enough to choose the limiting cell.
        soc = circuit.soc[..., None]
        here, ahead = (on_curve(self.ocv, soc + n * sign * _AHEAD_POINTS)[0] for n in (0, 1))
        room, slope = sign * (limit_volt - rest[..., 1:] - here), (ahead - here) / _AHEAD_POINTS
        drop = linear[..., 1:] + cold * ohms[..., :1] + _LEAST_DROP
        scores = (room + slope * soc - slope * cells.soc) / (drop + cells.drop).abs()
        own = Limiting._make(field[..., None] for field in cells.least(scores))

        def volt(c_rate: Tensor, of: Limiting) -> Tensor:
            ocv = on_curve(self.ocv, of.soc + sign * c_rate * points / of.size)[0]
            drop = bent * torch.asinh(cell.bend * cold * c_rate) + (linear + of.drop) * c_rate
            return rest + ocv + sign * drop

        low = torch.zeros_like(rest)
        at_low = room = sign * (limit_volt - volt(low, own))
        high = room.clamp(min=0) / (linear + own.drop).clamp(min=_LEAST_DROP)
        at_high = sign * (limit_volt - volt(high, own))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            within = (at_middle := sign * (limit_volt - volt(middle, own))) > 0
            low, at_low = torch.where(within, middle, low), torch.where(within, at_middle, at_low)
            high, at_high = (
                torch.where(within, high, middle),
                torch.where(within, at_high, at_middle),
            )
        share = (at_low / (at_low - at_high).clamp(min=1e-9)).clamp(0, 1)
        c_rate = low.lerp(high, share).amin(-1)

        error = self.follower.drop_error(circuit, sign).square() + _LEAST_ERROR**2
        error = error + (_REST_ERROR_VOLT / room[..., 1].clamp(min=1e-4)).square()
        safe = c_rate * torch.exp(-_DEVIATIONS * error.sqrt())
        c_rate, safe = c_rate.clamp(max=self.most_c_rate), safe.clamp(max=self.most_c_rate)
        safe = torch.where(circuit.doubted > 0, _UNTRUSTED_SHARE * safe, safe)
        return Limit(c_rate, safe, volt(c_rate[..., None], Limiting.alone(circuit.soc))[..., 1])
