"""The page that ranks a fleet. Its lists are short, so its size does not grow with the fleet."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from batlight.data import TRUSTED, Ranking
from batlight.errors import number_of, shortlist
from batlight.io import UNIX_TIME
from batlight.nn import FINDING, Model
from batlight.notes import merged_notes
from batlight.report.blocks import Article, Banner, Picture, Section, Table
from batlight.report.estimates import NO_SAFETY, about_model
from batlight.report.plots import MODEL_COLOUR

_SHOWN, _FOLDED = 10, 490  # rows of a list
_MAX_SENTENCES = 2  # on the cells of one pack; the worst come first
_MAX_NAMES = 12  # beside a note


def article(
    name: str,
    model: Model,
    summary: pd.DataFrame,
    outcomes: Sequence[Any],
    given: Mapping[str, Any],
) -> Article:
    """`outcomes` has an item for each row of `summary`, with its `events` and its `result`."""
    failed, trusted = summary["error"] != "", summary[TRUSTED]
    doubted = ~(failed | trusted)
    facts = {"Batteries": len(summary), "Trusted": trusted.sum(), "Not trusted": doubted.sum()}
    facts["Failed"] = failed.sum()
    rankings = [r for r in model.spec.target.rankings() if r.column in summary]
    sections = [_ranked(ranking, summary[trusted], model) for ranking in rankings]
    if FINDING in summary:
        facts["With a cell finding"] = (with_finding := summary[FINDING].fillna("") != "").sum()
        sections.append(_findings(summary[with_finding], outcomes))
    causes = [
        (outcomes[n].name, c) for n in summary.index[doubted] for c in outcomes[n].result.causes
    ]
    errors = list(zip(summary["battery"][failed], summary["error"][failed], strict=True))
    notes = [(own.name, text) for own in outcomes for text in (*own.events, *own.result.warnings)]
    notes += [(own.name, text) for own in outcomes for _, text in own.result.notes]
    sections += [
        _notes("Not trusted", causes, "The latest estimate of each battery is trusted."),
        _notes("Failed", errors, "Each battery gave estimates."),
        _notes(
            "Notes on the data", notes, "Nothing was assumed, repaired or left out.", set(causes)
        ),
        about_model(model, given),
    ]
    lead = (
        f"The model '{Path(name).name}' gave these estimates for the end of each battery's logs. "
        f"summary.csv, beside this page, has a row for each battery. {' '.join(model.cautions)}"
    )
    banner = None
    if left_out := int((~trusted).sum()):
        banner = Banner(
            f"The rankings leave out {left_out:,} of {len(summary):,} batteries, which are not "
            "trusted or gave no estimates. The worst battery can be among them. Their causes are "
            "below."
        )
    figures = [(label, f"{count:,}") for label, count in facts.items()]
    return Article(f"Fleet: {model.spec.target.label}", lead, figures, sections, banner)


def _tables(headings: list[str], rows: Sequence[Any], total: int, text_columns: int) -> list[Table]:
    """The first rows, and some more behind a click."""
    tables = [Table(headings, rows[:_SHOWN], text_columns)] if rows else []
    if more := rows[_SHOWN : _SHOWN + _FOLDED]:
        rest = " (summary.csv has all)" * (total > _SHOWN + _FOLDED)
        tables.append(Table(headings, more, text_columns, folded=f"The next {len(more)}{rest}"))
    return tables


def _number(value: Any) -> str:
    return "-" if pd.isna(value) else f"{value:,}" if isinstance(value, int) else f"{value:z,.1f}"


def _ranked(ranking: Ranking, summary: pd.DataFrame, model: Model) -> Section:
    known = summary.dropna(subset=ranking.column)
    text = [ranking.text] if ranking.text else []
    if len(known) < len(summary) or known.empty:
        text.append(f"It is known for {len(known):,} of the {len(summary):,} trusted batteries.")
    if known.empty:
        return Section(ranking.title, text)
    worst = known.sort_values(ranking.column, ascending=not ranking.highest_first, kind="stable")
    worst = worst.head(_SHOWN + _FOLDED)
    columns = {
        "Battery": worst["battery"],
        ranking.label: map(_number, worst[ranking.column].tolist()),
    }
    if ranking.bounds and set(ranking.bounds) <= set(worst):
        level = f"{100 * model.intervals.level:g} % interval" if model.intervals else "Interval"
        lower, upper = (map(_number, worst[name].tolist()) for name in ranking.bounds)
        columns[level] = map("{} to {}".format, lower, upper)
    if UNIX_TIME in worst and worst[UNIX_TIME].notna().any():
        dates = pd.to_datetime(worst[UNIX_TIME], unit="s", errors="coerce")
        columns["Latest log"] = dates.dt.strftime("%Y-%m-%d").fillna("-")
    rows = list(zip(*columns.values(), strict=True))
    pictures = [_histogram(known[ranking.column], ranking.label)] if len(known) > _SHOWN else []
    return Section(ranking.title, text, [], pictures, _tables(list(columns), rows, len(known), 1))


def _histogram(values: pd.Series, label: str) -> Picture:
    figure = Figure(figsize=(7, 1.9), layout="constrained")
    axis = figure.subplots(subplot_kw={"xlabel": label, "ylabel": "batteries"})
    axis.hist(values.to_numpy(float), min(len(values) // 2, 50), color=MODEL_COLOUR, rwidth=0.9)
    axis.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return Picture.from_figure(f"All {len(values):,} batteries", figure, wide=True)


def _findings(packs: pd.DataFrame, outcomes: Sequence[Any]) -> Section:
    order = sorted(packs.index, key=lambda n: (-outcomes[n].result.faults, not packs[TRUSTED][n]))
    rows = [
        [
            outcomes[n].name + " (not trusted)" * (not packs[TRUSTED][n]),
            " ".join([f"{packs[FINDING][n]}.", *outcomes[n].result.findings[:_MAX_SENTENCES]]),
        ]
        for n in order[: _SHOWN + _FOLDED]
    ]
    counts = Counter(kind for n in order for kind in outcomes[n].result.kinds)
    listed = ", ".join(f"{kind.replace('_', ' ')} in {n:,}" for kind, n in sorted(counts.items()))
    text = (
        f"Findings in {number_of(len(packs), 'packs')}: {listed}."
        if counts
        else "No cell stands out."
    )
    return Section(
        "Cell findings",
        [text, NO_SAFETY],
        tables=_tables(["Battery", "Findings"], rows, len(packs), 2),
    )


def _notes(
    title: str, notes: Sequence[tuple[str, str]], nothing: str, said: set[Any] | None = None
) -> Section:
    """Each kind once, the most frequent first."""
    merged = merged_notes((note for note in notes if note not in (said or ())), apart=1)
    merged.sort(key=lambda note: -len(note.subjects))
    rows = [
        [shortlist(names, _MAX_NAMES), text, f"{len(names):,}"]
        for names, text in merged[: _SHOWN + _FOLDED]
    ]
    tables = _tables(["Batteries", "Note", "Count"], rows, len(merged), 2)
    return Section(title, [] if rows else [nothing], tables=tables)
