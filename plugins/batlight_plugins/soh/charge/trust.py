"""Which charges of a cell can be trusted, and why the others cannot."""

from typing import Any

import numpy as np
import pandas as pd

from batlight.data import ESTIMATE, SPREAD, TRUSTED, Cause
from batlight.io import CYCLE
from batlight_plugins.common.cycle_lists import spans

NOVELTY = "novelty"  # under 1 for pieces like those of training
NOVEL_CHARGE = Cause(
    "novel_charge",
    "The shape, the current or the temperature of the charge or its rest is unlike any in "
    "training. Check the type of cell and its rated capacity, or train on such charges too.",
)

_NOVEL = 1.25  # a charge with more novelty is not trusted
# A few odd charges say nothing of the others. In another type of cell, most are near the edge.
_MIN_UNUSUAL = 4  # charges with a novelty over 1
_FOREIGN_NOVELTY = 0.8  # the median
_MIN_COMPARED = 6  # charges
_SCATTER = 0.5  # points by which the true SOH may differ from that of its two neighbours
_MAX_DISAGREEMENT = 0.6  # in spreads, for half of the charges
_CHANCE = 2.0  # is added to that, divided by the root of their number


def is_novel(novelty: Any) -> Any:
    return novelty > _NOVEL


def usual_charges(rows: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Whether each charge can be trusted by itself, and a note on the novel ones."""
    trusted = rows.get(TRUSTED, pd.Series(True, rows.index))
    novel = trusted & is_novel(rows.get(NOVELTY, 0))
    if not novel.any():
        return trusted, []
    cycles = spans(rows[CYCLE][novel].tolist())
    note = f"Cycle {cycles}: Do not trust these estimates. {NOVEL_CHARGE.note}"
    return trusted & ~novel, [note]


def another_type(rows: pd.DataFrame, usual: pd.Series) -> str | None:
    """A note if no charge can be trusted, not even the `usual` ones."""
    novelty = rows[NOVELTY][rows.get(TRUSTED, slice(None))] if NOVELTY in rows else np.empty(0)
    if (unusual := (novelty > 1).sum()) >= _MIN_UNUSUAL and np.median(novelty) > _FOREIGN_NOVELTY:
        cause = f"{unusual:,} of {len(rows):,} charges are unlike those of training."
    elif SPREAD in rows and _disagree(rows[usual]):
        cause = "The charges disagree far more than those of training did."
    else:
        return None
    return (
        f"{cause} This may be another type of cell, or another current, temperature or "
        "rated capacity. Do not trust these estimates. Train a model on cells of this type."
    )


def _disagree(rows: pd.DataFrame) -> bool:
    """A short piece of another type may look usual. But pieces at different voltages disagree.

    Each is compared with the line through its two neighbours, so that a quick fade does not count.
    """
    if len(rows) < _MIN_COMPARED:
        return False
    cycle, soh, spread = rows[[CYCLE, ESTIMATE, SPREAD]].to_numpy(float).T
    before, after = np.abs(np.diff(cycle))[:-1] + 1e-6, np.abs(np.diff(cycle))[1:] + 1e-6
    earlier, later = after / (before + after), before / (before + after)
    gaps = np.abs(soh[1:-1] - earlier * soh[:-2] - later * soh[2:])
    variance = spread[1:-1] ** 2 + (earlier * spread[:-2]) ** 2 + (later * spread[2:]) ** 2
    sizes = np.sort(gaps / np.sqrt(variance + _SCATTER**2))
    disagreement = min(np.median(sizes), sizes[-4])  # one outlier makes three large
    return bool(disagreement > _MAX_DISAGREEMENT + _CHANCE / np.sqrt(len(gaps)))
