"""The page on a comparison, or on several runs."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from batlight.report.blocks import Article, Picture, Section, Table, score_text
from batlight.report.comparison_table import ComparisonTable, heading
from batlight.report.plots import MODEL_COLOUR, OTHER_COLOURS
from batlight.runs.folder import RunFolder, StudyFolder
from batlight.runs.scores import MODEL, outcome

_MAX_RATIO = 3.0  # times the worst model; a baseline beyond that is named at the edge
_COLOURS = {MODEL: MODEL_COLOUR, "branch": "0.5", "baseline": OTHER_COLOURS[0]}


def article(results: Mapping[str, Any], folder: StudyFolder) -> Article:
    table = ComparisonTable(results["runs"], results["metrics"])
    rows = []
    for run in table.runs:
        scores = run.get("scores", {}).get(MODEL, {})
        names = [run["variant"], run["folder"], run.get("error", ""), run["fold"] or ""]
        rows.append([*names, str(run["seed"]), *(score_text(scores.get(k)) for k in table.metrics)])
    failed = len(table.runs) - len(table.finished)
    headings = ["", "Folder", "Failure" if failed else "", "Fold", "Seed"]
    headings += map(heading, table.metrics)
    text = [f"{failed} of {len(rows)} runs failed."] if failed else []
    runs = Section(
        "The runs",
        [*text, "Each run has a report in its folder."],
        tables=[Table(headings, rows, 3, folded="" if failed else f"All {len(rows)} runs")],
        listing=folder.config.read_text("utf-8"),
    )
    return Article(results["name"], " ".join(table.notes), [], [*_overview(table), runs])


def side_by_side(folders: Mapping[str, RunFolder]) -> Article:
    runs = [{"variant": k, "fold": None, "seed": 0, **outcome(run)} for k, run in folders.items()]
    table = ComparisonTable(runs, ["mae", "rmse"])
    return Article(f"{len(runs)} runs side by side", " ".join(table.notes), [], _overview(table))


def _overview(table: ComparisonTable) -> list[Section]:
    sections = [Section("Results", tables=[table.as_text()])]
    if any(row.spread(table.metrics[0]) for row in table.rows):
        caption = f"A dot for each {table.unit}, and a bar at their mean"
        picture = Picture.from_figure(caption, _plot_rows(table), wide=True)
        sections.append(Section(f"{heading(table.metrics[0])} at a glance", pictures=[picture]))
    return sections


def _plot_rows(table: ComparisonTable) -> Figure:
    metric = table.metrics[0]
    rows = [row for row in table.rows if metric in row.values]
    model_errors = [error for row in rows if row.kind != "baseline" for error in row.values[metric]]
    edge = _MAX_RATIO * max(model_errors or [float("inf")])
    figure = Figure(figsize=(9, 0.7 + 0.26 * len(rows)), layout="constrained")
    axis = figure.subplots()
    for place, row in enumerate(rows):
        values, colour = row.values[metric], _COLOURS[row.kind]
        if (mean := sum(values) / len(values)) > edge > 0:
            where = {"xycoords": ("axes fraction", "data"), "ha": "right", "va": "center"}
            axis.annotate(f"{mean:.3g} →", (1, place), color=colour, **where)  # type: ignore[arg-type]
            continue
        axis.plot(values, [place] * len(values), "o", color=colour, alpha=0.5, markersize=5)
        axis.plot(mean, place, "|", color=colour, markersize=14, markeredgewidth=2)
    axis.set_yticks(range(len(rows)), [row.name[:60] for row in rows])
    axis.set(xlabel=heading(metric), ylim=(len(rows) - 0.5, -0.5))
    axis.grid(axis="y", color="0.93")
    return figure
