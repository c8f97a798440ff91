"""The largest current that keeps every cell within its voltage limit for the next seconds."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight.cell import CellModel
from batlight.cell.model import cold_factor
from batlight_plugins.soc.circuit import BIAS, Circuit, CircuitFollower
from batlight_plugins.soc.curves import CURVE_SOCS, on_curve
from batlight_plugins.soc.limits.cells import Limiting

_HALVINGS = 4
_AHEAD_POINTS = 5.0
_LEAST_DROP = 1e-3  # in V at 1C
_DEVIATIONS = 1.9  # between a limit and its safe value
_LEAST_ERROR, _REST_ERROR_VOLT = 0.04, 0.002  # the first is a share of the drop
# Further errors, as shares of the drop: for each factor e beyond the currents that were seen, for
# each minute of the horizon, and at empty.
_UNSEEN_ERROR, _MINUTE_ERROR, _EMPTY_ERROR = 0.17, 0.05, 0.25
_LEAST_SEEN_C_RATE, _MAX_MINUTES, _EMPTY_POINTS = 0.1, 4.0, 10.0
_UNTRUSTED_SHARE = 0.5


class Evidence(NamedTuple):
    """What the log shows beside the circuit. Each field is (batch, length)."""

    apart_volt: Tensor  # of the cell that was measured nearest to the limit, from the mean cell
    c_rate: Tensor  # at that moment
    seen_c_rate: Tensor  # the resistance was learned at such currents
    unsure: Tensor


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

    def limit(
        self, circuit: Circuit, cells: Limiting, known: Evidence, sign: int, limit_volt: float
    ) -> Limit:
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

        # A cell may be measured nearer to the limit than the filter has yet learned.
        explained = (own.drop[..., 0] * (sign * known.c_rate).clamp(min=0)).clamp(min=0)
        room, apart = room[..., 1].clamp(min=1e-4), known.apart_volt - sign * explained
        measured = (sign * (limit_volt - rest[..., 1] - here[..., 0] - apart) / room).clamp(
            0.0, 1.0
        )
        c_rate = c_rate * torch.where(sign * apart > 0, measured, 1.0)

        # If the SOC is nearer to the end than it seems, the OCV moves faster over the horizon.
        socs = own.soc + sign * circuit.half_width[..., None] * torch.tensor([0.0, 1.0])
        moved = sign * c_rate[..., None] * points[..., 1:]
        moves = sign * (on_curve(self.ocv, socs + moved)[0] - on_curve(self.ocv, socs)[0])
        safe = c_rate * room / (room + (moves[..., 1] - moves[..., 0]).clamp(min=0))
        unseen = (
            c_rate.clamp(max=self.most_c_rate) / known.seen_c_rate.clamp(min=_LEAST_SEEN_C_RATE)
        ).clamp(min=1)
        errors = (
            self.follower.drop_error(circuit, sign),
            _REST_ERROR_VOLT / room,
            _UNSEEN_ERROR * unseen.log(),
            _EMPTY_ERROR * torch.exp(own.soc[..., 0].clamp(min=0) / -_EMPTY_POINTS),
        )
        least = _LEAST_ERROR**2 + (_MINUTE_ERROR * min(self.horizon_s / 60, _MAX_MINUTES)) ** 2
        safe = safe * torch.exp(-_DEVIATIONS * (torch.stack(errors).square().sum(0) + least).sqrt())
        c_rate, safe = c_rate.clamp(max=self.most_c_rate), safe.clamp(max=self.most_c_rate)
        safe = torch.where(known.unsure > 0, _UNTRUSTED_SHARE * safe, safe)
        return Limit(c_rate, safe, volt(c_rate[..., None], Limiting.alone(circuit.soc))[..., 1])
