"""The limits beside the real current, for the page on estimates."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from batlight.io import TIME

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 1500


def figures(table: pd.DataFrame) -> dict[str, "Figure"]:
    from matplotlib.figure import Figure  # late, as `estimate` seldom plots

    steps_s = table[TIME].diff()
    hours = steps_s.clip(0, steps_s.median()).fillna(0).cumsum() / 3600
    shown = table.filter(regex="_ampere$|_watt_hour$").assign(hours=hours)
    runs = shown.groupby(np.arange(len(table)) * _POINTS // len(table))
    least, most = runs.min(), runs.max()
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    current = least["step_current_ampere"], most["step_current_ampere"]
    above.fill_between(least["hours"], *current, color="0.3", label="current, mean of each step")
    for sign, side in ((-1, "discharge"), (1, "charge")):
        for kind, colour in (("limit", "#1f5fbf"), ("safe", "#2e9e6b")):
            values = sign * least[f"{side}_{kind}_ampere"]
            above.plot(least["hours"], values, color=colour, lw=1, label=kind * (sign > 0))
    above.set_ylabel("current / A; a charge is positive")
    above.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    below.plot(least["hours"], least["energy_watt_hour"], color="#1f5fbf", lw=1)
    below.set(xlabel="time without gaps / h", ylabel="energy left / Wh")
    return {"The current limits and the energy. They are estimates, and no protection.": figure}
