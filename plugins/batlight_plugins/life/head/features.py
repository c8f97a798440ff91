"""What a history says about the remaining life, as a few numbers."""

import torch
from torch import Tensor

from batlight_plugins.life.sampler import AT_CHANGE, AT_CYCLE, AT_RECENT, AT_SOH

CAPACITY_WEIGHTS = (1.0,) * 15  # how much each feature counts; the first is the log of the age
CURVE_WEIGHTS = (3.0, 3.0, 1.0, 1.0)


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
