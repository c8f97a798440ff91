"""Remaining cycles and the way there, solved for from the training cells."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from batlight.data import ESTIMATE, SPREAD, Batch
from batlight.errors import BatlightError, require_fraction, require_positive
from batlight.nn import Head, Layout, Outputs, State
from batlight_plugins.life.head import features
from batlight_plugins.life.head.migration import migrate_weights
from batlight_plugins.life.head.regressors import Distance, Process, Rows, Trees
from batlight_plugins.life.sampler import CHANNELS, LEVELS, MAX_ROWS, LifeBatch
from batlight_plugins.life.target import SHARES
from batlight_plugins.life.trust import LEVEL_NOVELTY, NOVELTY
from batlight_plugins.networks.heads.novelty import Novelty

_NORMAL_90 = 1.645  # half of a 90 % interval, in standard deviations
_MEAN_TO_DEVIATION = 1.253  # from the mean size of normal errors to their standard deviation
_MIN_CURVE_CELLS = 4  # with fewer finished cells that have curves, the curves are not read
_CURVE_ROWS = 700  # that the process for curves keeps
_LATE_CURVE_ROWS = 600  # and that for late curves
_LATE_CYCLES = 1.5  # after the usual first cycle; a history with curves that starts later is late
_NOVEL_DEVIATIONS = 0.5  # the unit of novelty, in standard deviations of a feature
_WIDENING = 0.5  # of the relative spread, for each unit of novelty over 1
_SPREAD_CELLS = 3.0  # with this many cells, the slopes of the spread are halved
_SPREAD_CAUTION = 10.0  # times as many for the features of the capacity and the curve
_MAX_LOG_CYCLES = 12.0  # keeps a wild forecast finite


class _Forecaster(nn.Module):
    """The logarithm of the remaining cycles, its spread, and the shares of the steps."""

    spread_line: Tensor
    spread_slopes: Tensor

    def __init__(
        self,
        importance: Sequence[float],
        tree_share: float,
        kernel: tuple[float, float, float],
        rows: int,
    ) -> None:
        super().__init__()
        self.trees, self.tree_share = Trees() if tree_share else None, tree_share
        self.process = Process(importance, 1 + LEVELS, *kernel, rows)
        self.novelty = Novelty(len(importance), 4)
        self.distance = Distance(range(len(importance)))
        self.level_distance = Distance([k % len(importance) for k in features.LEVEL_FEATURES])
        self.register_buffer("spread_line", torch.zeros(3))
        self.register_buffer("spread_slopes", torch.zeros(len(importance)))

    def fit(self, rows: Rows, censored: Tensor) -> None:
        """A censored cell gets the life that its last row predicts, given that it is alive."""
        if (room := len(self.process.points)) < len(censored):
            kept = torch.linspace(0, len(censored) - 1, room).long()
            rows, censored = rows.take(kept), censored[kept]
        self._fit_spread(finished := rows.take(~censored), self.process.fit(finished))
        if censored.any():
            rows = self._imputed(rows, censored)
            self._fit_spread(rows.take(~censored), self.process.fit(rows)[~censored])
        if self.trees:
            self.trees.fit(rows.features, rows.values[:, 0])
        self.novelty.fit(rows.features / (_NOVEL_DEVIATIONS * self.process.std))
        for distance in (self.distance, self.level_distance):
            distance.fit(self.process.scaled(rows.features), rows.cells)

    def _fit_spread(self, rows: Rows, errors: Tensor) -> None:
        """Fit the log size of the errors to the remaining cycles over the age, and the features."""
        ahead = rows.values[:, 0] - errors - rows.features[:, 0]
        sizes = (errors.abs() + 0.2 * errors.abs().mean() + 1e-3).log()
        terms = torch.cat([(ahead - ahead.mean())[:, None], self.process.scaled(rows.features)], 1)
        centred, per_cell = terms - terms.mean(0), len(errors) / len(rows.cells.unique())
        ridge = per_cell * _SPREAD_CELLS * centred.square().mean(0) + 1e-3
        ridge[1 : -len(features.EXTENT_WEIGHTS)] *= _SPREAD_CAUTION
        slopes = torch.linalg.solve(centred.T @ centred + ridge.diag(), centred.T @ sizes)
        size = _MEAN_TO_DEVIATION * (errors.abs() / (terms @ slopes).exp()).mean() + 0.01
        self.spread_line.copy_(torch.stack([size.log(), slopes[0], ahead.mean()]))
        self.spread_slopes.copy_(slopes[1:])

    def _deviation(self, log_cycles: Tensor, own: Tensor) -> Tensor:
        level, power, centre = self.spread_line
        ahead = (log_cycles - own[..., 0] - centre).clamp(-3, 3)
        return torch.exp(level + power * ahead + self.process.scaled(own) @ self.spread_slopes)

    def _imputed(self, rows: Rows, censored: Tensor) -> Rows:
        values, ages = self.process(rows.features), rows.features[:, 0].exp()
        imputed_std = rows.imputed_std.clone()
        values[~censored] = rows.values[~censored]
        for cell in rows.cells[censored].unique():
            (own,) = (rows.cells == cell).nonzero(as_tuple=True)
            last = own[ages[own].argmax()]
            guess, least = values[last, 0].clone(), rows.values[last, 0]
            deviation = self._deviation(guess, rows.features[last])
            edge = (least - guess) / deviation
            hazard = (2 / torch.pi) ** 0.5 / torch.special.erfcx(edge / 2**0.5)
            left = (guess + deviation * hazard).exp()  # the mean of a truncated normal
            remaining = left + ages[last] - ages[own]
            values[own, 0], imputed_std[own] = remaining.log(), 2 * deviation * left / remaining
        return rows._replace(values=values, imputed_std=imputed_std)

    def forward(self, own: Tensor) -> Tensor:
        """Give the cycles and the head's `extras`, as (batch, 4 + LEVELS)."""
        values, where = self.process(own), (self.process.scaled(own), self.process.points)
        log_cycles = values[:, 0].clamp(-1.0, _MAX_LOG_CYCLES)
        if self.trees:
            log_cycles = log_cycles + self.tree_share * (self.trees(own) - log_cycles)
        level = self.level_distance(*where)
        novelty = self.novelty(own / (_NOVEL_DEVIATIONS * self.process.std))
        novelty = novelty.maximum(self.distance(*where)).maximum(level)
        spread = _NORMAL_90 * self._deviation(log_cycles, own)
        spread = spread + _WIDENING * (novelty - 1).clamp(min=0)
        cycles, shares = log_cycles.exp(), values[:, 1:].softmax(1).unbind(1)
        return torch.stack([cycles, cycles * spread, novelty, *shares, level], 1)


class LifeHead(Head):
    """A Gaussian process and extra trees on features of the history. It reads no tokens.

    Histories with discharge curves get a process of their own, which reads how those have changed.
    That change counts from the first discharges, so histories that start late get a third.

    Args:
        length: Over which histories count as alike, in standard deviations of their features.
        linear: The size of the linear part, which carries forecasts beyond the training cells.
        noise: With more, the forecasts follow single training cells less.
        tree_share: The weight of the trees.
    """

    capabilities = frozenset({"export"})
    gives_percent, reads_tokens = True, False
    extras = (SPREAD, NOVELTY, *SHARES, LEVEL_NOVELTY)
    knows_curves: Tensor
    curves_start: Tensor  # the usual first cycle of the histories with curves
    knows_cuts: Tensor  # False for weights that have learned from whole histories alone

    def __init__(
        self,
        inputs: Layout,
        length: float = 1.25,
        linear: float = 1.25,
        noise: float = 0.2,
        tree_share: float = 0.5,
    ) -> None:
        super().__init__(inputs)
        require_positive(length=length, linear=linear, noise=noise)
        require_fraction(tree_share=tree_share)
        if inputs.data.channels != CHANNELS:
            raise BatlightError("It reads a cell's capacities so far, which this data lacks.")
        self.end_of_life_percent = inputs.data.options["end_of_life_percent"]
        capacity, extent = features.CAPACITY_WEIGHTS, features.EXTENT_WEIGHTS
        kernel = (length, linear, noise)
        self.plain = _Forecaster(capacity + extent, tree_share, kernel, MAX_ROWS)
        both, unread = capacity + features.CURVE_WEIGHTS, (0.0,) * len(extent)
        self.with_curves = _Forecaster(both + unread, 0, kernel, _CURVE_ROWS)
        self.late_curves = _Forecaster(both + extent, 0, kernel, _LATE_CURVE_ROWS)
        self.register_buffer("knows_curves", torch.tensor(False))
        self.register_buffer("curves_start", torch.tensor(0.0))
        self.register_buffer("knows_cuts", torch.tensor(False))
        self.register_load_state_dict_pre_hook(migrate_weights)

    def _features(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        whole = torch.where(self.knows_cuts, features.from_first_cycle(inputs), inputs)
        capacity = features.capacity_features(whole, self.end_of_life_percent)
        curve, extent = features.curve_features(inputs), features.extent_features(inputs)
        return torch.cat([capacity, extent], 1), torch.cat([capacity, curve, extent], 1)

    def _starts_late(self, inputs: Tensor) -> Tensor:
        return (features.first_cycle(inputs) > self.curves_start + _LATE_CYCLES) & self.knows_cuts

    @torch.no_grad()
    def calibrate(self, training_data: Sequence[Batch]) -> None:
        (batch,) = training_data
        assert isinstance(batch, LifeBatch)
        assert batch.target is not None
        self.knows_cuts.fill_(True)
        plain, both = self._features(batch.inputs)
        log_cycles, steps = batch.target.clamp(min=0.5).log(), (batch.shares + 0.01).log()
        values = torch.cat([log_cycles[:, None], steps - steps.mean(1, True)], 1)
        rows = Rows(plain, values, batch.cells, torch.zeros(len(plain)))
        self.plain.fit(rows, batch.censored)
        curved, starts = features.has_curves(batch.inputs), features.first_cycle(batch.inputs)
        by_cell = [starts[curved & (batch.cells == k)].min() for k in batch.cells[curved].unique()]
        self.curves_start.copy_(torch.tensor(by_cell).median().nan_to_num())
        whole = curved & ~self._starts_late(batch.inputs)
        cells_with_curves = batch.cells[whole & ~batch.censored].unique()
        self.knows_curves.fill_(len(cells_with_curves) >= _MIN_CURVE_CELLS)
        if self.knows_curves:
            for forecaster, own in ((self.with_curves, whole), (self.late_curves, curved)):
                forecaster.fit(rows._replace(features=both).take(own), batch.censored[own])

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        return self.advance_outputs(tokens, batch, ())[0][ESTIMATE]

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        if torch.is_autocast_enabled(tokens.device.type):  # the kernel's sums need all digits
            with torch.autocast(tokens.device.type, enabled=False):
                return self.advance_outputs(tokens, batch, state)
        plain, both = self._features(batch.inputs)
        curved = (features.has_curves(batch.inputs) & self.knows_curves)[:, None]
        late = self._starts_late(batch.inputs)[:, None]
        with_curves = torch.where(late, self.late_curves(both), self.with_curves(both))
        values = torch.where(curved, with_curves, self.plain(plain))
        return dict(zip((ESTIMATE, *self.extras), values.unbind(1), strict=True)), state
