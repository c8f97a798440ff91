"""The scores in a run folder, by method."""

import hashlib
from collections.abc import Mapping
from typing import Any

from batlight.runs.folder import RunFolder, read_json

MODEL = "model"
SUITES = ("service", "stress", "cases")  # each holds scores by case and method
_MODEL_COLUMNS = {
    "max": "Model's largest error",
    "coverage_percent": "Model's coverage / %",
    "width": "Model's interval width",
    "untrusted_percent": "Model not trusted / %",
    "silently_wrong_percent": "Model silently wrong / %",
}
_NOT_DETAILS = ("test", "val", "baselines", "branches", "verdict", *SUITES)

Scores = dict[str, float]  # by metric, such as `mae`, `all_rows.rmse` or `stress.cold_start.mae`


def flatten(nested: Mapping[str, Any], separator: str = ".") -> Scores:
    """The numbers in nested mappings, each under its joined keys."""
    flat: Scores = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}{separator}{k}": v for k, v in flatten(value, separator).items()}
        elif isinstance(value, int | float):
            flat[key] = value
    return flat


def suite_rows(suite: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """From scores by case and method: each method's MAE, and the model's other scores."""
    rows = {}
    for case, methods in suite.items():
        if methods:
            rows[case] = {name: scores.get("mae") for name, scores in methods.items()}
            model = methods[MODEL]
            rows[case] |= {column: model[k] for k, column in _MODEL_COLUMNS.items() if k in model}
    return rows


def describe_intervals(intervals: Mapping[str, Any]) -> str:
    level, held, width = (intervals[key] for key in ("level", "coverage_percent", "width"))
    return (
        f"The {100 * level:g} % intervals hold {held:.1f} % of the references, and their mean "
        f"width is {width:.2f}. They were calibrated on {intervals['basis']}."
    )


def scored_split(metrics: Mapping[str, Any]) -> str:
    return "test" if "test" in metrics else "val"


def by_method(metrics: Mapping[str, Any]) -> dict[str, Scores]:
    """From `metrics.json`: `model`, then each `branch: NAME` and `baseline: NAME`."""

    def with_suites(name: str, scores: Mapping[str, Any]) -> Scores:
        suites = {s: {k: v.get(name) for k, v in metrics.get(s, {}).items() if v} for s in SUITES}
        return flatten({**scores, **suites})

    details = {key: value for key, value in metrics.items() if key not in _NOT_DETAILS}
    methods = {MODEL: with_suites(MODEL, metrics.get(scored_split(metrics), {}) | details)}
    for name, scores in metrics.get("branches", {}).items():
        methods[f"branch: {name}"] = flatten(scores)
    for name, scores in metrics.get("baselines", {}).items():
        methods[f"baseline: {name}"] = with_suites(name, scores)
    return methods


def outcome(folder: RunFolder) -> dict[str, Any]:
    """What a comparison needs to know of a finished run."""
    metrics, provenance = read_json(folder.metrics), read_json(folder.provenance)
    split, data = scored_split(metrics), provenance["data"]
    scored = sorted(data["fingerprints"][name] for name in data["samples"].get(split, ()))
    training = provenance.get("training", {})
    return {
        "scores": by_method(metrics),
        "split": split,
        "data": data["description"],
        "scored_on": hashlib.sha256(repr(scored).encode()).hexdigest()[:16],
        "fusion": metrics.get("fusion"),
        "parameters": provenance["parameters"],
        "train_s": training.get("seconds"),
        "step_s": training.get("median_step_s"),
    }
