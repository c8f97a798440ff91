"""Feature selection by redundancy, reconstructed from the paper on AVM fusion, and its plots."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from batlight.metrics import Ridge
from batlight.metrics.ridge import Examples

TERMS = ("error", "count", "cost")  # of the score Q
_CORNERS = np.array([[0.5, 0.87], [0.0, 0.0], [1.0, 0.0]])  # a triangle: one for each term


@dataclass(frozen=True)
class Correlations:
    """Absolute Spearman coefficients. A constant feature has 0."""

    with_target: pd.Series  # from the greatest down
    between: pd.DataFrame

    @classmethod
    def measure(cls, train: Examples, names: Sequence[str]) -> "Correlations":
        ranks = pd.DataFrame(np.column_stack(train)).rank()
        matrix = ranks.corr().abs().fillna(0).to_numpy()
        with_target = pd.Series(matrix[-1, :-1], names).sort_values(ascending=False, kind="stable")
        return cls(with_target, pd.DataFrame(matrix[:-1, :-1], names, names))

    def select(self, threshold: float) -> tuple[str, ...]:
        """From the best down, keep each feature that correlates under `threshold` with all kept."""
        kept: list[str] = []
        for name in self.with_target.index[self.with_target > 0]:
            if (self.between.loc[name, kept] < threshold).all():
                kept.append(name)
        return tuple(kept)


def sweep(
    correlations: Correlations,
    train: Examples,
    val: Examples,
    thresholds: Sequence[float],
    most_features: int | None,
    costs: Mapping[str, float] | None,
) -> pd.DataFrame:
    """A row for each subset that a threshold gives, whole or cut to up to `most_features`.

    The error is a ridge regression's RMSE on the validation rows. The cost is the sum of the
    features' `costs`, or else the multiplications that fitting that regression takes for a row.
    """
    subsets: dict[tuple[str, ...], float] = {}
    for threshold in sorted(thresholds):
        kept = correlations.select(threshold)
        for subset in (kept, *(kept[:count] for count in range(1, 1 + (most_features or 0)))):
            subsets.setdefault(subset, threshold)
    rows = []
    for subset, threshold in subsets.items():
        columns = correlations.between.columns.get_indexer(subset)
        train_part, val_part = ((inputs[:, columns], target) for inputs, target in (train, val))
        errors = Ridge(train_part, val_part)(val_part[0]) - val_part[1]
        rows.append(
            {
                "threshold": threshold,
                "error": float(np.sqrt(np.mean(errors**2))),
                "count": len(subset),
                "cost": sum(costs.get(name, 1) for name in subset) if costs else len(subset) ** 2,
                "allowed": len(subset) <= (most_features or len(subset)),
                "features": subset,
            }
        )
    return pd.DataFrame(rows)


def objective(subsets: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
    """Q for each row of `weights` and each subset, over terms that are scaled to [0, 1]."""
    terms = subsets[list(TERMS)].to_numpy(float)
    spans = np.ptp(terms, axis=0)
    return weights @ ((terms - terms.min(0)) / np.where(spans > 0, spans, 1)).T


def winners(subsets: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """For each row of `weights`, the allowed subset with the least Q."""
    q = np.where(subsets["allowed"], objective(subsets, weights), np.inf)
    return pd.DataFrame(weights, columns=TERMS).assign(subset=q.argmin(1), q=q.min(1))


def dirichlet_weights(draws: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).dirichlet(np.ones(len(TERMS)), draws)


def grid_weights(least_error_weight: float) -> np.ndarray:
    """Every combination in tenths that sums to 1."""
    tenths = [(a, b, 10 - a - b) for a, b in itertools.product(range(11), repeat=2) if a + b <= 10]
    allowed = [weights for weights in tenths if weights[0] >= 10 * least_error_weight - 1e-9]
    return np.array(allowed) / 10


def plot_correlations(correlations: Correlations) -> Figure:
    names = list(correlations.with_target.index)
    matrix = np.column_stack([correlations.with_target, correlations.between.loc[names, names]])
    side = min(5 + 0.2 * len(names), 30)
    figure = Figure(figsize=(side + 1, side), dpi=110, layout="constrained")
    axis = figure.subplots()
    figure.colorbar(axis.imshow(matrix, vmin=0, vmax=1), label="|Spearman|", shrink=0.7)
    axis.set_yticks(range(len(names)), names, parse_math=False)
    axis.set_xticks(range(len(names) + 1), ["the label", *names], rotation=90, parse_math=False)
    axis.set_title("Correlations in the training data")
    return figure


def plot_sweep(subsets: pd.DataFrame, chosen: int) -> Figure:
    figure = Figure(figsize=(11, 4), dpi=110, layout="constrained")
    labels = {"error": "validation RMSE of ridge / points", "q": "Q"}
    for axis, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for allowed, rows in subsets.groupby("allowed"):
            name, colour = ("allowed", "C0") if allowed else ("too many features", "0.7")
            axis.plot(rows["count"], rows[column], "o", color=colour, label=name)
        point = subsets.loc[chosen, ["count", column]]
        axis.plot(*point, "o", markersize=14, fillstyle="none", color="C3", label="chosen")
        axis.set(xlabel="features", ylabel=label)
    axis.legend(frameon=False)
    figure.suptitle("The subsets that the thresholds give")
    return figure


def plot_sensitivity(analyses: dict[str, pd.DataFrame], subsets: pd.DataFrame) -> Figure:
    """Which subset wins, over the triangle of the three weights."""
    figure = Figure(figsize=(11, 6), dpi=110, layout="constrained")
    numbers = sorted({number for winners in analyses.values() for number in winners["subset"]})
    handles = {}
    axes = figure.subplots(1, len(analyses))
    for axis, (title, winners) in zip(axes, analyses.items(), strict=True):
        axis.fill(*_CORNERS.T, fill=False, edgecolor="0.7")
        for term, corner, offset in zip(TERMS, _CORNERS, (6, -14, -14), strict=True):
            axis.annotate(term, corner, (0, offset), textcoords="offset points", ha="center")
        for number, rows in winners.groupby("subset"):
            points, colour = rows[list(TERMS)].to_numpy() @ _CORNERS, f"C{numbers.index(number)}"
            (handles[number],) = axis.plot(*points.T, "o", markersize=4, color=colour)
        axis.set(aspect="equal", ylim=(-0.08, 0.97), title=title)
        axis.set_axis_off()
    labels = [" " + ", ".join(subsets["features"][number])[:120] for number in handles]
    legend = figure.legend(handles.values(), labels, loc="outside lower center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
