"""SOH against the reference for each cell, with the errors beneath."""

import pandas as pd
from matplotlib.figure import Figure

from batlight.io import CYCLE

_MOST_CELLS = 6


def plot_estimates(
    rows: pd.DataFrame, baselines: list[str], threshold: float, title: str
) -> Figure:
    cells = list(rows.groupby("cell", sort=False))
    if len(cells) > _MOST_CELLS:
        title += f", first {_MOST_CELLS} of {len(cells)} cells"
        cells = cells[:_MOST_CELLS]
    figure = Figure(figsize=(max(7, 4 * len(cells)), 5.6), dpi=110, layout="constrained")
    axes = figure.subplots(
        2, len(cells), sharex="col", sharey="row", squeeze=False, height_ratios=[3, 2]
    )
    for (cell, own), above, below in zip(cells, *axes, strict=True):
        cycles, target = own[CYCLE], own["target"]
        above.set_title(cell, parse_math=False)
        above.plot(cycles, target, color="0.7", linewidth=4, label="reference")
        above.plot(cycles, own["prediction"], color="C0", linewidth=1.2, label="model")
        above.axhline(threshold, color="0.4", linestyle=":", label="end of life")
        below.axhline(0, color="0.7", linewidth=1)
        for number, name in enumerate(baselines, start=1):
            below.plot(cycles, own[name] - target, color=f"C{number}", linewidth=0.9, label=name)
        below.plot(cycles, own["prediction"] - target, color="C0", linewidth=1.4)
        below.set_xlabel("cycle")
    axes[0, 0].set_ylabel("SOH / %")
    axes[1, 0].set_ylabel("error / points")
    handles = [line for axis in axes[:, 0] for line in axis.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.suptitle(title, parse_math=False)
    return figure
