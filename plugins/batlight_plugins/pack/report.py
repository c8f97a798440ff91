"""The cells of a pack for people: their table, the findings in plain words, and the plots."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from batlight.errors import shortlist
from batlight.io import TIME
from batlight.nn import FINDING, Cells, Outputs
from batlight_plugins.pack.cells import FINDINGS, bounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOC, _CAPACITY, _RESISTANCE = (
    f"{k}_difference_percent" for k in ("soc", "capacity", "resistance")
)
_LEAK = "self_discharge_percent_per_day"
_SPREADS = {
    _SOC: "SOC against a typical cell / points",
    _CAPACITY: "Capacity against a typical cell / %",
    _RESISTANCE: "Resistance against a typical cell / %",
    _LEAK: "Self-discharge / % a day",
}
# With a wider interval than this, a fault of the usual size would not show.
_TOO_WIDE = {_CAPACITY: (12.0, "low_capacity"), _RESISTANCE: (40.0, "high_resistance")}
_TOO_WIDE |= {_LEAK: (0.3, "self_discharge"), _SOC: (5.0, "imbalance")}
_FAULTS = ("self_discharge", "low_capacity", "high_resistance", "sensor")
_SUSPECT_PERCENT = 5.0
_MAX_DOUBTED = 0.5
_MAX_NAMED = 4  # cells that are out of balance, and get a sentence each
_MAP_COLUMNS = 400
_COLOURS = {"": "#1f5fbf", "imbalance": "#e08a1e"}
_FAULT_COLOUR = "#c62828"


def cells_of(columns: Outputs, numbers: Sequence[int], doubted: float) -> Cells:
    """`doubted` is the recent share of the time in which the model was not trusted."""
    table = pd.DataFrame({"cell": numbers} | {k: v.double().numpy() for k, v in columns.items()})
    table[FINDING] = [
        " ".join(name for bit, (name, _) in enumerate(FINDINGS) if int(bits) >> bit & 1)
        for bits in table[FINDING]
    ]
    faults = int(table[FINDING].str.contains("|".join(_FAULTS)).sum())
    return Cells(table, _findings(table, doubted), partial(_figures, table), faults)


def _span(cell: Any, column: str, digits: int = 1, sign: int = 1) -> str:
    value, *bounds = (sign * cell[name] for name in bounded(column))
    return f"{value:.{digits}f} ({min(bounds):.{digits}f} to {max(bounds):.{digits}f})"


def _sentence(cell: Any, finding: str) -> str:
    side, ampere_hours = np.sign(cell[_SOC]), cell["balance_ampere_hour"]
    standing = f"its SOC is {_span(cell, _SOC, 1, side)} points {'above' if side > 0 else 'below'}"
    standing += " a typical cell's"
    verdict = "This is no fault."
    if cell[_CAPACITY] < -_SUSPECT_PERCENT:
        verdict = "It may also have lost capacity: balance it, and look again."
    digits = 2 if abs(ampere_hours) < 1 else 1
    balance = _span(cell, "balance_ampere_hour", digits, np.sign(ampere_hours))
    what = {
        "sensor": "has no usable voltage: it is impossible, stuck, or does not follow the other "
        "cells. Check its wire and its channel, and measure the cell by hand",
        "self_discharge": f"leaks: it loses {_span(cell, _LEAK, 2)} % a day more than a typical "
        f"cell, and {standing}. Balancing will not last. Have the cell checked, unless it was "
        "drained by balancing that the log does not show",
        "low_capacity": f"has lost capacity: it holds {_span(cell, _CAPACITY, 1, -1)} % less than "
        "a typical cell. Balancing cannot bring that back",
        "high_resistance": f"has a high resistance: {_span(cell, _RESISTANCE, 0)} % more than a "
        "typical cell. Check its joints first",
        "imbalance": f"is out of balance: {standing}. {verdict} To fill it together with "
        f"the others, {'add' if ampere_hours > 0 else 'remove'} {balance} Ah",
    }
    return f"Cell {cell['cell']} {what[finding]}."


def _listed(numbers: Any) -> str:
    return shortlist(list(map(str, numbers)), 20)


def _findings(table: pd.DataFrame, doubted: float) -> list[str]:
    def having(finding: str) -> pd.DataFrame:
        return table[table[FINDING].str.contains(finding)]

    if len(having("sensor")) > len(table) / 2:
        return ["The cells cannot be judged: most of their voltages are missing or impossible."]
    lines = [_sentence(cell, name) for name in _FAULTS for _, cell in having(name).iterrows()]
    if doubted > _MAX_DOUBTED:
        lines.insert(0, "The model does not fit this log, so a fault can be missed. See the notes.")
    lines = lines or [f"The log shows no fault in any of the {len(table)} cells."]
    apart = having("imbalance").sort_values(_SOC, key=abs, ascending=False)
    lines += [_sentence(cell, "imbalance") for _, cell in apart[:_MAX_NAMED].iterrows()]
    if others := sorted(apart["cell"][_MAX_NAMED:]):
        lines.append(f"Also out of balance: cell {_listed(others)}.")
    for column, (width, fault) in _TOO_WIDE.items():
        wide = np.ptp(table[bounded(column)].to_numpy(), axis=1) > width
        wide &= ~table[FINDING].str.contains(f"{fault}|sensor")
        names = "most cells" if wide.mean() > 0.5 else f"cell {_listed(table['cell'][wide])}"
        lines += [f"Not ruled out in {names}: {fault.replace('_', ' ')}."] * bool(wide.any())
    if lines[-1].startswith("Not ruled out"):
        lines.append(
            "To narrow the intervals, log more days with changing loads and a wide range of SOC, "
            "balance the pack, or use a model from a slow test."
        )
    return lines


def _figures(table: pd.DataFrame, curves: pd.DataFrame) -> dict[str, "Figure"]:
    return {
        "Each cell's SOC against the median cell's, over time": _map(table, curves),
        "The cells at the end, with their 90 % intervals. Red is a fault, and orange only an "
        "imbalance.": _spreads(table),
    }


def _map(table: pd.DataFrame, curves: pd.DataFrame) -> "Figure":
    from matplotlib.figure import Figure  # late, as `estimate` seldom plots

    socs, days = curves.filter(regex=r"cell_\d+_soc"), (curves[TIME] - curves[TIME].min()) / 86400
    edges = np.linspace(0, max(days.max(), 1e-3), min(_MAP_COLUMNS, len(days) // 3 + 1) + 1)
    apart = socs.sub(socs.median(axis=1), axis=0).groupby(np.digitize(days, edges[1:-1])).mean()
    apart = apart.reindex(range(len(edges) - 1)).ffill().to_numpy().T
    reach = max(np.abs(apart[:, len(edges) // 10 :]).max(), 2)
    figure = Figure(figsize=(11, min(2.5 + len(table) / 30, 7)), layout="constrained")
    axis = figure.subplots(subplot_kw={"xlabel": "time / days", "ylabel": "cell"})
    extent = 0, edges[-1], -0.5, len(table) - 0.5
    options: Any = {"cmap": "RdBu", "aspect": "auto", "origin": "lower", "interpolation": "none"}
    image = axis.imshow(apart, vmin=-reach, vmax=reach, extent=extent, **options)
    ticks = range(0, len(table), 1 + len(table) // 20)
    axis.set_yticks(ticks, table["cell"].iloc[list(ticks)])
    figure.colorbar(image, label="points")
    return figure


def _spreads(table: pd.DataFrame) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    colours = [_COLOURS.get(finding, _FAULT_COLOUR) for finding in table[FINDING]]
    for axis, (column, title) in zip(figure.subplots(2, 2).flat, _SPREADS.items(), strict=True):
        value, lower, upper = (table[name] for name in bounded(column))
        axis.vlines(table["cell"], lower, upper, colors=colours, alpha=0.35)
        axis.scatter(table["cell"], value, c=colours, s=12)
        axis.set(title=title, xlabel="cell")
        axis.xaxis.set_major_locator(MaxNLocator(12, integer=True))
        axis.grid(color="0.5", alpha=0.15)
    return figure
