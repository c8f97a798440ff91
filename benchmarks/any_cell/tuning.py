"""Choose the filter's noise levels on the training logs of some cell types."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from cell_types import SOC, cell_type
from torch import Tensor

from batlight.data import Sample
from batlight.io import CURRENT, TIME
from batlight_plugins.soc.heads.adaptive import learner
from batlight_plugins.soc.heads.adaptive.head import DATA_SHEET, AdaptiveHead, Memory, Watched
from batlight_plugins.soc.heads.adaptive.learner import Levels
from batlight_plugins.soc.heads.adaptive.network import any_cell_network
from batlight_plugins.soc.suites import cases
from models import expected

_LOG_S = 6 * 3600  # of each log
_SPAN_H = 50.0  # a type with fewer hours of logs counts less
_USUAL_POINTS = {"logged": 2.0, "woken": 3.0, "offset": 3.0, "aged": 3.0}  # each case's scale
_USUAL_SOH_POINTS, _INTERVAL_WEIGHT = 8.0, 4.0
_TRIALS, _PARENTS, _STEP = 12, 4, 0.45  # of a generation; the step is in the levels' logarithms
_PULL = 0.005  # towards the defaults, as there are few types


class Runs(NamedTuple):
    """Those of one type in one case, as a batch."""

    head: AdaptiveHead
    watched: Watched
    soc_percent: Tensor  # NaN after a run's end
    soh_percent: Tensor
    case: str
    weight: float


def _changed(logs: list, case: str) -> Iterator[tuple]:
    """Each run with its SOH. The logs take turns at the offset's sign and at two ages."""
    for number, whole in enumerate(logs):
        log, turn = whole[whole[TIME] < whole[TIME].min() + _LOG_S], number % 2
        if case == "aged":
            yield log.assign(**{CURRENT: (0.8, 0.9)[turn] * log[CURRENT]}), (80.0, 90.0)[turn]
        else:
            runs = cases.CASES[case](whole if case == "woken" else log, 1.0)
            yield from ((run, 100.0) for run in runs[turn::2] or runs)


def _runs(chemistry: str, types: Sequence[str], source: str) -> Iterator[Runs]:
    for name, case in itertools.product(types, _USUAL_POINTS):
        own = cell_type(name)
        if not own.train or (own.slow is None and source != DATA_SHEET):
            continue
        network = any_cell_network(chemistry, expected(name, types, source), Levels())
        head, sampler = network.head, network.spec.sampler
        (logs, sohs), rows = zip(*_changed(own.train, case), strict=True), []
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
        yield Runs(head, watched, labels, torch.tensor(sohs), case, min(hours / _SPAN_H, 1) ** 0.5)


def _loss(runs: Runs, levels: Levels) -> float:
    start = Memory(*runs.head.initial_state(len(runs.soh_percent)))
    belief = runs.head.filtered(levels, runs.watched, start)[0]
    soc, half_width = learner.soc_of(levels, belief)
    errors = (soc.nan_to_num(1e3).clamp(0, 100) - runs.soc_percent).abs()
    # The pinball loss: it is least if 90 % of the errors are within the half-width.
    interval = (errors / half_width).clamp(min=1).log() + 0.1 * half_width.log()
    losses = (errors / _USUAL_POINTS[runs.case] + _INTERVAL_WEIGHT * interval).nanmean(1)
    if runs.case == "aged":
        last = errors.isfinite().sum(1, keepdim=True) - 1
        soh = learner.soh_of(belief, 200)[0].gather(1, last)[:, 0]
        losses += (soh - runs.soh_percent).abs() / _USUAL_SOH_POINTS
    return losses.nan_to_num(100).mean().item()


@torch.inference_mode()
def tune(chemistry: str, types: Sequence[str], source: str, generations: int) -> Levels:
    """Each type is estimated with the chemistry of the others. The search is a plain evolution."""
    runs, rng = list(_runs(chemistry, types, source)), np.random.default_rng(0)
    weights, defaults = [run.weight for run in runs], np.array(Levels())

    def cost(logs: np.ndarray) -> float:
        levels = Levels(*torch.tensor(defaults * np.exp(logs)).float())
        losses = [_loss(run, levels) for run in runs]
        return np.average(losses, weights=weights) + _PULL * np.square(logs).sum()

    centre = np.zeros_like(defaults)
    for generation in range(generations):
        step = _STEP * (1 - 0.5 * generation / generations)
        moves = rng.normal(0, step, (_TRIALS // 2, len(centre)))
        trials = centre + np.vstack([moves, -moves])
        centre = trials[np.argsort([cost(trial) for trial in trials])[:_PARENTS]].mean(0)
    return Levels(*(float(f"{value:.3g}") for value in defaults * np.exp(centre)))
