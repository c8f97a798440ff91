"""Recover the SOC of logs that have no labels, from their voltage and their count.

The unknowns are the SOC at some steps, called nodes; the tables of a cell model; the offset of the
current sensor; and the capacity. Gauss-Newton fits them all to the voltage, the count between two
nodes, the full charges, the current at idle, and the chemistry.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import splu

from batlight.cell import CellModel
from batlight.cell.chemistry import Chemistry
from batlight.cell.regression import between_knots, interpolation_matrix
from batlight.cell.smooth import SOC_KNOTS, near_empty
from batlight_plugins.soc.field import first_guess, prior
from batlight_plugins.soc.field.scale import Capacity, Scale, doubt_volt, rescaled
from batlight_plugins.soc.field.steps import Steps
from batlight_plugins.soc.heads.adaptive.learner import UNKNOWN_POINTS

_NODE_S = 1200.0
_MAX_ROWS = 20_000
_ITERATIONS = 12
_MAX_MOVE_POINTS = 4.0  # in one iteration
# The errors of the voltage last. So this much time or charge counts as one independent row.
_INDEPENDENT_S, _INDEPENDENT_POINTS = 3600.0, 10.0
_REST_VOLT, _LOAD_SHARE = 0.004, 0.08  # the voltage's error; the share is of the load's drop
_FULL_POINTS = 0.3  # how well a full charge fixes the SOC
_OUTLIER = 2.5  # from so many deviations on, evidence loses its weight
# The last two unknowns, with their deviations. The SOC moves by 1 + gain times the count. The
# offset is in points per hour.
_GAIN, _OFFSET, _GAIN_ERROR, _OFFSET_ERROR = -2, -1, 0.3, 2.0
_IDLE_ERROR = 0.1  # of the offset, if the logs show the current of an idle battery


class Recovery(NamedTuple):
    soc_percent: np.ndarray  # at each step
    cell: CellModel
    ocv_modes: np.ndarray  # as those of a chemistry: what the logs leave unknown of the OCV
    scale: Scale
    offset_c_rate: float


def recover(
    steps: Steps, fitted: np.ndarray, chemistry: Chemistry, period_s: float, capacity: Capacity
) -> Recovery:
    """Only the voltage of the `fitted` steps is used. The others get their SOC by counting."""
    fit = _Fit(steps, fitted, chemistry, period_s)
    fit.run()
    soh_percent, offset = 100 / (1 + fit.unknowns[_GAIN]), fit.unknowns[_OFFSET]
    curve = fit.soc_percent()[fit.rows], fit.tables()[0], soh_percent
    scale, top = rescaled(*curve, len(fit.full), chemistry, capacity)
    fit.move(top, soh_percent / scale.soh_percent)
    soc_percent, tables = fit.soc_percent(), fit.tables()
    tables[0] = isotonic_regression(tables[0]).x
    tables[1:-1] *= scale.soh_percent / 100  # for the current of a new cell
    steady = tables[1:-1].reshape(2 + fit.cell.pairs, -1, len(SOC_KNOTS)).sum(0)
    fit.cell.set_buffers(tables=tables, resistance=between_knots(steady).clip(_REST_VOLT))
    shift = doubt_volt(scale, tables[0], soc_percent[fitted].max())
    modes = prior.ocv_modes(fit.ocv_covariance() + np.outer(shift, shift), chemistry)
    return Recovery(soc_percent, fit.cell, modes, scale, float(offset * soh_percent / 100**2))


class _Fit:
    """`at_nodes` is the SOC there. `unknowns` mix the tables' modes; gain and offset follow."""

    def __init__(
        self, steps: Steps, fitted: np.ndarray, chemistry: Chemistry, period_s: float
    ) -> None:
        self.cell = cell = chemistry.cell_model(1.0)
        load, places = steps.load(cell), np.arange(len(steps.volt))
        cell.tables[1:-1] *= prior.resistance_scale(cell, steps, load)
        self.expected, self.modes = cell.tables.double().numpy(), prior.table_modes(chemistry, cell)
        self.unknowns = np.zeros(self.modes.shape[1] + 2)

        full = steps._replace(usable=steps.usable & fitted).full(cell, period_s)
        self.idle_c_rate = steps._replace(usable=steps.usable & fitted).idle_c_rate()
        since_gap = places - np.maximum.accumulate(places * steps.begins)
        is_node = (since_gap % max(round(_NODE_S / period_s), 1) == 0) | np.roll(steps.begins, -1)
        is_node[full] = True
        nodes = np.flatnonzero(is_node)
        self.full, self.between = np.searchsorted(nodes, full), interpolation_matrix(places, nodes)
        count = steps.counted.cumsum()
        self.detour = count - self.between @ count[nodes]  # from the line between two nodes
        self.counted, self.hours, self.variance = (
            np.add.reduceat(values[1:], nodes[:-1])
            for values in (steps.counted, steps.awake_s / 3600, steps.variance)
        )
        self.gaps = steps.begins[nodes[1:]]

        # The first step after a sleep is the best reading of the OCV, so each of those is kept.
        good, stride = steps.usable & fitted, 1 + len(places) // _MAX_ROWS
        self.rows = rows = np.flatnonzero(good & ((places % stride == 0) | steps.begins))
        share = steps.awake_s / _INDEPENDENT_S + np.abs(steps.counted) / _INDEPENDENT_POINTS
        slept = (steps.asleep_s / _INDEPENDENT_S).clip(0, 0.5)
        self.weight = np.where(steps.begins, slept, stride * share)[rows].clip(0, 1)
        self.volt, load = steps.volt[rows], load[rows]
        weights = cell.temperature_weights(torch.tensor(steps.celsius[rows]))
        self.factors = np.c_[np.ones(len(rows)), cell.row_factors(load, weights).numpy()]
        middle = self.expected[:, np.searchsorted(SOC_KNOTS, 50)]
        ohm = weights.numpy() @ middle[1:-1].reshape(-1, weights.shape[1]).sum(0)
        size = cell.load_size(load)[:, 0].numpy() + 3 * steps.spots[rows]
        size += 3 * np.abs(steps.c_rate * steps.begins)[rows]  # the load before it is unknown
        self.error = _REST_VOLT + _LOAD_SHARE * ohm * size

        node = np.searchsorted(nodes, rows, "right") - 1
        self.at_nodes = self._first_guess(node, count[rows] - count[nodes[node]], middle)

    def _first_guess(self, node: np.ndarray, moved: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """Each row belongs to a `node`, and has `moved` so many points since."""
        unloaded = self.volt - self.factors[:, 1:] @ middle[1:]
        ocv = np.interp(first_guess.GRID + moved[:, None], SOC_KNOTS, self.expected[0])
        misfit = np.log1p(np.square((unloaded[:, None] - ocv) / (3 * self.error[:, None])))
        costs = np.zeros((len(self.gaps) + 1, len(first_guess.GRID)))
        np.add.at(costs, node, self.weight[:, None] * misfit)
        costs[self.full] += np.abs(first_guess.GRID - 100)
        return first_guess.best_path(costs, self.counted, self.variance, self.gaps)

    def tables(self) -> np.ndarray:
        return self.expected + (self.modes @ self.unknowns[:_GAIN]).reshape(self.expected.shape)

    def ocv_covariance(self) -> np.ndarray:
        """After `run`, if the capacity and the offset are right."""
        modes = self.modes[: len(SOC_KNOTS)]
        return modes @ np.linalg.solve(self.precision[:_GAIN, :_GAIN], modes.T)

    def soc_percent(self) -> np.ndarray:
        return self.between @ self.at_nodes + (1 + self.unknowns[_GAIN]) * self.detour

    def move(self, top: float, stretch: float) -> None:
        """Put the SOC on another scale, on which 100 % becomes `top`. Fit the tables again."""
        self.at_nodes = top + stretch * (self.at_nodes - 100)
        self.unknowns[_GAIN] = stretch * (1 + self.unknowns[_GAIN]) - 1
        for _ in range(3):
            _, slopes, residual = self._voltage()
            slopes, mix = slopes[:, :_GAIN], self.unknowns[:_GAIN]
            mix += np.linalg.solve(slopes.T @ slopes + np.eye(len(mix)), slopes.T @ residual - mix)

    def run(self) -> None:
        precision = np.r_[np.ones(self.modes.shape[1]), _GAIN_ERROR**-2, _OFFSET_ERROR**-2]
        for iteration in range(_ITERATIONS):
            slack = 3 * 0.5**iteration  # at first nothing is an outlier
            parts = self._voltage(), self._count(slack), self._full(slack), self._idle(slack)
            by_node = sparse.vstack([part[0] for part in parts], "csr")
            by_unknown, residual = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
            # The nodes form a chain, so they are cheap to eliminate.
            damping = sparse.eye_array(len(self.at_nodes)) / UNKNOWN_POINTS**2
            chain, mixed = splu((by_node.T @ by_node + damping).tocsc()), by_node.T @ by_unknown
            follows, alone = chain.solve(mixed), chain.solve(by_node.T @ residual)
            normal = by_unknown.T @ by_unknown + np.diag(precision) - mixed.T @ follows
            wanted = by_unknown.T @ residual - precision * self.unknowns - mixed.T @ alone
            change = np.linalg.solve(normal, wanted)
            move = alone - follows @ change
            share = _MAX_MOVE_POINTS / max(np.quantile(np.abs(move), 0.9), _MAX_MOVE_POINTS)
            self.unknowns += share * change
            self.at_nodes += (share * move).clip(-2 * _MAX_MOVE_POINTS, 2 * _MAX_MOVE_POINTS)
        self.precision = normal

    # Each kind of evidence gives its slopes by the nodes and by the unknowns, and its residuals.
    # All are divided by the residuals' deviations.
    def _voltage(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        soc, curves = self.soc_percent()[self.rows], self.factors @ self.tables()
        inside = soc.clip(SOC_KNOTS[0] + 1, SOC_KNOTS[-1] - 1)
        below, basis, above = (interpolation_matrix(inside + d, SOC_KNOTS) for d in (-1, 0, 1))
        slope = ((above - below) * curves).sum(1).clip(0) / 2
        residual = self.volt - (basis * curves).sum(1) - slope * (soc - inside)
        error = self.error * (1 + 4 * near_empty(soc))
        error *= max(1.5 * np.median(np.abs(residual / error)), 0.5)
        weight = np.sqrt(self.weight) * _robust(residual, error)
        design = sparse.hstack([basis * (weight * f)[:, None] for f in self.factors.T], "csr")
        design.eliminate_zeros()
        by_gain = weight * slope * self.detour[self.rows]
        by_unknown = np.c_[design @ self.modes, by_gain, np.zeros_like(soc)]
        return self.between[self.rows] * (weight * slope)[:, None], by_unknown, weight * residual

    def _count(self, slack: float) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """The SOC carries over a gap, unless the voltage contradicts that."""
        gain, offset = self.unknowns[_GAIN:]
        residual = (1 + gain) * self.counted - offset * self.hours - np.diff(self.at_nodes)
        error = np.sqrt(self.variance + np.square(slack * self.gaps))
        weight = np.where(self.gaps, _robust(residual, error), 1 / error)
        by_unknown = np.zeros((len(weight), len(self.unknowns)))
        by_unknown[:, _GAIN], by_unknown[:, _OFFSET] = -weight * self.counted, weight * self.hours
        shape = len(weight), len(weight) + 1
        by_node = sparse.diags_array([-weight, weight], offsets=[0, 1], shape=shape, format="csr")
        return by_node, by_unknown, weight * residual

    def _full(self, slack: float) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        residual = 100 - self.at_nodes[self.full]
        weight = _robust(residual / (1 + slack), _FULL_POINTS)
        by_node = sparse.eye_array(len(self.at_nodes), format="csr")[self.full] * weight[:, None]
        return by_node, np.zeros((len(weight), len(self.unknowns))), weight * residual

    def _idle(self, slack: float) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """The current of an idle battery is the offset, unless the count shows a small load."""
        residual = 100 * self.idle_c_rate * (1 + self.unknowns[_GAIN]) - self.unknowns[_OFFSET]
        by_unknown = np.zeros((len(residual), len(self.unknowns)))
        by_unknown[:, _OFFSET] = weight = _robust(residual / (1 + slack), _IDLE_ERROR)
        return sparse.csr_array((len(weight), len(self.at_nodes))), by_unknown, weight * residual


def _robust(residual: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """One over the error, but less for an outlier, as in a Cauchy distribution."""
    return 1 / np.sqrt(np.square(error) + np.square(residual / _OUTLIER))
