"""The page on a search."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from batlight.report.blocks import Article, Picture, Section, Table
from batlight.report.plots import MODEL_COLOUR, OTHER_COLOURS
from batlight.runs.folder import StudyFolder

Json = Mapping[str, Any]

_SHOWN = 10  # trials in the table that is open


def ranked(results: Json) -> list[Json]:
    """The complete trials, from the best in the first objective."""
    sign = -1 if results["directions"][0] == "maximize" else 1
    complete = (trial for trial in results["trials"] if trial["values"])
    return sorted(complete, key=lambda trial: (sign * trial["values"][0], not trial["best"]))


def _keys(trials: Sequence[Json]) -> list[str]:
    return list(dict.fromkeys(key for trial in trials for key in trial["overrides"]))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


def trial_table(results: Json, trials: Sequence[Json], folded: str = "") -> Table:
    keys = _keys(trials)
    rows = [
        [trial["number"], *trial["values"], *(trial["overrides"].get(key, "") for key in keys)]
        for trial in trials
    ]
    headings = ["Trial", *results["objectives"], *(key.removeprefix("model.") for key in keys)]
    return Table(headings, [list(map(_text, row)) for row in rows], folded=folded)


def article(results: Json, folder: StudyFolder) -> Article:
    trials, (first, *further) = ranked(results), results["objectives"]
    states = Counter(trial["state"] for trial in results["trials"])
    facts = [(f"Trials {state}", str(count)) for state, count in states.items()]
    sections = []
    if trials:
        best = trials[0]
        facts.insert(0, (f"Best {first}", _text(best["values"][0])))
        shown = [trial for trial in trials if trial["best"]] if further else trials[:_SHOWN]
        baselines = [f"{key.partition(' ')[2]} {mae:.3f}" for key, mae in best["baselines"].items()]
        text = [
            f"Trial {best['number']} is in best.yaml.",
            f"The baselines' validation MAE: {'; '.join(baselines) or 'none'}.",
        ]
        tables = [trial_table(results, shown), trial_table(results, trials, "All complete trials")]
        legend = [("best", OTHER_COLOURS[0]), ("other trials", MODEL_COLOUR)]
        sections += [
            Section("The Pareto front" if further else "The best trials", text, tables=tables),
            Section("The search", legend=legend, pictures=_pictures(results, trials)),
        ]
    unfinished = []
    for trial in (trial for trial in results["trials"] if not trial["values"]):
        drawn = " ".join(f"{key}={_text(value)}" for key, value in trial["overrides"].items())
        unfinished.append([str(trial["number"]), trial["error"] or trial["state"], drawn])
    settings = Section("Settings", listing=folder.config.read_text("utf-8"))
    if unfinished:
        settings.title = "Unfinished trials and settings"
        settings.tables = [Table(["Trial", "Why it has no result", "Settings"], unfinished, 3)]
    lead = (
        f"A search over {results['recipe']}, on validation data alone. The best of many trials "
        "looks better than it is. Fit best.yaml to get its test error."
    )
    return Article(results["name"], lead, facts, [*sections, settings])


def _pictures(results: Json, trials: Sequence[Json]) -> list[Picture]:
    first, *further = results["objectives"]
    axes = {name: [t["values"][number] for t in trials] for number, name in enumerate(further, 1)}
    axes["trial"] = [trial["number"] for trial in trials]
    axes |= {key: [trial["overrides"].get(key) for trial in trials] for key in _keys(trials)}
    return [Picture.from_figure(name, _scatter(x, trials, first)) for name, x in axes.items()]


def _scatter(along: Sequence[Any], trials: Sequence[Json], objective: str) -> Figure:
    figure = Figure(figsize=(4.2, 2.6))
    axis = figure.subplots(gridspec_kw={"left": 0.17, "right": 0.96, "top": 0.96, "bottom": 0.12})
    shown = [trial for trial, value in zip(trials, along, strict=True) if value is not None]
    x = np.array([value for value in along if value is not None])
    y = np.array([trial["values"][0] for trial in shown])
    best = np.array([trial["best"] for trial in shown])
    if x.dtype.kind == "U":
        names = sorted(set(x), key=lambda name: (len(name), name))
        x = np.array([names.index(name) for name in x])
        axis.set_xticks(range(len(names)), [name[:16] for name in names])
        axis.set_xlim(-0.5, len(names) - 0.5)
    elif 0 < 20 * x.min() < x.max():
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter(NullFormatter())
    else:
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=x.dtype.kind == "i"))
    if 0 < 20 * y.min() < y.max():
        axis.set_yscale("log")
        axis.yaxis.set_major_formatter("{x:g}")
    axis.plot(x[~best], y[~best], "o", color=MODEL_COLOUR, alpha=0.5, markersize=5)
    axis.plot(x[best], y[best], "o", color=OTHER_COLOURS[0])
    axis.set_ylabel(objective[:40])
    return figure
