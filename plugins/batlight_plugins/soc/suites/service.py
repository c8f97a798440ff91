"""The service suite: each log in six cases, scored at every row as it was measured."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import ESTIMATE, STATUS
from batlight.nn import Model
from batlight_plugins.soc.data.stretches import Recording
from batlight_plugins.soc.suites.cases import CASES, LABEL, runs
from batlight_plugins.soc.suites.rows import ELAPSED_S, FIRST, SECONDS, outputs_at_rows

MODEL = "model"
Suite = dict[str, dict[str, dict[str, Any]]]  # scores by case and method

_WRONG_POINTS = 5.0


def run_service_suite(models: Mapping[str, Model], logs: Sequence[Recording]) -> Suite:
    """The means over the logs, the largest error, and under `per_cell` each log's scores."""
    rated_ah, suite = models[MODEL].spec.rated_capacity_ah, {}
    for case in CASES:
        per_log: dict[str, dict[str, Any]] = {name: {} for name in models}
        for log in logs:
            log_runs = runs(log.table, log.soc_percent, case, rated_ah)
            for name, model in models.items():
                outputs = (outputs_at_rows(model, run) for run in log_runs)
                per_log[name][log.name] = _pooled([scores(model, r) for r in outputs if len(r)])
        suite[case] = {k: _pooled(list(v.values())) | {"per_cell": v} for k, v in per_log.items()}
    return suite


def scores(model: Model, rows: pd.DataFrame) -> dict[str, float]:
    """Means are over time, so that they do not depend on how densely each part was logged.

    A row is silently wrong if it is trusted, far off, and its interval does not hold the label.
    """
    errors, mean = (rows[ESTIMATE] - rows[LABEL]).abs(), partial(np.average, weights=rows[SECONDS])
    found, silent = {"mae": mean(errors), "max": errors.max()}, errors > _WRONG_POINTS
    if model.intervals:
        values = model.with_bounds(rows, rows[ELAPSED_S], rows[FIRST])
        inside = rows[LABEL].between(values["lower"], values["upper"])
        found["coverage_percent"], silent = 100 * mean(inside), silent & ~inside
        found["width"] = mean(values["upper"] - values["lower"])
    found["untrusted_percent"] = 100 * mean(rows[STATUS] != 0)
    found["silently_wrong_percent"] = 100 * mean(silent & (rows[STATUS] == 0))
    return found | {f"last_{k}": rows[k].iloc[-1] for k in model.extras if k.startswith("soh_")}


def _pooled(parts: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Each run of a log counts the same, and so does each log."""
    table = pd.DataFrame(parts)
    return {k: float(table[k].max() if k == "max" else table[k].mean()) for k in table}
