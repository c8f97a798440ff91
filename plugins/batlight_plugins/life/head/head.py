"""Remaining cycles and the way there, solved for from the training cells."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from batlight.data import ESTIMATE, SPREAD, Batch
from batlight.errors import BatlightError, require_fraction, require_positive
from batlight.nn import Head, Layout, Outputs, State
from batlight_plugins.life.head import features
from batlight_plugins.life.head.regressors import Process, Rows, Trees
from batlight_plugins.life.sampler import CHANNELS, LEVELS, LifeBatch
from batlight_plugins.life.target import NOVELTY, SHARES
from batlight_plugins.networks.heads.novelty import Novelty

_NORMAL_90 = 1.645  # half of a 90 % interval, in standard deviations
_MEAN_TO_DEVIATION = 1.253  # from the mean size of normal errors to their standard deviation
_MIN_CURVE_CELLS = 4  # with fewer finished cells that have curves, the curves are not read
_NOVEL_DEVIATIONS = 0.5  # the unit of novelty, in standard deviations of a feature
_WIDENING = 0.5  # of the relative spread, for each unit of novelty over 1
_MAX_LOG_CYCLES = 12.0  # keeps a wild forecast finite


class _Forecaster(nn.Module):
    """The logarithm of the remaining cycles, its spread, and the shares of the steps."""

    spread_line: Tensor

    def __init__(self, importance: Sequence[float], tree_share: float, *kernel: float) -> None:
        super().__init__()
        self.trees, self.tree_share = Trees() if tree_share else None, tree_share
        self.process = Process(importance, 1 + LEVELS, *kernel)
        self.novelty = Novelty(len(importance), 4)
        self.register_buffer("spread_line", torch.zeros(3))

    def fit(self, rows: Rows, censored: Tensor) -> None:
        """A censored cell gets the life that its last row predicts, given that it is alive."""
        self._fit_spread(finished := rows.take(~censored), self.process.fit(finished))
        if censored.any():
            rows = self._imputed(rows, censored)
            self._fit_spread(rows.take(~censored), self.process.fit(rows)[~censored])
        if self.trees:
            self.trees.fit(rows.features, rows.values[:, 0])
        self.novelty.fit(rows.features / (_NOVEL_DEVIATIONS * self.process.std))

    def _fit_spread(self, rows: Rows, errors: Tensor) -> None:
        """Fit the size of the errors as a power of the remaining cycles over the age."""
        ahead = rows.values[:, 0] - errors - rows.features[:, 0]
        centred, sizes = ahead - ahead.mean(), errors.abs() + 0.2 * errors.abs().mean() + 1e-3
        cells = len(rows.cells.unique())
        power = (centred @ sizes.log()) / (centred @ centred + 1e-6) * cells / (cells + 10)
        size = _MEAN_TO_DEVIATION * (errors.abs() / (power * centred).exp()).mean() + 0.01
        self.spread_line.copy_(torch.stack([size.log(), power, ahead.mean()]))

    def _deviation(self, log_cycles: Tensor, log_age: Tensor) -> Tensor:
        level, power, centre = self.spread_line
        return torch.exp(level + power * (log_cycles - log_age - centre).clamp(-3, 3))

    def _imputed(self, rows: Rows, censored: Tensor) -> Rows:
        values, ages = self.process(rows.features), rows.features[:, 0].exp()
        imputed_std = rows.imputed_std.clone()
        values[~censored] = rows.values[~censored]
        for cell in rows.cells[censored].unique():
            (own,) = (rows.cells == cell).nonzero(as_tuple=True)
            last = own[ages[own].argmax()]
            guess, least = values[last, 0].clone(), rows.values[last, 0]
            deviation = self._deviation(guess, rows.features[last, 0])
            edge = (least - guess) / deviation
            hazard = (2 / torch.pi) ** 0.5 / torch.special.erfcx(edge / 2**0.5)
            left = (guess + deviation * hazard).exp()  # the mean of a truncated normal
            remaining = left + ages[last] - ages[own]
            values[own, 0], imputed_std[own] = remaining.log(), 2 * deviation * left / remaining
        return rows._replace(values=values, imputed_std=imputed_std)

    def forward(self, own: Tensor) -> Tensor:
        """Give the cycles, their spread, the novelty and the shares: (batch, 3 + LEVELS)."""
        values = self.process(own)
        log_cycles = values[:, :1].clamp(-1.0, _MAX_LOG_CYCLES)
        if self.trees:
            log_cycles = log_cycles + self.tree_share * (self.trees(own)[:, None] - log_cycles)
        novelty = self.novelty(own / (_NOVEL_DEVIATIONS * self.process.std))[:, None]
        spread = _NORMAL_90 * self._deviation(log_cycles, own[:, :1])
        spread = spread + _WIDENING * (novelty - 1).clamp(min=0)
        cycles = log_cycles.exp()
        return torch.cat([cycles, cycles * spread, novelty, values[:, 1:].softmax(1)], 1)


class LifeHead(Head):
    """A Gaussian process and extra trees on features of the history. It reads no tokens.

    Histories with discharge curves get a process of their own, which reads how those have changed.

    Args:
        length: Over which histories count as alike, in standard deviations of their features.
        linear: The size of the linear part, which carries forecasts beyond the training cells.
        noise: With more, the forecasts follow single training cells less.
        tree_share: The weight of the trees.
    """

    capabilities = frozenset({"export"})
    gives_percent, reads_tokens = True, False
    extras = (SPREAD, NOVELTY, *SHARES)
    knows_curves: Tensor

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
        weights, kernel = features.CAPACITY_WEIGHTS, (length, linear, noise)
        self.plain = _Forecaster(weights, tree_share, *kernel)
        self.with_curves = _Forecaster(weights + features.CURVE_WEIGHTS, 0, *kernel)
        self.register_buffer("knows_curves", torch.tensor(False))

    def _features(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        plain = features.capacity_features(inputs, self.end_of_life_percent)
        return plain, torch.cat([plain, features.curve_features(inputs)], 1)

    @torch.no_grad()
    def calibrate(self, training_data: Sequence[Batch]) -> None:
        (batch,) = training_data
        assert isinstance(batch, LifeBatch)
        assert batch.target is not None
        plain, both = self._features(batch.inputs)
        log_cycles, steps = batch.target.clamp(min=0.5).log(), (batch.shares + 0.01).log()
        values = torch.cat([log_cycles[:, None], steps - steps.mean(1, True)], 1)
        rows = Rows(plain, values, batch.cells, torch.zeros(len(plain)))
        self.plain.fit(rows, batch.censored)
        curved = features.has_curves(batch.inputs)
        cells_with_curves = batch.cells[curved & ~batch.censored].unique()
        self.knows_curves.fill_(len(cells_with_curves) >= _MIN_CURVE_CELLS)
        if self.knows_curves:
            self.with_curves.fit(rows._replace(features=both).take(curved), batch.censored[curved])

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        return self.advance_outputs(tokens, batch, ())[0][ESTIMATE]

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        if torch.is_autocast_enabled(tokens.device.type):  # the kernel's sums need all digits
            with torch.autocast(tokens.device.type, enabled=False):
                return self.advance_outputs(tokens, batch, state)
        plain, both = self._features(batch.inputs)
        curved = (features.has_curves(batch.inputs) & self.knows_curves)[:, None]
        values = torch.where(curved, self.with_curves(both), self.plain(plain))
        return dict(zip((ESTIMATE, *self.extras), values.unbind(1), strict=True)), state
