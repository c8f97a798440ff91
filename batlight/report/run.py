"""The page on one run."""

from collections import Counter, defaultdict
from typing import Any

import pandas as pd

from batlight import compat, registry
from batlight.data import Target
from batlight.errors import BatlightError, number_of, shortlist
from batlight.report.blocks import Article, Picture, Section, Table, score_table
from batlight.report.comparison_table import heading
from batlight.report.plots import (
    INTERVAL_COLOUR,
    MODEL_COLOUR,
    REFERENCE_COLOUR,
    cell_errors,
    colours_of,
    plot_cell,
    plot_learning,
)
from batlight.runs.folder import RunFolder, read_json
from batlight.runs.recipes import read_mapping
from batlight.runs.scores import MODEL, by_method, describe_intervals, scored_split

Json = dict[str, Any]

_MAX_CELLS, _MAX_ROWS_OPEN = 24, 12
_SPLITS = {"train": "Training", "val": "Validation", "test": "Test"}
_SUITES = {
    "service": (
        "In service",
        "MAE on each log as it was logged; woken at eight times for an hour; with an offset of the "
        "current sensor; as an aged cell; with failed readings; and asleep in its rests.",
    ),
    "stress": ("Under stress", "MAE with worse sensors, starts and loads."),
}
_OF_MODEL = {"max": "Model's largest error", "coverage_percent": "Model's coverage / %"}
_OF_MODEL["width"] = "Model's interval width"


def article(folder: RunFolder, name: str) -> Article:
    metrics, provenance = read_json(folder.metrics), read_json(folder.provenance)
    model = read_mapping(folder.config)["model"].get("init_args", {})
    sections, target = [], _target(provenance)
    if folder.predictions.is_file():
        rows, unit = pd.read_parquet(folder.predictions), provenance["data"].get("unit", "cells")
        sections += [Section("Advice", metrics.get("advice", [])), _errors(metrics)]
        sections += [_suite(metrics, "service", *_SUITES["service"])]
        sections += [_suite(metrics, "cases", "By case", target.about_cases)]
        sections += [_cells(rows, metrics, target, target.levels(model), unit)]
        columns = {"target": "reference", "prediction": MODEL}
        columns |= {name: name for name in metrics.get("baselines", {}) if name in rows}
        for title, text, table in target.report_tables(rows, columns, model):
            headings = {key: key for row in table.values() for key in row}
            sections.append(Section(title, [text], tables=[score_table(table, headings)]))
    sections += [
        _suite(metrics, "stress", *_SUITES["stress"]),
        _slot_plots(folder),
        _learning(folder, provenance),
    ]
    sections += [_data(provenance["data"]), _making(folder, model, provenance)]
    shown = [
        section
        for section in sections
        if section.tables or section.pictures or (section.title == "Advice" and section.text)
    ]
    return Article(name, _lead(metrics, provenance), _facts(metrics, provenance, target), shown)


def summary(folder: RunFolder) -> tuple[str, Table]:
    metrics = read_json(folder.metrics)
    lead = _lead(metrics, read_json(folder.provenance))
    if "intervals" in metrics:
        lead += f" {describe_intervals(metrics['intervals'])}"
    lead = " ".join([lead, *metrics.get("advice", ())])
    return lead, _errors(metrics).tables[0] if scored_split(metrics) in metrics else Table([""], [])


def _target(provenance: Json) -> Target:
    """A run whose plugin is not installed still gets a page, with plain labels."""
    try:
        return registry.resolve("targets", compat.target_of_run(provenance))()
    except BatlightError:
        return Target()


def _best_baseline(metrics: Json) -> tuple[str, float] | None:
    errors = {name: scores["mae"] for name, scores in metrics.get("baselines", {}).items()}
    return min(errors.items(), key=lambda pair: pair[1], default=None)


def _lead(metrics: Json, provenance: Json) -> str:
    split, data = scored_split(metrics), provenance["data"]
    if split not in metrics:
        return f"A fit on {data['description']} that was not scored."
    count, unit = len(data["samples"][split]), data.get("unit", "cells")
    lead = f"{_SPLITS[split]} errors on {data['description']}: "
    lead += f"{number_of(count, unit)}."
    if split == "val":
        lead += " The checkpoint was chosen on this data, so new cells may do worse."
    if best := _best_baseline(metrics):
        wins = metrics[split]["mae"] < best[1]
        lead += (
            " The model beats every baseline."
            if wins
            else f" The baseline {best[0]} is at least as good as the model."
        )
    return lead + (f" It uses the {metrics['fusion']}." if "fusion" in metrics else "")


def _facts(metrics: Json, provenance: Json, target: Target) -> list[tuple[str, str]]:
    scores = metrics.get(scored_split(metrics), {})
    unit = f" / {target.error_symbol}" if target.error_symbol else ""
    facts = [(heading(k) + unit, f"{scores[k]:.3f}") for k in ("mae", "rmse") if k in scores]
    if best := _best_baseline(metrics):
        facts.append((f"Best baseline's MAE: {best[0]}", f"{best[1]:.3f}"))
    if intervals := metrics.get("intervals"):
        level = f"Inside the {100 * intervals['level']:g} % interval"
        facts.append((level, f"{intervals['coverage_percent']:.1f} %"))
    facts.append(("Parameters", f"{provenance['parameters']:,}"))
    if training := provenance.get("training"):
        facts.append(("Training", f"{training['seconds']:.0f} s"))
    return facts


def _headings(metrics: Json) -> dict[str, str]:
    return {key: heading(key) for key in metrics[scored_split(metrics)]}


def _errors(metrics: Json) -> Section:
    methods, headings = by_method(metrics), _headings(metrics)
    tables = [score_table(methods, headings, kinds=[name.partition(":")[0] for name in methods])]
    if len(groups := metrics.get("per_group", {})) > 1:
        tables.append(score_table(groups, headings, "Model, by group"))
    return Section("Errors, beside the baselines", tables=tables)


def _cells(rows: pd.DataFrame, metrics: Json, target: Target, levels: Json, unit: str) -> Section:
    columns = [*metrics.get("baselines", {}), *(f"branch_{n}" for n in metrics.get("branches", {}))]
    colours, errors = colours_of(columns, rows), cell_errors(rows)
    shown, text = set(errors.nlargest(_MAX_CELLS).index), []
    if len(errors) > _MAX_CELLS:
        text.append(f"The {_MAX_CELLS} worst of {len(errors)} {unit}. The table has all.")
    legend, wide = [("reference", REFERENCE_COLOUR), (MODEL, MODEL_COLOUR)], len(errors) < 3
    scores, headings = metrics["per_cell"], _headings(metrics)
    if intervals := metrics.get("intervals"):
        text.append(describe_intervals(intervals))
        legend.append(("interval", INTERVAL_COLOUR))
        scores = {k: v | intervals["per_cell"][k] for k, v in scores.items()}
        headings |= {"coverage_percent": "Coverage / %", "width": "Width"}
    pictures = [
        Picture.of_figure(
            f"{cell}: MAE {errors[cell]:.3f}", plot_cell(part, colours, target, levels, wide), wide
        )
        for cell, part in rows.groupby("cell", sort=False)
        if cell in shown
    ]
    text += [f"The dotted line marks the {name}, {level:g}." for name, level in levels.items()]
    folded = f"The errors of all {len(errors)} {unit}" if len(errors) > _MAX_ROWS_OPEN else ""
    return Section(
        "Estimate against reference",
        text,
        [*legend, *colours.items()],
        pictures,
        [score_table(scores, headings, folded=folded)],
    )


def _suite(metrics: Json, key: str, title: str, text: str) -> Section:
    """Each method's MAE in each case, and the model's other scores."""
    rows = {}
    for case, methods in metrics.get(key, {}).items():
        if methods:
            rows[case] = {name: scores.get("mae") for name, scores in methods.items()}
            rows[case] |= {
                v: methods[MODEL][k] for k, v in _OF_MODEL.items() if k in methods[MODEL]
            }
    tables = [score_table(rows, {key: key for row in rows.values() for key in row})] if rows else []
    return Section(title, [text], tables=tables)


def _slot_plots(folder: RunFolder) -> Section:
    pictures = [
        Picture.of_png(path.stem.replace("_", " ").capitalize(), path.read_bytes())
        for path in folder.plots()
        if path.stem != "estimates"
    ]
    return Section("Inside the model", pictures=pictures)


def _learning(folder: RunFolder, provenance: Json) -> Section:
    """A resumed fit has several logs. Of an epoch that was repeated, the later one counts."""
    paths = sorted(folder.logs.glob("version_*/metrics.csv"), key=lambda p: (len(str(p)), p))
    logs = [pd.read_csv(path) for path in paths if path.stat().st_size]
    if not (training := provenance.get("training")) or not logs:
        return Section("")
    log, pictures = pd.concat(logs), []
    for column, caption in {"train_loss": "Training loss", "val_mae": "Validation MAE"}.items():
        if column in log:
            by_epoch = log.groupby(log["epoch"] + 1)[column].last().dropna()
            figure = plot_learning(by_epoch.loc[: training["epochs"]], training["best_epoch"])
            pictures.append(Picture.of_figure(caption, figure))
    text = f"The weights of epoch {training['best_epoch']} of {training['epochs']} were kept."
    return Section("Learning curves", [text], pictures=pictures)


def _data(data: Json) -> Section:
    unit = data.get("unit", "cells").capitalize()
    splits = [
        [_SPLITS[split], shortlist(list(n), _MAX_ROWS_OPEN), str(len(n)), f"{sum(n.values()):,}"]
        for split, n in data["samples"].items()
    ]
    tables = [Table(["", "Names", unit, "Samples"], splits, text_columns=2)]
    dropped = []
    for name, reasons in data["dropped"].items():
        cycles = defaultdict(list)
        for cycle, why in data.get("dropped_cycles", {}).get(name, {}).items():
            cycles[why].append(cycle)
        dropped += [
            [name, why, shortlist(cycles[why], _MAX_ROWS_OPEN), f"{n:,}"]
            for why, n in reasons.items()
        ]
    notes = [[name, note] for name, texts in data.get("notes", {}).items() for note in texts]
    for headings, rows, columns, label in (
        (["Dropped from", "Why", "Cycles", "Count"], dropped, 3, "What was dropped, and why"),
        (["File", "What its reader did"], notes, 2, "The readers' notes"),
    ):
        if rows:
            folded = label if (len(rows) > _MAX_ROWS_OPEN) else ""
            tables.append(Table(headings, rows, columns, folded=folded))
    totals = sum(map(Counter, data["dropped"].values()), Counter[str]())
    summed = "; ".join(f"{count:,} ({why})" for why, count in totals.items()) or "nothing"
    return Section("Data", [f"Dropped: {summed}."], tables=tables)


def _making(folder: RunFolder, model: Json, provenance: Json) -> Section:
    slots = {key: slot for key, slot in model.items() if isinstance(slot, dict)}
    parts = [f"{key}: {slot['class_path']}" for key, slot in slots.items() if "class_path" in slot]
    parts += [f"branch {name}" for name in model.get("branches") or ()]
    facts = {
        "Model": "; ".join(parts),
        "Seed": str(provenance["seed"]),
        "Device": "{device}, {precision}, threads: {threads}".format(**provenance),
        "Data fingerprint": provenance["data"]["fingerprint"],
        "Versions": ", ".join(f"{k} {v}" for k, v in provenance["versions"].items()),
    }
    table = Table(["", ""], list(facts.items()), text_columns=2)
    return Section("How it was made", tables=[table], listing=folder.config.read_text("utf-8"))
