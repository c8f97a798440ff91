"""Choose the filter's noise levels on the training logs of some cell types."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from cell_types import SOC, cell_type
from solar import SOH, solar_log
from torch import Tensor

from batlight.cell.smooth import SOC_KNOTS
from batlight.data import Sample
from batlight.io import CURRENT, TIME
from batlight_plugins.soc.heads.adaptive import learner
from batlight_plugins.soc.heads.adaptive.head import DATA_SHEET, AdaptiveHead, Memory, Watched
from batlight_plugins.soc.heads.adaptive.learner import Levels
from batlight_plugins.soc.heads.adaptive.network import any_cell_network
from batlight_plugins.soc.suites import cases
from models import expected, smooth_cell

_LOG_S = 10 * 3600  # of each log
_SPAN_H = 50.0  # a type with fewer hours of logs counts less
_USUAL_POINTS = {"logged": 2.0, "woken": 3.0, "offset": 3.0, "aged": 1.5, "solar": 5.0}  # scales
_SOLAR_DAYS = 5  # no real LFP log is long, so a simulated one stands in
_USUAL_SOH_POINTS, _INTERVAL_WEIGHT = 8.0, 4.0
_STEPS = 1.0, 0.7, 0.5, 0.3  # of each sweep over the levels, in their logarithms
_PULL = 0.01  # towards the defaults, as there are few types
_MISSED = {"nmc": 0.08, "lfp": 0.03}  # the share that the intervals may miss, on these types
_KEPT = "offset", "gain", "rest_noise"  # these are for the field, which a laboratory does not show
# A plain EKF has none of the states that learn. These levels remain, and start at these values.
_PLAIN = {"count_per_hour": 1.0, "count_per_cycle": 2.0, "rest_noise": 0.1, "load_noise": 1.0}
_PLAIN |= {"cold_noise": 1.0, "first_load": 0.3, "first_share": 0.5, "usual_innovation": 1.0}


class Runs(NamedTuple):
    """Those of one type in one case, as a batch."""

    head: AdaptiveHead
    watched: Watched
    soc_percent: Tensor  # NaN after a run's end
    soh_percent: Tensor
    case: str
    weight: float


def _changed(name: str, case: str) -> Iterator[tuple]:
    """Each run with its SOH. The logs take turns at the offset's sign and at two ages."""
    if case == "solar":
        cell = smooth_cell(name).cell.cell_model(1.0, 0 * SOC_KNOTS)
        yield solar_log(cell, _SOLAR_DAYS, np.random.default_rng(1)), 100 * SOH
        return
    for number, whole in enumerate(cell_type(name).train):
        log, turn = whole[whole[TIME] < whole[TIME].min() + _LOG_S], number % 2
        if case == "aged":
            yield log.assign(**{CURRENT: (0.8, 0.9)[turn] * log[CURRENT]}), (80.0, 90.0)[turn]
        else:
            runs = cases.CASES[case](whole if case == "woken" else log, 1.0)
            yield from ((run, 100.0) for run in runs[turn::2] or runs)


def _runs(chemistry: str, types: Sequence[str], source: str) -> Iterator[Runs]:
    for name, case in itertools.product(types, _USUAL_POINTS):
        own = cell_type(name)
        suits = chemistry == "lfp" if case == "solar" else own.train
        if not suits or (own.slow is None and source != DATA_SHEET):
            continue
        network = any_cell_network(chemistry, expected(name, types, source), Levels())
        head, sampler = network.head, network.spec.sampler
        (logs, sohs), rows = zip(*_changed(name, case), strict=True), []
        for log in logs:
            steps = sampler.resample(raw := sampler.raw_samples(log), network.input_ranges)
            labels = sampler.step_labels(raw, log[SOC].to_numpy(), steps).clip(0, 100)
            rows.append(np.column_stack([steps.means, steps.conditions, labels]))
        length = max(map(len, rows))
        data = np.stack([np.pad(own, ((0, length - len(own)), (0, 0)), "edge") for own in rows])
        batch = sampler.batch([Sample({}, own[:, :-1]) for own in data])
        watched = head.watch(batch, Memory(*head.initial_state(len(data))))
        ended = np.arange(length) >= np.c_[list(map(len, rows))]
        labels = torch.tensor(np.where(ended, np.nan, data[..., -1])).float()
        hours = sum(np.ptp(log[TIME]) for log in own.train) / 3600
        hours = _SPAN_H if case == "solar" else hours
        yield Runs(head, watched, labels, torch.tensor(sohs), case, min(hours / _SPAN_H, 1) ** 0.5)


def _loss(runs: Runs, levels: Levels, interval_weight: float) -> float:
    start = Memory(*runs.head.initial_state(len(runs.soh_percent)))
    belief = runs.head.filtered(levels, runs.watched, start)[0]
    soc, half_width = learner.soc_of(levels, belief)
    errors = (soc.nan_to_num(1e3).clamp(0, 100) - runs.soc_percent).abs()
    # The pinball loss: it is least if the half-width misses the wanted share of the errors.
    interval = (errors / half_width).clamp(min=1).log() + _MISSED[
        runs.head.chemistry
    ] * half_width.log()
    losses = (errors / _USUAL_POINTS[runs.case] + interval_weight * interval).nanmean(1)
    if runs.case == "aged":
        last = errors.isfinite().sum(1, keepdim=True) - 1
        soh = learner.soh_of(levels, belief, 200)[0].gather(1, last)[:, 0]
        losses += (soh - runs.soh_percent).abs() / _USUAL_SOH_POINTS
    return losses.nan_to_num(100).mean().item()


@torch.inference_mode()
def tune(chemistry: str, types: Sequence[str], source: str, plain: bool) -> Levels:
    """Each type is estimated with the chemistry of the others. One level moves at a time."""
    runs = list(_runs(chemistry, types, source))
    weights, defaults = [run.weight for run in runs], np.array(Levels())
    free = [name not in _KEPT for name in Levels._fields]
    if plain:
        free = [name in _PLAIN for name in Levels._fields]
        defaults = np.array([_PLAIN.get(name, 1e-5) for name in Levels._fields])

    def cost(logs: np.ndarray) -> float:
        levels = Levels(*torch.tensor(defaults * np.exp(logs)).float())
        losses = [_loss(run, levels, 0 if plain else _INTERVAL_WEIGHT) for run in runs]
        return np.average(losses, weights=weights) + _PULL * np.square(logs).sum()

    logs, moves = np.zeros_like(defaults), np.eye(len(defaults))[free]
    least = cost(logs)
    for step, move in itertools.product(_STEPS, moves):
        for _ in range(2):
            if (tried := cost(logs + step * move)) < least:
                logs, least = logs + step * move, tried
                break
            move *= -1  # in place: the next sweep begins with the direction that helped
    return Levels(*(float(f"{value:.3g}") for value in defaults * np.exp(logs)))
