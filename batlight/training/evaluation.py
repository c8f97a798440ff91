"""What a task makes of its estimates."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A task's verdict on one split."""

    rows: pd.DataFrame  # for predictions.parquet
    pooled: dict[str, Any]  # each metric over all rows; None where it is undefined
    per_cell: dict[str, dict[str, Any]]
    baselines: dict[str, dict[str, Any]]  # like `pooled`, and `per_cell` under that key
    details: dict[str, Any]  # further entries for metrics.json
    figures: dict[str, "Figure"]  # by file name, without the suffix
    per_group: dict[str, dict[str, Any]] = field(default_factory=dict)  # shown in place of cells
    branches: dict[str, dict[str, Any]] = field(default_factory=dict)  # like `baselines`
    tables: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)  # title, row, column
