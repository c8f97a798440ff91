"""Plots of estimates, for any target, and of learning curves."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from batlight.data import Chart, Target, Trace
from batlight.io import CYCLE, TIME

REFERENCE_COLOUR = "#b9bfc7"
MODEL_COLOUR = "#1f5fbf"
INTERVAL_COLOUR = "#d5e3f7"
UNTRUSTED_COLOUR = "#c62828"
OTHER_COLOURS = ("#e08a1e", "#2e9e6b", "#c2468f", "#7d5ba6", "#8a6d3b", "#2aa5b8")

_MAX_POINTS = 600  # for each line; more would only make the page larger
_MAX_CROSSES = 30  # untrusted estimates; more are only a line
_MAX_PANELS = 4  # cells that fit side by side
_GAP_STEPS = 100  # a pause of more than this many usual steps is a gap


def colours_of(columns: Iterable[str], rows: pd.DataFrame) -> dict[str, str]:
    return dict(zip((name for name in columns if name in rows), cycle(OTHER_COLOURS)))


def _thinned(x: np.ndarray, *series: Any) -> list[np.ndarray]:
    """Keep the least and the greatest of each run of points, so no peak or NaN is lost."""
    arrays = [np.asarray(values) for values in series]
    runs = np.array_split(np.arange(len(x)), min(len(x), _MAX_POINTS // 2))
    extremes = [r[pick(y[r])] for r in runs for y in arrays for pick in (np.argmin, np.argmax)]
    return [values[np.unique(extremes)] for values in (x, *arrays)]


def _x_axis(rows: pd.DataFrame, close_gaps: bool) -> tuple[np.ndarray, str, np.ndarray]:
    """Each row's place, the label, and the rows that follow a gap."""
    if CYCLE in rows or TIME not in rows:
        along = rows[CYCLE].to_numpy() if CYCLE in rows else np.arange(len(rows))
        return along, "cycle" if CYCLE in rows else "row", np.empty(0, int)
    steps_s = np.diff(rows[TIME], prepend=rows[TIME].iloc[0])
    gaps = (steps_s > _GAP_STEPS * np.median(steps_s)) | (steps_s < 0)
    if not close_gaps:
        return rows[TIME].to_numpy() / 3600, "time / h", np.flatnonzero(gaps)
    label = "time without gaps / h" if gaps.any() else "time / h"
    return np.where(gaps, 0, steps_s).cumsum() / 3600, label, np.flatnonzero(gaps)


def _draw(axis: Any, along: np.ndarray, estimate: Any, *bounds: Any) -> None:
    marker = "." if len(along) < 12 else None
    axis.plot(*_thinned(along, estimate), color=MODEL_COLOUR, lw=1.2, marker=marker, label="model")
    if bounds:
        axis.fill_between(*_thinned(along, *bounds), color=INTERVAL_COLOUR, linewidth=2, zorder=0)


def chart_of(table: pd.DataFrame, target: Target) -> Chart:
    """One cell's output of `estimate`, with its band. The line breaks at each gap."""
    along, label, gaps = _x_axis(table, close_gaps=False)
    columns = [table[name] for name in (target.column, *target.bound_columns) if name in table]
    x, y, *bounds = (np.insert(np.array(v, float), gaps, np.nan) for v in (along, *columns))
    trace = Trace("estimate", x, y, (bounds[0], bounds[1]) if bounds else None)
    return Chart(label, target.axis_label, [trace])


def trace_colours(chart: Chart) -> dict[str, str]:
    *others, main = (trace.name for trace in chart.traces)
    return dict(zip(others, cycle(OTHER_COLOURS))) | {main: MODEL_COLOUR}


def _mark_untrusted(axis: Any, main: Trace, trusted: np.ndarray) -> None:
    """Shade the untrusted stretches. If the trace has no point for each estimate, shade all."""
    x, y = np.asarray(main.x, float), np.asarray(main.y, float)
    untrusted, placed = np.ones(len(x), bool), ~np.isnan(x)  # a NaN only breaks the line
    if placed.sum() == len(trusted):
        untrusted[placed] = ~trusted
    left, right = axis.get_xlim()
    shaded, part = np.zeros(_MAX_POINTS + 1, bool), (right - left) / _MAX_POINTS
    places, marked = ((x[placed] - left) / part).astype(int), untrusted[placed]
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    for first, stop in changes.reshape(-1, 2):
        shaded[max(places[first:stop].min() - 1, 0) : places[first:stop].max() + 2] = True
    shaded |= marked.all()
    edges = left + part * np.flatnonzero(np.diff(shaded, prepend=False, append=False))
    for start, end in edges.reshape(-1, 2):
        axis.axvspan(start, end, color=UNTRUSTED_COLOUR, alpha=0.13, linewidth=0)
    marker = "x" if marked.sum() < _MAX_CROSSES else None
    line = _thinned(x, y, untrusted)
    axis.plot(line[0], np.where(line[2], line[1], np.nan), color=UNTRUSTED_COLOUR, marker=marker)
    axis.set_xlim(left, right)


def plot_chart(chart: Chart, wide: bool, trusted: np.ndarray | None = None) -> Figure:
    """`trusted` has a value for each row of the cell's estimates."""
    figure = Figure(figsize=(11 if wide else 4.2, 3.2), layout="constrained")
    axis = figure.subplots(subplot_kw={"xlabel": chart.x_label, "ylabel": chart.y_label})
    *others, main = chart.traces
    for trace, colour in zip(others, trace_colours(chart).values(), strict=False):
        x, y = _thinned(np.asarray(trace.x), trace.y)
        axis.plot(x, y, "." if trace.dots else "-", color=colour, markersize=3, linewidth=1)
        if trace.bounds:
            x, lower, upper = _thinned(np.asarray(trace.x), *trace.bounds)
            axis.fill_between(x, lower, upper, color=colour, alpha=0.12, linewidth=0, zorder=-1)
    _draw(axis, np.asarray(main.x), main.y, *main.bounds or ())
    if chart.level is not None:
        axis.axhline(chart.level, color="0.4", linestyle=":", linewidth=1)
    if trusted is not None and not trusted.all():
        _mark_untrusted(axis, main, trusted)
    axis.xaxis.set_major_locator(MaxNLocator(8 if wide else 5, integer=chart.x_label == "cycle"))
    axis.grid(color="0.5", alpha=0.15)
    return figure


def _draw_cell(
    axes: Any,
    rows: pd.DataFrame,
    others: Mapping[str, str],
    target: Target,
    levels: Mapping[str, float],
) -> None:
    """Estimate against reference, with the errors beneath. `others` gives columns their colour."""
    (above, below), (along, label, _) = axes, _x_axis(rows, close_gaps=True)
    reference = rows["target"].to_numpy()
    columns = [rows[name].to_numpy() for name in ("prediction", "lower", "upper") if name in rows]
    above.plot(*_thinned(along, reference), color=REFERENCE_COLOUR, linewidth=4, label="reference")
    _draw(above, along, *columns)
    for name, level in levels.items():
        above.axhline(level, color="0.4", linestyle=":", linewidth=1, label=name)
    below.axhline(0, color=REFERENCE_COLOUR, linewidth=1)
    for name, colour in others.items():
        x, errors = _thinned(along, rows[name] - reference)
        below.plot(x, errors, color=colour, linewidth=0.7, alpha=0.7, label=name)
    _draw(below, along, *(values - reference for values in columns))
    reach = max(4 * np.abs(columns[0] - reference).max(), 0.5)  # a bad baseline is cut off
    below.set(xlabel=label, ylim=np.clip(below.get_ylim(), -reach, reach))
    below.set_ylabel(f"error / {target.error_symbol}".removesuffix(" / "))
    above.set_ylabel(target.axis_label)
    below.xaxis.set_major_locator(MaxNLocator(5, integer=CYCLE in rows))
    for axis in axes:
        axis.yaxis.set_major_locator(MaxNLocator(4))


def plot_cell(
    rows: pd.DataFrame,
    others: Mapping[str, str],
    target: Target,
    levels: Mapping[str, float],
    wide: bool,
) -> Figure:
    figure = Figure(figsize=(11 if wide else 4.2, 3.5))
    figure.subplots_adjust(0.06 if wide else 0.15, 0.125, 0.98, 0.98, hspace=0.1)
    _draw_cell(figure.subplots(2, sharex=True, height_ratios=[3, 2]), rows, others, target, levels)
    return figure


def cell_errors(rows: pd.DataFrame) -> pd.Series:
    return (rows["prediction"] - rows["target"]).abs().groupby(rows["cell"], sort=False).mean()


def plot_worst_cells(
    rows: pd.DataFrame,
    others: Iterable[str],
    target: Target,
    levels: Mapping[str, float],
    title: str,
) -> Figure:
    cells, count = cell_errors(rows).nlargest(_MAX_PANELS).index, rows["cell"].nunique()
    figure = Figure(figsize=(max(7, 4 * len(cells)), 5.6), dpi=110, layout="constrained")
    grid = figure.subplots(2, len(cells), sharex="col", squeeze=False, height_ratios=[3, 2])
    for cell, axes in zip(cells, grid.T, strict=True):
        _draw_cell(axes, rows[rows["cell"] == cell], colours_of(others, rows), target, levels)
        axes[0].set_title(cell, parse_math=False)
    handles = (line for axis in grid[:, 0] for line in axis.get_legend_handles_labels()[0])
    lines = list({line.get_label(): line for line in handles}.values())  # each label once
    figure.legend(handles=lines, loc="outside lower center", ncols=len(lines), frameon=False)
    ending = f": the worst {len(cells)} of {count}" if len(cells) < count else ""
    figure.suptitle(title + ending, parse_math=False)
    return figure


def plot_learning(by_epoch: pd.Series, best_epoch: int) -> Figure:
    figure = Figure(figsize=(4.2, 2.4))
    axis = figure.subplots(gridspec_kw={"left": 0.15, "right": 0.98, "top": 0.96, "bottom": 0.19})
    axis.plot(by_epoch, color=MODEL_COLOUR, marker="." if len(by_epoch) < 40 else None)
    if best_epoch in by_epoch.index:
        best = by_epoch[best_epoch]
        axis.plot(best_epoch, best, "o", color="0.1", markersize=9, fillstyle="none")
    if 0 < 20 * by_epoch.min() < by_epoch.max():
        axis.set_yscale("log")
        axis.yaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axis.set_xlabel("epoch")
    return figure
