"""All that is known of a pack, and the charge that it can use."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from batlight.nn import State
from batlight.ops import linear_recurrence
from batlight_plugins.pack.differences import LOSS, SOC, Differences, lever
from batlight_plugins.pack.mean_cell import Common
from batlight_plugins.soc.circuit import Circuit

NORMAL_90 = 1.645
SOC_PER_DOUBT = 0.04  # the least error of a difference in SOC, as a share of `Common.doubt`
BALANCED_SOC = 85.0  # a cell's balance is its difference at this SOC
FIRST_DAYS, PAST_DAYS = 20.0, 180.0

_LOSSES = (-20.0, 100.0)  # no cell of a pack holds much more than the others
_SPREAD_SHARE = 0.3  # of the spread times the skew: an error of the limiting cells


class Past(NamedTuple):
    balance: Tensor  # each cell's mean in the FIRST_DAYS; later it follows within PAST_DAYS


class Known(NamedTuple):
    """The whole state."""

    circuit: Circuit
    common: Common
    each: Differences
    past: Past

    @classmethod
    def of(cls, state: State, index: Any = ...) -> "Known":
        circuit, common, each, past = ([field[index] for field in part] for part in state[:4])
        return cls(Circuit(*circuit), Common(*common), Differences(*each), Past(*past))

    def socs_and_sizes(self) -> tuple[Tensor, Tensor]:
        """Each cell's SOC, and its capacity as a share of the mean cell's."""
        socs = self.circuit.soc[..., None] + _apart(self.each, self.common.soc[..., None])
        return socs, 100 / (100 + self.each.mean[..., LOSS, :].clamp(*_LOSSES))

    def balance(self) -> Tensor:
        return _apart(self.each, BALANCED_SOC)

    def variance_at(self, soc: Any) -> Tensor:
        """The filter's, of a cell's difference in SOC."""
        covariance, arm = self.common.covariance, lever(soc)
        cross = 2 * covariance[..., SOC, LOSS] + arm * covariance[..., LOSS, LOSS]
        return (covariance[..., SOC, SOC] + arm * cross).abs()


class Usable(NamedTuple):
    soc: Tensor
    half_width: Tensor
    extras: list[Tensor]  # as `PackExtension.extras` names them
    socs: Tensor  # of each cell
    held: Tensor  # the least charge that a cell holds, and that one lacks, in points
    room: Tensor


def _apart(each: Differences, soc: Any) -> Tensor:
    return each.mean[..., SOC, :] + lever(soc) * each.mean[..., LOSS, :]


def remembered(days: Tensor, common: Common, each: Differences, old: Past) -> Past:
    """After steps of so many `days`."""
    memory = torch.where(common.days < FIRST_DAYS, common.days.clamp(min=1e-6), PAST_DAYS)
    kept = (1 - days / memory).clamp(min=0)[..., None]
    return Past(linear_recurrence(kept, (1 - kept) * _apart(each, BALANCED_SOC), old.balance))


def usable(known: Known, numbers: Tensor) -> Usable:
    """The pack can give the least charge that any cell holds, and take the least that any lacks."""
    circuit, (socs, sizes) = known.circuit, known.socs_and_sizes()
    held, room = socs * sizes, (100 - socs) * sizes
    least_held, least_room = held.amin(-1, True), room.amin(-1, True)
    lowest = torch.where(held == least_held, numbers, 0.0).amax(-1)
    highest = torch.where(room == least_room, numbers, 0.0).amax(-1)
    size, spread = (least_held + least_room)[..., 0].clamp(min=1), socs.amax(-1) - socs.amin(-1)
    common = known.common
    unsure = common.skew.clamp(max=1.5) * spread + known.each.jumped.amax(-1)
    least = SOC_PER_DOUBT * common.doubt + _SPREAD_SHARE * unsure
    at_empty, at_full = (known.variance_at(end) + least.square() for end in (0, 100))
    unknown = NORMAL_90 * (at_empty + at_full).sqrt()
    largest = torch.maximum((size + unknown).clamp(max=100), size)  # a difference never adds to it
    sohs = circuit.sohs * torch.stack([size, size - unknown, largest], -1).clamp(min=0) / 100
    share = (least_held[..., 0] / size).clamp(0, 1)
    variance = (1 - share).square() * at_empty + share.square() * at_full
    half_width = (circuit.half_width.square() + NORMAL_90**2 * variance).sqrt()
    extras = [*sohs.unbind(-1), spread, lowest, highest]
    return Usable(100 * share, half_width, extras, socs, least_held[..., 0], least_room[..., 0])
