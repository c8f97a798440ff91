"""The charge, the energy and the time until a steady load takes a cell to its voltage limit."""

import torch
from torch import Tensor, nn

from batlight.cell.model import cold_factor
from batlight_plugins.soc.circuit import BIAS, Circuit, CircuitFollower
from batlight_plugins.soc.limits.cells import Limiting
from batlight_plugins.soc.limits.use import Use

_BEYOND_POINTS = 15.0  # the curves go on so far past the cell model's
_BIAS_POINTS = 10.0  # the voltage's present error fades over so much SOC
_PEAK_DEVIATIONS = 2.0  # the limit is reached in a peak of the load
_VOLT_PER_POINT = 0.015  # about the slope near the limits; it only chooses the limiting cell
_TAPER_S = (120.0, 3600.0)  # the range of the time constant with which the current then falls
_MIDDLE_SOC = 40.0


class Remaining(nn.Module):
    """Every curve is over the SOCs `socs`."""

    socs: Tensor
    tables: Tensor  # for each temperature knot: the OCV, M, K, the fast and the slow resistance

    def __init__(self, follower: CircuitFollower, limits: tuple[float, float]) -> None:
        super().__init__()
        self.follower, self.limits, cell = follower, limits, follower.cell
        knots = cell.soc_knots
        socs = torch.cat([knots[:1] - _BEYOND_POINTS, knots, knots[-1:] + _BEYOND_POINTS])
        grid = cell.coefficients(*torch.meshgrid(socs, cell.celsius_knots, indexing="xy"))
        parts = (
            grid[..., 0],
            grid[..., -1],
            grid[..., 1],
            grid[..., 2:4].sum(-1),
            grid[..., 4:-1].sum(-1),
        )
        self.register_buffer("socs", socs)
        self.register_buffer("tables", torch.cat(parts, -1))

    def curves(self, circuit: Circuit) -> Tensor:
        """The `tables` at the present temperature."""
        return self.follower.cell.temperature_weights(circuit.celsius) @ self.tables

    def _volts(
        self, circuit: Circuit, curves: Tensor, sign: int, *loads: tuple[Tensor, Tensor]
    ) -> list[Tensor]:
        """The mean cell's voltage under each load: its steady C-rate, and its present one."""
        cell, factors = self.follower.cell, self.follower.factors(circuit, sign)[..., None]
        cold = cold_factor(circuit.celsius, cell.per_kelvin)
        ocv, hysteresis, bent, fast, slow = curves.split(len(self.socs), -1)
        near = (1 - (self.socs - circuit.soc[..., None]).abs() / (2 * _BIAS_POINTS)).clamp(min=0)
        rest = ocv + sign * hysteresis + near * circuit.mean[..., BIAS, None]
        volts = []
        for steady, peak in ((cold * steady, cold * peak) for steady, peak in loads):
            bend = torch.asinh(cell.bend * peak) / cell.bend
            drop = bent * (factors[..., 0, :] * bend[..., None])
            drop = drop + fast * (factors[..., 1, :] * peak[..., None])
            volts.append(rest + sign * (drop + slow * (factors[..., -1, :] * steady[..., None])))
        return volts

    def _reach(self, volts: Tensor, soc: Tensor, sign: int) -> Tensor:
        """The points of SOC from `soc` to where the voltage passes its limit."""
        over, ahead = sign * (volts - self.limits[sign > 0]), sign * (self.socs - soc[..., None])
        near, far = (slice(None, -1), slice(1, None))[::sign]
        back = (over[..., far] / (over[..., far] - over[..., near]).clamp(min=1e-6)).clamp(max=1)
        crossing = ahead[..., far] - back * self.socs.diff()
        passes = (over[..., far] > 0) & (ahead[..., far] > 0)
        end = 100 - soc if sign > 0 else soc  # an estimate cannot pass it
        return torch.minimum(torch.where(passes, crossing, 100.0).amin(-1), end).clamp(min=0)

    def unreachable(self, circuit: Circuit, use: Use, soc: Tensor) -> Tensor:
        """The SOC at which the recent load takes a cell from `soc` to the lower limit."""
        (volts,) = self._volts(circuit, self.curves(circuit), -1, (use.load, _peak(use)))
        return soc - self._reach(volts, soc, -1)

    def until_empty(
        self, circuit: Circuit, curves: Tensor, use: Use, cells: Limiting
    ) -> tuple[Tensor, Tensor]:
        """The seconds, and the mean cell's volts times the share of its rated charge."""
        peak, soh = _peak(use), circuit.sohs[..., 0] / 100
        own = cells.least(cells.soc * cells.size - cells.drop * (peak / _VOLT_PER_POINT)[..., None])
        at_peaks, volts = self._volts(circuit, curves, -1, (use.load, peak), (use.load, use.load))
        points = own.size * self._reach(at_peaks - (own.drop * peak)[..., None], own.soc, -1)
        last, first = (circuit.soc - points)[..., None], circuit.soc[..., None]
        passed = torch.minimum(torch.maximum(self.socs, last), first)
        along = ((passed[..., 1:] + passed[..., :-1]) / 2 - self.socs[:-1]) / self.socs.diff()
        widths = passed[..., 1:] - passed[..., :-1]
        energy = (widths * volts[..., :-1].lerp(volts[..., 1:], along)).sum(-1)
        return 36 * soh * points / use.load, soh * energy / 100

    def until_full(self, circuit: Circuit, curves: Tensor, use: Use, cells: Limiting) -> Tensor:
        """The seconds at the last charge's current, and then at a held voltage."""
        c_rate, end = use.charge, torch.minimum(use.end, use.charge / 2)
        room = (100 - cells.soc) * cells.size
        own = cells.least(room - cells.drop * (c_rate / _VOLT_PER_POINT)[..., None])
        volts, at_end = self._volts(circuit, curves, 1, (c_rate, c_rate), (end, end))
        start, per_point = own.soc.clamp(max=_MIDDLE_SOC), 0.36 * circuit.sohs[..., 0] * own.size
        held = start + self._reach(volts + (own.drop * c_rate)[..., None], start, 1)
        full = start + self._reach(at_end, start, 1)
        taper_s = (per_point * (full - held) / (c_rate - end)).clamp(*_TAPER_S)
        # A charge that begins above the SOC `held` has a lower current from its start.
        first = torch.minimum(c_rate, end + per_point * (full - own.soc).clamp(min=0) / taper_s)
        first = torch.where(use.taper > 0, use.taper, first)
        steady_s = torch.where(
            use.taper > 0, 0.0, per_point * (held - own.soc).clamp(min=0) / c_rate
        )
        return steady_s + taper_s * (first / end).clamp(min=1).log()


def _peak(use: Use) -> Tensor:
    return use.load + _PEAK_DEVIATIONS * use.scatter
