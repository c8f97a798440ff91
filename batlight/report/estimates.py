"""The page on what `batlight estimate` made of some files."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.data import TRUSTED, Estimates, Target
from batlight.errors import number_of, shortlist
from batlight.nn import Model
from batlight.report import plots
from batlight.report.blocks import Article, Banner, Picture, Section, Table
from batlight.report.notes import note_tables

_MAX_PLOTS = 24  # more would make the page too large to send
_MAX_PACKS = 4
NO_SAFETY = "This is no safety system. A cell can fail with no warning in its log."
_MAX_NAMES = 4  # in the banner
_NOT_TRUSTED = "not trusted"


def article(name: str, model: Model, results: Sequence[Any], given: Mapping[str, Any]) -> Article:
    """Each result has a `subject` and `notes`, and may have `estimates`, `curves` and `cells`."""
    target, intervals, (source, named) = model.spec.target, model.intervals, _named(results)
    scored = [(subject, r) for subject, r in named if r.estimates is not None]
    scored.sort(key=lambda pair: target.rank(pair[1].estimates))
    tables = {subject: r.estimates for subject, r in scored}
    count = number_of(sum(map(len, tables.values())), "estimates")
    lead = f"The model '{Path(name).name}' gave {count} for {source}. "
    level, band = "", "This model has no intervals."
    if intervals:
        level = f"{100 * intervals.level:g} % interval"
        band = f"The band is the {level}. It holds only for cells and loads like those in training."
    banner = _banner(tables)
    lines = {subject: target.overview(table, level) for subject, table in tables.items()}
    if banner:
        lines = {name: {"Trusted": _trust(tables[name])} | line for name, line in lines.items()}
    first, facts, sections = next(iter(lines.values())), list[tuple[str, str]](), []
    if len(lines) == 1:
        facts += first.items()
    else:
        rows = [[subject, *line.values()] for subject, line in lines.items()]
        kinds = ["" if table[TRUSTED].all() else "untrusted" for table in tables.values()]
        overview = Table(["", *first], rows, text_columns=2 if banner else 1, kinds=kinds)
        sections.append(Section("Overview", tables=[overview]))
    sections.append(_plots(scored, target, level))
    notes = note_tables([(subject, text) for subject, r in named for text in r.notes], "Note")
    nothing = [] if notes else ["Nothing was assumed, repaired or left out."]
    remarks = Section("Notes on the data", nothing, tables=notes)
    sections = [remarks, *sections] if banner else [*sections, remarks]
    facts.append((remarks.title, str(len(notes[0].rows) if notes else 0)))
    sections = [
        *_findings(scored),
        *sections,
        *_further(scored),
        *_cells(scored),
        about_model(model, given),
    ]
    return Article(f"{target.label} estimates", lead + band, facts, sections, banner)


def _named(results: Sequence[Any]) -> tuple[str, list[tuple[str, Any]]]:
    """The source of all, and a short name for each. No folder shows, as the page may be sent on."""
    shared = os.path.commonprefix([r.subject for r in results])  # noqa: RUF071
    folder = shared[: shared.rfind(os.sep) + 1]
    named = [(r.subject.removeprefix(folder), r) for r in results]
    source, *others = {subject.partition(", cell ")[0] for subject, _ in named}
    if others:
        return f"{len(others) + 1:,} files", named
    return source, [(subject.removeprefix(f"{source}, "), r) for subject, r in named]


def _banner(tables: Mapping[str, pd.DataFrame]) -> Banner | None:
    counts = {name: int((~table[TRUSTED]).sum()) for name, table in tables.items()}
    untrusted, total = sum(counts.values()), sum(map(len, tables.values()))
    if not untrusted:
        return None
    which = "this estimate" if total == 1 else f"{untrusted:,} of {total:,} estimates"
    if len(tables) > 1:
        which += f", in {shortlist([k for k, v in counts.items() if v], _MAX_NAMES)}"
    return Banner(
        f"Do not trust {which}. Red marks what is not trusted. The notes below give the causes and "
        "the remedies."
    )


def _trust(table: pd.DataFrame) -> str:
    """A line of the overview mostly shows the last estimate, so that one is named."""
    trusted = table[TRUSTED]
    if trusted.all() or not trusted.any():
        return "yes" if trusted.all() else "no"
    last = "also" if trusted.iloc[-1] else "not"
    return f"{trusted.sum():,} of {len(table):,}, {last} the last"


def _plots(scored: Sequence[tuple[str, Any]], target: Target, level: str) -> Section:
    wide, pictures, legend, marks = len(scored) < 3, [], dict[str, str](), dict[str, str]()
    for caption, result in scored[:_MAX_PLOTS]:
        chart = target.chart(Estimates(result.estimates, [], result.curves))
        chart = chart or plots.chart_of(result.estimates, target)
        trusted = result.estimates[TRUSTED].to_numpy()
        if not trusted.all():
            caption += f": {'partly ' if trusted.any() else ''}{_NOT_TRUSTED}"
            marks[_NOT_TRUSTED] = plots.UNTRUSTED_COLOUR
        pictures.append(Picture.from_figure(caption, plots.plot_chart(chart, wide, trusted), wide))
        legend |= plots.trace_colours(chart)
    legend |= ({level: plots.INTERVAL_COLOUR} if level else {}) | marks
    text = [f"The plots show the first {_MAX_PLOTS} of {len(scored)}."] * (len(scored) > _MAX_PLOTS)
    return Section(target.label, text, list(legend.items()), pictures)


def _findings(scored: Sequence[tuple[str, Any]]) -> list[Section]:
    packs = [(subject, r.cells) for subject, r in scored if r.cells]
    lines = [f"{name}: " * (len(packs) > 1) + text for name, c in packs for text in c.findings]
    return [Section("Findings", [*lines, NO_SAFETY])] if packs else []


def _further(scored: Sequence[tuple[str, Any]]) -> Iterator[Section]:
    for subject, result in [pair for pair in scored if pair[1].extension][:_MAX_PACKS]:
        if figures := result.extension.figures(result.estimates):
            pictures = [Picture.from_figure(k, figure, wide=True) for k, figure in figures.items()]
            yield Section(f"More on {subject}", pictures=pictures)


def _cells(scored: Sequence[tuple[str, Any]]) -> Iterator[Section]:
    for subject, result in [pair for pair in scored if pair[1].cells][:_MAX_PACKS]:
        figures, table = result.cells.figures(result.curves), result.cells.table
        shown = [name for name in table if not re.search("_(lower|upper)_", name)]
        rows = table[shown].map(lambda v: f"{v:z.4g}" if isinstance(v, float) else str(v))
        headings = [name.replace("_", " ") for name in shown]
        yield Section(
            f"The cells of {subject}",
            pictures=[Picture.from_figure(k, figure, wide=True) for k, figure in figures.items()],
            tables=[Table(headings, rows.to_numpy().tolist(), folded="Every cell")],
        )


def about_model(model: Model, given: Mapping[str, Any]) -> Section:
    about = {"Model": f"{model.outline}, {model.parameter_count:,} parameters"}
    about["Rated capacity in training"] = f"{model.spec.rated_capacity_ah:g} Ah"
    for channel, (low, high) in model.input_ranges.items():
        about[f"{channel} in training"] = f"{low:z.4g} to {high:z.4g}"
    about |= {"Intervals calibrated on": model.intervals.basis} if model.intervals else {}
    about |= {f"Given {k.replace('_', ' ')}": str(v) for k, v in given.items() if v is not None}
    return Section("The model", tables=[Table(["", ""], list(about.items()), text_columns=2)])
