"""The page on what `batlight estimate` made of some files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from batlight.data import Estimates
from batlight.nn import Model
from batlight.report.blocks import Article, Picture, Section, Table
from batlight.report.plots import INTERVAL_COLOUR, chart_of, plot_chart, trace_colours

_MAX_PLOTS = 24  # more would make the page too large to send


def article(name: str, model: Model, results: Sequence[Any], given: Mapping[str, Any]) -> Article:
    """Each result has a `subject`, its `notes`, a table of `estimates` or None, and `curves`."""
    target, intervals = model.spec.target, model.intervals
    shared = os.path.commonprefix([r.subject for r in results])  # noqa: RUF071
    folder = shared[: shared.rfind(os.sep) + 1]
    named = [(r.subject.removeprefix(folder), r) for r in results]  # the page may be forwarded
    source, *others = {subject.partition(", cell ")[0] for subject, _ in named}
    if others:
        source = f"{len(others) + 1:,} files"
    else:
        named = [(subject.removeprefix(f"{source}, "), r) for subject, r in named]
    scored = [(subject, r) for subject, r in named if r.estimates is not None]
    scored.sort(key=lambda pair: target.rank(pair[1].estimates))
    tables = {subject: r.estimates for subject, r in scored}
    notes = sorted(([s, note] for s, r in named for note in r.notes), key=lambda row: row[0])
    count = sum(map(len, tables.values()))
    lead = f"The model '{Path(name).name}' gave {count:,} estimates for {source}. "
    level, band = "", "This model has no intervals."
    if intervals:
        level = f"{100 * intervals.level:g} % interval"
        band = f"The band is the {level}. It holds only for cells and loads like those in training."
    lines = {subject: target.overview(table, level) for subject, table in tables.items()}
    first = next(iter(lines.values()))
    facts = list(first.items()) if len(lines) == 1 else []
    wide, pictures, legend = len(tables) < 3, [], dict[str, str]()
    for subject, result in scored[:_MAX_PLOTS]:
        chart = target.chart(Estimates(result.estimates, [], result.curves))
        chart = chart or chart_of(result.estimates, target)
        pictures.append(Picture.from_figure(subject, plot_chart(chart, wide), wide))
        legend |= trace_colours(chart)
    legend |= {level: INTERVAL_COLOUR} if intervals else {}
    estimates = Section(target.label, legend=list(legend.items()), pictures=pictures)
    if len(pictures) < len(tables):
        estimates.text.append(f"The plots show the first {_MAX_PLOTS} of {len(tables)}.")
    rows = [[subject, *line.values()] for subject, line in lines.items()]
    overview = [] if facts else [Section("Overview", tables=[Table(["", *first], rows)])]
    remarks = Section("Notes on the data", ["Nothing was assumed, repaired or left out."])
    if notes:
        remarks = Section(remarks.title, tables=[Table(["File", "Note"], notes, text_columns=2)])
    about = {"Model": f"{model.outline}, {model.parameter_count:,} parameters"}
    about["Rated capacity in training"] = f"{model.spec.rated_capacity_ah:g} Ah"
    for channel, (low, high) in model.input_ranges.items():
        about[f"{channel} in training"] = f"{low:z.4g} to {high:z.4g}"
    about |= {"Intervals calibrated on": intervals.basis} if intervals else {}
    about |= {f"Given {k.replace('_', ' ')}": str(v) for k, v in given.items() if v is not None}
    made = Section("The model", tables=[Table(["", ""], list(about.items()), text_columns=2)])
    facts.append(("Notes on the data", str(len(notes))))
    sections = [*overview, estimates, remarks, made]
    return Article(f"{target.label} estimates", lead + band, facts, sections)
