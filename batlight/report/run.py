"""The page on one run."""

from collections import Counter
from typing import Any

import pandas as pd

from batlight import compat, registry
from batlight.data import Target
from batlight.errors import BatlightError, number_of, shortlist
from batlight.report import plots
from batlight.report.blocks import Article, Banner, Picture, Section, Table, score_table
from batlight.report.comparison_table import heading
from batlight.report.notes import note_tables
from batlight.runs.folder import RunFolder, read_json
from batlight.runs.recipes import read_mapping
from batlight.runs.scores import MODEL, by_method, describe_intervals, scored_split, suite_rows

Json = dict[str, Any]

_MAX_CELLS = 24  # more plots would make the page too large to send
_MAX_ROWS_OPEN = 12  # a longer table is folded
_SPLITS = {"train": "Training", "val": "Validation", "test": "Test"}
_ABOUT_SERVICE = (
    "MAE on each log as it was logged; woken at eight times for an hour; with an offset of the "
    "current sensor; as an aged cell; with failed readings; and asleep in its rests."
)
_ABOUT_VERDICT = (
    "The verdict rests on this MAE by case. The checkpoint was chosen on the same data, so new "
    "cells may do worse. The other tables give the errors on the test data."
)
_ABOUT_STRESS = "MAE with worse sensors, starts and loads."


def article(folder: RunFolder, name: str) -> Article:
    metrics, provenance = read_json(folder.metrics), read_json(folder.provenance)
    model = read_mapping(folder.config)["model"].get("init_args", {})
    sections, target = [], _target(provenance)
    if findings := metrics.get("findings"):
        sections.append(Section("What the fit found", tables=[_findings(findings)]))
        sections += [Section(k, tables=[score_table(v)]) for k, v in findings["tables"].items()]
    elif folder.predictions.is_file():
        rows, unit = pd.read_parquet(folder.predictions), provenance["data"].get("unit", "cells")
        sections += [
            _errors(metrics),
            _suite(metrics, "service", "In service", _ABOUT_SERVICE),
            _suite(metrics, "cases", "By case", target.about_cases),
            _cells(rows, metrics, target, target.levels(model), unit),
        ]
        columns = {"target": "reference", "prediction": MODEL}
        columns |= {name: name for name in metrics.get("baselines", {}) if name in rows}
        for title, text, table in target.report_tables(rows, columns, model):
            sections.append(Section(title, [text], tables=[score_table(table)]))
    sections += [_suite(metrics, "stress", "Under stress", _ABOUT_STRESS), _slot_plots(folder)]
    sections += [_learning(folder, provenance), _data(provenance["data"])]
    sections += [_how_it_was_made(folder, model, provenance)]
    shown = [section for section in sections if section.tables or section.pictures]
    if metrics.get("advice"):
        shown.insert(0, Section("Advice", metrics["advice"]))
    lead, facts, banner = _lead(metrics, provenance), _facts(metrics, provenance, target), None
    if verdict := metrics.get("verdict"):
        banner = Banner(verdict["text"], verdict["warns"])
        cases = score_table(suite_rows(verdict["cases"]))
        shown.insert(0, Section("The validation cases", [_ABOUT_VERDICT], tables=[cases]))
    return Article(name, lead, facts, shown, banner)


def summary(folder: RunFolder) -> tuple[str, Table]:
    metrics = read_json(folder.metrics)
    lead = _lead(metrics, read_json(folder.provenance))
    if findings := metrics.get("findings"):
        return lead, _findings(findings)
    if "intervals" in metrics:
        lead += f" {describe_intervals(metrics['intervals'])}"
    verdict = [metrics["verdict"]["text"]] if "verdict" in metrics else []
    lead = " ".join([*verdict, lead, *metrics.get("advice", ())])
    return lead, _errors(metrics).tables[0] if scored_split(metrics) in metrics else Table([""], [])


def _findings(findings: Json) -> Table:
    return Table(["", ""], list(findings["facts"].items()), text_columns=2)


def _target(provenance: Json) -> Target:
    """A run whose plugin is not installed still gets a page, with plain labels."""
    try:
        return registry.resolve("targets", compat.target_of_run(provenance))()
    except BatlightError:
        return Target()


def _best_baseline(metrics: Json) -> tuple[str, float] | None:
    """None if the cases may say otherwise: the one main table is then no headline."""
    if "verdict" in metrics or "service" in metrics:
        return None
    errors = {name: scores["mae"] for name, scores in metrics.get("baselines", {}).items()}
    return min(errors.items(), key=lambda pair: pair[1], default=None)


def _lead(metrics: Json, provenance: Json) -> str:
    split, data = scored_split(metrics), provenance["data"]
    if "findings" in metrics:
        return metrics["findings"]["summary"]
    if split not in metrics:
        return f"A fit on {data['description']} that was not scored."
    count, unit = len(data["samples"][split]), data.get("unit", "cells")
    lead = f"{_SPLITS[split]} errors on {data['description']}: {number_of(count, unit)}."
    if split == "val":
        lead += " The checkpoint was chosen on this data, so new cells may do worse."
    if best := _best_baseline(metrics):
        if metrics[split]["mae"] < best[1]:
            lead += " The model beats every baseline."
        else:
            lead += f" The baseline {best[0]} is at least as good as the model."
    return lead + (f" It uses the {metrics['fusion']}." if "fusion" in metrics else "")


def _facts(metrics: Json, provenance: Json, target: Target) -> list[tuple[str, str]]:
    scores = {} if "findings" in metrics else metrics.get(scored_split(metrics), {})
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
    tables = [score_table(methods, headings)]
    tables[0].kinds = [name.partition(":")[0] for name in methods]
    if len(groups := metrics.get("per_group", {})) > 1:
        tables.append(score_table(groups, headings))
        tables[1].headings[0] = "Model, by group"
    return Section("Errors, beside the baselines", tables=tables)


def _cells(rows: pd.DataFrame, metrics: Json, target: Target, levels: Json, unit: str) -> Section:
    columns = [*metrics.get("baselines", {}), *(f"branch_{n}" for n in metrics.get("branches", {}))]
    colours, errors = plots.colours_of(columns, rows), plots.cell_errors(rows)
    shown, text = errors.nlargest(_MAX_CELLS).index, []
    if len(errors) > _MAX_CELLS:
        text.append(f"The {_MAX_CELLS} worst of {len(errors)} {unit}. The table has all.")
    legend = [("reference", plots.REFERENCE_COLOUR), (MODEL, plots.MODEL_COLOUR)]
    scores, headings = metrics["per_cell"], _headings(metrics)
    if intervals := metrics.get("intervals"):
        text.append(describe_intervals(intervals))
        legend.append(("interval", plots.INTERVAL_COLOUR))
        scores = {k: v | intervals["per_cell"][k] for k, v in scores.items()}
        headings |= {"coverage_percent": "Coverage / %", "width": "Width"}
    pictures, wide = [], len(errors) < 3
    for cell, part in rows[rows["cell"].isin(shown)].groupby("cell", sort=False):
        figure = plots.plot_cell(part, colours, target, levels, wide)
        pictures.append(Picture.from_figure(f"{cell}: MAE {errors[cell]:.3f}", figure, wide))
    text += [f"The dotted line marks the {name}, {level:g}." for name, level in levels.items()]
    table = score_table(scores, headings)
    if len(errors) > _MAX_ROWS_OPEN:
        table.folded = f"The errors of all {len(errors)} {unit}"
    legend += colours.items()
    return Section("Estimate against reference", text, legend, pictures, [table])


def _suite(metrics: Json, key: str, title: str, text: str) -> Section:
    rows = suite_rows(metrics.get(key, {}))
    return Section(title, [text], tables=[score_table(rows)] if rows else [])


def _slot_plots(folder: RunFolder) -> Section:
    pictures = [
        Picture.from_png(path.stem.replace("_", " ").capitalize(), path.read_bytes())
        for path in folder.plots()
        if path.stem != "estimates"
    ]
    return Section("Inside the model", pictures=pictures)


def _learning(folder: RunFolder, provenance: Json) -> Section:
    """A resumed fit has several logs. If an epoch was repeated, the later log counts."""
    paths = sorted(folder.logs.glob("version_*/metrics.csv"), key=lambda p: (len(str(p)), p))
    logs = [pd.read_csv(path) for path in paths if path.stat().st_size]
    if not (training := provenance.get("training")) or not logs:
        return Section("")
    log, pictures = pd.concat(logs), []
    for column, caption in {"train_loss": "Training loss", "val_mae": "Validation MAE"}.items():
        if column in log:
            by_epoch = log.groupby(log["epoch"] + 1)[column].last().dropna()
            figure = plots.plot_learning(by_epoch.loc[: training["epochs"]], training["best_epoch"])
            pictures.append(Picture.from_figure(caption, figure))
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
        reason_by_cycle = data.get("dropped_cycles", {}).get(name, {})
        for why, count in reasons.items():
            cycles = [cycle for cycle, reason in reason_by_cycle.items() if reason == why]
            dropped.append([name, why, shortlist(cycles, _MAX_ROWS_OPEN), f"{count:,}"])
    notes = [(name, note) for name, texts in data.get("notes", {}).items() for note in texts]
    noted = note_tables(notes, "What its reader did")
    drops = [Table(["Dropped from", "Why", "Cycles", "Count"], dropped, 3)] if dropped else []
    for own, label in ((drops, "What was dropped, and why"), (noted, "The readers' notes")):
        if own and len(own[0].rows) > _MAX_ROWS_OPEN:
            own[0].folded = label
        tables += own
    totals = sum(map(Counter, data["dropped"].values()), Counter[str]())
    summed = "; ".join(f"{count:,} ({why})" for why, count in totals.items()) or "nothing"
    return Section("Data", [f"Dropped: {summed}."], tables=tables)


def _how_it_was_made(folder: RunFolder, model: Json, provenance: Json) -> Section:
    slots = {key: slot for key, slot in model.items() if isinstance(slot, dict)}
    parts = [f"{key}: {slot['class_path']}" for key, slot in slots.items() if "class_path" in slot]
    parts += [f"branch {name}" for name in model.get("branches") or ()]
    facts = {
        "Model": "; ".join(parts) or f"task: {provenance.get('task')}",
        "Seed": str(provenance["seed"]),
        "Device": "{device}, {precision}, threads: {threads}".format(**provenance),
        "Data fingerprint": provenance["data"]["fingerprint"],
        "Versions": ", ".join(f"{k} {v}" for k, v in provenance["versions"].items()),
    }
    table = Table(["", ""], list(facts.items()), text_columns=2)
    return Section("How it was made", tables=[table], listing=folder.config.read_text("utf-8"))
