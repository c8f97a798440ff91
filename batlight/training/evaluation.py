"""What a task makes of its estimates, and the parts that every task needs for that."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from batlight.data import ESTIMATE, DataModule, Split
from batlight.nn import Model


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What a fit tells in place of scores."""

    summary: str  # the report opens with it
    facts: dict[str, str]  # by a label of one or two words, a sentence
    details: dict[str, Any] = field(default_factory=dict)  # further entries for metrics.json
    figures: dict[str, Figure] = field(default_factory=dict)  # by file name, without the suffix
    tables: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)  # title, row, column


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The scores of one split."""

    rows: pd.DataFrame  # for predictions.parquet
    pooled: dict[str, Any]  # each metric over all rows; None where it is undefined
    per_cell: dict[str, dict[str, Any]]
    baselines: dict[str, dict[str, Any]]  # like `pooled`, and `per_cell` under that key
    details: dict[str, Any] = field(default_factory=dict)  # further entries for metrics.json
    figures: dict[str, Figure] = field(default_factory=dict)  # by file name, without the suffix
    per_group: dict[str, dict[str, Any]] = field(default_factory=dict)  # shown in place of cells
    branches: dict[str, dict[str, Any]] = field(default_factory=dict)  # like `baselines`
    tables: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)  # title, row, column
    findings: Findings | None = None  # with no reference; `rows` then need no target


@torch.inference_mode()
def branches_and_bounds(
    model: Model, prediction: pd.Series, data: DataModule, split: Split
) -> pd.DataFrame:
    """A column `branch_NAME` for each branch, and the model's bounds and further columns."""
    tables = []
    for batch in data.evaluation_dataloader(split):
        index = batch.index.flatten().numpy()
        branches = model.fuse(batch).branches.double().unbind(-1) if model.branches else ()
        columns = {f"branch_{k}": v.numpy() for k, v in zip(model.branches, branches, strict=True)}
        estimates = torch.tensor(prediction.reindex(index).to_numpy()).view(batch.index.shape)
        outputs = model.outputs(batch) if model.extras else {}
        columns |= model.columns(outputs | {ESTIMATE: estimates}, batch)
        del columns[ESTIMATE]
        tables.append(pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index))
    return pd.concat(tables)
