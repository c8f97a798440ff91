"""What all cells of a pack share in a step: the mean cell's place on its curves, and the gain."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from batlight.cell import CellModel
from batlight.cell.electrodes import electrodes
from batlight.ops import linear_recurrence
from batlight_plugins.pack import noise
from batlight_plugins.pack.differences import STATES, Shared, lever
from batlight_plugins.soc.circuit import BIAS, Circuit, Followed, earlier
from batlight_plugins.soc.curves import CURVE_SOCS, CURVE_START, on_curve
from batlight_plugins.soc.heads.bms.linear_filter import run_filter

_SLOPE_POINTS = 2.0  # the gain takes the slope over this reach, to each side
_COARSE = 4  # the voltage is looked up at every such point of the curves
_MEMORY_H = 10.0  # of the doubt, and of a cell's share of failed readings
_MAX_DOUBT = 25.0
_STRAY_VOLT, _STRAY_DEVIATIONS = 0.015, 3.0
# How much of a difference in SOC may be taken for another: a sum from the error of the OCV curve,
# in points, and from the doubt beyond its usual size.
_SKEWS, _SKEW_PER_POINT, _SKEW_PER_DOUBT, _USUAL_DOUBT = (0.25, 2.5), 0.19, 0.03, 10.0
_MIDDLE_SOCS = (30.0, 90.0)


class Sampled(NamedTuple):
    """The sample that ended each step. Each field is (batch, length, ...)."""

    volt: Tensor  # (cells,); 0 where a reading is impossible
    mean_volt: Tensor  # that the model got
    balancing: Tensor  # 1 or 0
    repeats: Tensor  # the number of steps that it ended


class Common(NamedTuple):
    """The shared state. Each field is (batch, length, ...), and starts at zero."""

    covariance: Tensor
    hours: Tensor  # awake
    days: Tensor  # since the first step
    balanced_h: Tensor
    failed: Tensor  # the number of impossible readings
    doubt: Tensor  # the recent mean of the half width of the mean cell's SOC
    doubted: Tensor  # the recent share of the time in which the model was not trusted
    skew: Tensor  # the false percent of capacity that a point of imbalance may cause
    soc: Tensor  # of the mean cell: the model's, or the voltage's if the model is not trusted
    volt: Tensor  # these three are those of the last sample
    c_rate: Tensor
    balancing: Tensor

    @classmethod
    def zeros(cls, batch_size: int) -> "Common":
        numbers = (torch.zeros(batch_size, 1) for _ in cls._fields[1:])
        return cls(torch.zeros(batch_size, 1, STATES, STATES), *numbers)


class MeanCell(nn.Module):
    """With `extremes`, the two cells stand for whichever are the lowest and the highest."""

    potentials: Tensor  # (2, CURVE_SOCS): of the cathode and of the anode
    prior: Tensor

    def __init__(self, cell: CellModel, period_s: float, extremes: bool) -> None:
        super().__init__()
        self.period_s, self.extremes = period_s, extremes
        knots = cell.soc_knots.double().numpy()
        potentials = electrodes(knots, cell.ocv(knots), CURVE_SOCS)
        self.register_buffer("potentials", torch.tensor(potentials).float())
        self.register_buffer("prior", noise.prior())
        middle = (knots[1:] > _MIDDLE_SOCS[0]) & (knots[1:] < _MIDDLE_SOCS[1])
        slope = np.ptp(cell.ocv(_MIDDLE_SOCS)) / np.ptp(_MIDDLE_SOCS)
        points = np.median(cell.rest_error.numpy()[..., middle]) / max(slope, 1e-4)
        self.skew = float(np.clip(_SKEW_PER_POINT * points, *_SKEWS))

    def share(self, followed: Followed, sample: Sampled, old: Common) -> tuple[Shared, Common]:
        circuit, levels, pairs = followed.circuit, noise.LEVELS, followed.circuit.states[..., :-2]
        soc = torch.where(circuit.doubted > 0, self._read_soc(circuit), circuit.soc)
        # Lost lithium has slid the anode along the cathode, and the cathode lags under load.
        lost = levels.lithium_share * (100 - circuit.sohs[..., 0]).clamp(min=0)
        slides, lag = torch.stack([1 - soc / 100, -soc / 100], -1), levels.surface_points * pairs
        places = torch.stack([soc + lag[..., -1], soc], -1) + lost[..., None] * slides
        low, at, high = (self._parts(places + n * _SLOPE_POINTS) for n in (-1, 0, 1))
        slopes = (high - low) / (2 * _SLOPE_POINTS)
        ocv, slope, one = at.sum(-1), slopes.sum(-1), torch.ones_like(soc)
        loads = [followed.spot_c_rate, followed.drop_volt, pairs[..., -1]]
        if self.extremes:  # the cell with the highest resistance is the lowest in a discharge only
            loads = [load.abs() for load in loads]
        curved = [slope, slope * lever(soc), (slopes * slides).sum(-1), 0 * one]
        count = (sample.volt > 0).float().sum(-1)
        observation = torch.stack([*curved, one, *loads], -1) * (count > 1)[..., None]

        doubt = circuit.half_width.clamp(max=_MAX_DOUBT)
        error, lost_track = _error(followed, old), circuit.doubted
        unsure = levels.noise_per_doubt * doubt * (1 + (levels.doubted_noise - 1) * lost_track)
        variance = sample.repeats * (error + unsure * slope.abs()).square()
        hours = (followed.times.awake_s + followed.times.asleep_s) / 3600
        balancing = torch.maximum(sample.balancing, earlier(sample.balancing, old.balancing))
        system = noise.system_of(observation, variance, hours / 24, hours * balancing)
        before = torch.where(old.covariance[..., :1, :1] == 0, self.prior, old.covariance)
        covariance = run_filter(system, torch.zeros_like(before[..., 0]), before)[1]
        gain = (covariance * observation[..., None, :]).sum(-1) / variance[..., None]

        read_h, mean_volt = one * (self.period_s / 3600), (count > 0) * sample.mean_volt
        failed = (sample.volt.shape[-1] - count) / sample.repeats
        known = (gain * observation).sum(-1).clamp(0.0, 0.999)
        deviation = (error.square() + variance * known / (1 - known)).sqrt()
        added = read_h, hours / 24, hours * balancing, failed
        totals = [total + more.cumsum(1) for total, more in zip(old[1:5], added, strict=True)]
        rate = read_h / totals[0].clamp(1e-6, _MEMORY_H)
        doubt = linear_recurrence(1 - rate, rate * doubt, old.doubt)
        doubted = linear_recurrence(1 - rate, rate * lost_track, old.doubted)
        skew = self.skew + _SKEW_PER_DOUBT * (doubt - _USUAL_DOUBT).clamp(min=0)
        shared = Shared(
            volt=sample.volt,
            observation=observation,
            gain=gain,
            days=hours / 24,
            lever=lever(soc),
            places=places,
            slides=slides,
            ocv=ocv,
            beside=mean_volt - ocv,
            slope=slope,
            limit=_STRAY_VOLT + _STRAY_DEVIATIONS * deviation,
            moved=mean_volt - earlier(mean_volt, old.volt),
            rate=rate,
        )
        last = mean_volt, followed.spot_c_rate, sample.balancing
        return shared, Common._make([covariance, *totals, doubt, doubted, skew, soc, *last])

    def _parts(self, places: Tensor) -> Tensor:
        """What each electrode adds to the OCV."""
        cathode, anode = (on_curve(self.potentials[k], places[..., k])[0] for k in (0, 1))
        return torch.stack([cathode, -anode], -1)

    def _read_soc(self, circuit: Circuit) -> Tensor:
        """The SOC that the voltage shows."""
        ocv = self.potentials[0] - self.potentials[1]
        volt, coarse = on_curve(ocv, circuit.soc)[0] + circuit.mean[..., BIAS], ocv[::_COARSE]
        passed = (volt[..., None] - coarse[:-1]) / coarse.diff().clamp(min=1e-4)
        return CURVE_START + _COARSE * passed.clamp(0, 1).sum(-1)


def _error(followed: Followed, old: Common) -> Tensor:
    """Of a reading. The cells and the current are not sampled together, so a change counts less."""
    circuit, levels, c_rate = followed.circuit, noise.LEVELS, followed.spot_c_rate
    load = (c_rate.abs() + circuit.states[..., 0].abs()) / 2
    change = (c_rate - earlier(c_rate, old.c_rate)).abs() + (c_rate - circuit.c_rate).abs()
    return levels.rest_noise + levels.load_noise * load + levels.change_noise * change
