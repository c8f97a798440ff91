"""What a history says about the remaining life, as a few numbers."""

import torch
from torch import Tensor

from batlight_plugins.life.sampler import AT_CHANGE, AT_CYCLE, AT_RECENT, AT_SOH

CAPACITY_WEIGHTS = (1.0,) * 15  # how much each feature counts; the first is the log of the age
CURVE_WEIGHTS = (3.0, 3.0, 1.0, 1.0)
EXTENT_WEIGHTS = (1.0, 1.0, 1.0)
LEVEL_FEATURES = (0, 8, 9, -2)  # the age, the last and the first SOH, and the share that is known

_SHORT_SHARE = 0.03  # of the age; the slope of a shorter history is mostly noise
_MAX_FADE_POINTS = 30.0  # over the whole age, for the line back to the first cycle
_BEND_POINTS = 1e-3  # more than the rounding of a straight line


def _span(inputs: Tensor) -> Tensor:
    cycles, parts = inputs[..., AT_CYCLE], inputs.shape[1]
    return (cycles[:, -1] - cycles[:, 0]) * parts / (parts - 1)


def first_cycle(inputs: Tensor) -> Tensor:
    return inputs[:, -1, AT_CYCLE] - _span(inputs)


def _known_share(inputs: Tensor) -> Tensor:
    return (_span(inputs) / inputs[:, -1, AT_CYCLE].clamp(min=1)).clamp(1e-4, 1.0)


def from_first_cycle(inputs: Tensor) -> Tensor:
    """The inputs with the SOH over the whole age. A line stands for the cycles before the first."""
    soh, share, parts = inputs[..., AT_SOH], _known_share(inputs)[:, None], inputs.shape[1]
    steps = torch.arange(parts, dtype=inputs.dtype, device=inputs.device)
    places = parts - 0.5 - (parts - 0.5 - steps) / share  # of the new parts, among the known ones
    weights = (1 - (places.clamp(min=0)[..., None] - steps).abs()).clamp(min=0)
    slope = (soh[:, :2] - soh[:, 2:4]).mean(1, keepdim=True) / 2  # per part, backwards
    fade = (slope * parts / (share + _SHORT_SHARE)).clamp(0.0, _MAX_FADE_POINTS)
    whole = (weights * soh[:, None]).sum(2) - fade * places.clamp(max=0) * share / parts
    return torch.cat([inputs[..., :AT_SOH], whole[..., None], inputs[..., AT_SOH + 1 :]], 2)


def extent_features(inputs: Tensor) -> Tensor:
    """The share of the age that is known, and the number of bends, which few rows lack."""
    soh = inputs[..., AT_SOH]
    slopes = soh[:, 1:] - soh[:, :-1]
    bends = ((slopes[:, 1:] - slopes[:, :-1]).abs() / _BEND_POINTS - 0.5).clamp(0, 1).sum(1)
    share = _known_share(inputs)
    return torch.stack([(share + 0.01).log(), share, (1 + bends).log()], 1)


def capacity_features(inputs: Tensor, end_of_life_percent: float) -> Tensor:
    """The age, the margin that is left, the rates of fade, and how those have changed."""
    soh, recent, quarter = inputs[..., AT_SOH], inputs[..., AT_RECENT], inputs.shape[1] // 4
    last, before = recent[:, -quarter:].mean(1), recent[:, -2 * quarter : -quarter].mean(1)
    now = last + (last - before) / 2
    age = inputs[:, -1, AT_CYCLE].clamp(min=1).log()
    margin, peak = (now - end_of_life_percent).clamp(min=0.05).log(), soh.amax(1)
    eighths, quarters = (soh.unflatten(1, (count, -1)).mean(2) for count in (8, 4))

    def fade(first: int, last: int) -> Tensor:
        """The fade between two eighths. Unless it is slow, this is the log of its rate."""
        return torch.asinh((eighths[:, first] - eighths[:, last]) * 8 / (last - first))

    latest, late, middle, early = fade(6, 7), fade(4, 7), fade(2, 4), fade(0, 2)
    straight = margin + age - torch.nn.functional.softplus(latest)  # the life on a straight line
    rates = [late - age, early - age, latest - late, late - middle, middle - early]
    levels = [now, soh[:, 0], torch.asinh(2 * (peak - now)), torch.asinh(10 * (peak - soh[:, 0]))]
    by_quarter = torch.asinh(20 * (quarters[:, :-1] - quarters[:, 1:])) - age[:, None]
    return torch.cat([torch.stack([age, margin, straight, *rates, *levels], 1), by_quarter], 1)


def has_curves(inputs: Tensor) -> Tensor:
    return inputs[..., AT_CHANGE].abs().amax(1) > 0


def curve_features(inputs: Tensor) -> Tensor:
    """The variance, the extreme, the skewness and the kurtosis of the change."""
    change = inputs[..., AT_CHANGE]
    centred = change - change.mean(1, keepdim=True)
    variance = centred.square().mean(1) + 1e-8
    scaled = centred * variance.rsqrt()[:, None]
    skewness = (scaled * scaled.square()).mean(1)
    kurtosis = scaled.square().square().mean(1).clamp(min=1).log()
    return torch.stack([variance.log(), (change.abs().amax(1) + 1e-4).log(), skewness, kurtosis], 1)
