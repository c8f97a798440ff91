"""From the runs of a comparison to its one table."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean, stdev
from typing import Any, NamedTuple

import pandas as pd
from scipy import stats

from batlight.report.blocks import Table
from batlight.runs.scores import MODEL

Run = Mapping[str, Any]  # `variant`, `fold`, `seed`, and its outcome or an `error`


class Spread(NamedTuple):
    mean: float
    sd: float | None

    @classmethod
    def from_values(cls, values: Sequence[float]) -> "Spread":
        return cls(fmean(values), stdev(values) if len(values) > 1 else None)

    def __str__(self) -> str:
        return f"{self.mean:.3f}" + (f" ± {self.sd:.3f}" if self.sd else "")


class Difference(NamedTuple):
    mean: float
    margin: float | None  # of the 95 % confidence interval

    def __str__(self) -> str:
        if self.margin is None:
            return f"{self.mean:+.3f}"
        direction = "higher" if self.mean > 0 else "lower"
        verdict = direction if abs(self.mean) > self.margin else "unclear"
        return f"{self.mean:+.3f} ± {self.margin:.3f}, {verdict}"


@dataclass(kw_only=True)
class Row:
    name: str
    kind: str  # model, branch or baseline
    values: dict[str, list[float]]  # by metric, one for each seed or fold; absent if undefined
    runs: str = ""
    parameters: int | None = None
    train_s: float | None = None
    difference: Difference | None = None  # in the first metric, from the first row

    def spread(self, metric: str) -> Spread | None:
        return Spread.from_values(self.values[metric]) if metric in self.values else None


class ComparisonTable:
    """A seed's value is its mean over the folds. With one seed, the folds are the values."""

    def __init__(self, runs: Sequence[Run], metrics: Sequence[str]) -> None:
        self.runs, self.metrics = runs, metrics
        self.finished = [run for run in runs if "scores" in run]
        self.unit = "seed" if len({run["seed"] for run in runs}) > 1 else "fold"
        variants = _grouped(runs, "variant")
        self.rows: list[Row] = []
        for name, own_runs in variants.items():
            self.rows.append(self._model_row(name, own_runs))
            for method in _methods(own_runs, "branch"):
                branch = Row(name=method, kind="branch", values=self._values(own_runs, method))
                if branch not in self.rows:
                    self.rows.append(branch)
        first, *others = (row for row in self.rows if row.kind == MODEL)
        for row in others:
            row.difference = self._difference(row, first)
        self.rows += self._baseline_rows(variants)

    def _values(self, runs: Sequence[Run], method: str) -> dict[str, list[float]]:
        """A seed that lacks a fold is left out, as its mean would be of other data."""
        units = [u for u in _grouped(runs, self.unit).values() if all("scores" in run for run in u)]
        return {
            metric: [fmean(run["scores"][method][metric] for run in unit) for unit in units]
            for metric in self.metrics
            if units and all(metric in r["scores"].get(method, {}) for unit in units for r in unit)
        }

    def _model_row(self, name: str, runs: Sequence[Run]) -> Row:
        done = [run for run in runs if "scores" in run]
        seconds = [run["train_s"] for run in done if run["train_s"] is not None]
        return Row(
            name=name,
            kind=MODEL,
            values=self._values(runs, MODEL),
            runs=f"{len(done)} of {len(runs)}" if len(done) < len(runs) else str(len(done)),
            parameters=done[0]["parameters"] if done else None,
            train_s=fmean(seconds) if seconds else None,
        )

    def _baseline_rows(self, variants: Mapping[Any, Sequence[Run]]) -> list[Row]:
        """One row for each baseline, or several if the variants' data gives it different scores."""
        rows = []
        for method in _methods(self.finished, "baseline"):
            alike: dict[str, list[tuple[str, dict[str, list[float]]]]] = defaultdict(list)
            for name, runs in variants.items():
                if values := self._values(runs, method):
                    shown = repr([str(Spread.from_values(series)) for series in values.values()])
                    alike[shown].append((name, values))
            for (name, values), *others in alike.values():
                more = f" and {len(others)} more" if others else ""
                label = f"{method} (data of {name}{more})" if len(alike) > 1 else method
                rows.append(Row(name=label, kind="baseline", values=values))
        return rows

    def _difference(self, row: Row, first: Row) -> Difference | None:
        """Folds are paired. Seeds are not, so they get Welch's interval."""
        ours, theirs = (side.values.get(self.metrics[0]) for side in (row, first))
        paired = self.unit == "fold"
        if not (ours and theirs) or (paired and "of" in row.runs + first.runs):
            return None
        mean = fmean(ours) - fmean(theirs)
        if min(len(ours), len(theirs)) < 2 or (paired and len(ours) != len(theirs)):
            return Difference(mean, None)
        samples = [[a - b for a, b in zip(ours, theirs, strict=True)]] if paired else [ours, theirs]
        if all(min(sample) == max(sample) for sample in samples):
            return Difference(mean, 0.0)
        test = stats.ttest_rel if paired else partial(stats.ttest_ind, equal_var=False)
        with warnings.catch_warnings(action="ignore"):  # SciPy warns if one side is constant
            return Difference(mean, float(test(ours, theirs).confidence_interval().high) - mean)

    @property
    def notes(self) -> list[str]:
        """What a reader must know to read the table correctly."""
        splits = {"val": "Validation", "test": "Test"}
        kinds = " and ".join(dict.fromkeys(splits[run["split"]] for run in self.finished))
        data = "; ".join(dict.fromkeys(run["data"] for run in self.finished))
        notes = [f"{kinds} errors on {data}."] if self.finished else []
        count = len({run[self.unit] for run in self.runs})
        if count > 1:
            averaged = self.unit == "seed" and any(run["fold"] for run in self.runs)
            ending = ", each a mean over the folds." if averaged else "."
            notes.append(f"Mean ± sd over {count} {self.unit}s{ending}")
            if any(row.difference for row in self.rows):
                notes.append("Δ is from the first row, with its 95 % confidence interval.")
        modes = {run["variant"]: run["fusion"] for run in self.finished if run["fusion"]}
        with_feedback = [k for k, mode in modes.items() if not mode.endswith("without feedback")]
        notes += [f"{variant}: {modes[variant]}." for variant in with_feedback]
        if len(with_feedback) < len(modes):
            notes.append(f"{'Other fusions' if with_feedback else 'Fusions'} get no feedback.")
        folds = _grouped(self.finished, "fold").values()
        if any(len({run["scored_on"] for run in runs}) > 1 for runs in folds):
            notes.append("Not all rows were scored on the same data: compare them with care.")
        return notes

    def as_text(self) -> Table:
        compared = any(row.difference for row in self.rows)
        delta = [f"Δ {heading(self.metrics[0])}"] if compared else []
        headings = ["", *map(heading, self.metrics), *delta, "Parameters", "Training", "Runs"]
        rows = [
            [
                row.name,
                *(str(row.spread(metric) or "-") for metric in self.metrics),
                *([str(row.difference or "")] if compared else []),
                "" if row.parameters is None else f"{row.parameters:,}",
                "" if row.train_s is None else f"{row.train_s:.0f} s",
                row.runs,
            ]
            for row in self.rows
        ]
        return Table(headings, rows, kinds=["" if r.kind == MODEL else r.kind for r in self.rows])

    def frame(self) -> pd.DataFrame:
        records = []
        for row in self.rows:
            record: dict[str, Any] = {"name": row.name, "kind": row.kind}
            for metric in self.metrics:
                record[metric], record[f"{metric}_sd"] = row.spread(metric) or (None, None)
            record["difference"], record["difference_margin"] = row.difference or (None, None)
            records.append(record | {k: getattr(row, k) for k in ("parameters", "train_s", "runs")})
        numbers = dict.fromkeys(list(records[0])[2:-1], float) | {"parameters": "Int64"}
        return pd.DataFrame(records).astype(numbers)

    def markdown(self) -> str:
        text = self.as_text()
        lines = [text.headings, ["---"] * len(text.headings), *text.rows]
        table = "".join(f"| {' | '.join(map(_escape, line))} |\n" for line in lines)
        return f"{table}\n{' '.join(map(_escape, self.notes))}\n"


def heading(metric: str) -> str:
    where, _, name = metric.rpartition(".")
    name = name.upper() if name in ("mae", "rmse", "mape", "aeole", "max", "p99", "r2") else name
    return f"{name} ({where.removeprefix('stress.')})" if where else name


def _escape(text: str) -> str:
    """Markdown takes an underscore inside a word as it is."""
    special = r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, r"\\\g<0>", " ".join(text.splitlines()))


def _grouped(runs: Iterable[Run], key: str) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[run[key]].append(run)
    return groups


def _methods(runs: Iterable[Run], kind: str) -> list[str]:
    names = (name for run in runs for name in run.get("scores", ()))
    return [name for name in dict.fromkeys(names) if name.startswith(f"{kind}: ")]
