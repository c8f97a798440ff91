"""Tell what each folder holds, and render the page."""

import html
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd

from batlight.errors import BatlightError
from batlight.nn import Model
from batlight.report import comparison, estimates, fleet, run, search
from batlight.report.blocks import PLOT_STYLE, Article
from batlight.report.comparison_table import ComparisonTable
from batlight.runs.folder import RunFolder, StudyFolder, write_text

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    undefined=jinja2.StrictUndefined,
)


def is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return b'<meta name="generator" content="batlight' in file.read(1024)


def write_report(folders: Sequence[Path], output: Path) -> None:
    paths = list({path.resolve(): path for path in folders}.values())
    names = [path.resolve().name for path in paths]
    if len(set(names)) < len(names):
        names = list(map(str, paths))
    with matplotlib.rc_context(PLOT_STYLE):
        articles = list(map(_article, paths, names))
        runs = {n: RunFolder(p) for n, p in zip(names, paths, strict=True) if not _is_study(p)}
        if len(runs) > 1:
            articles.insert(0, comparison.side_by_side(runs))
    _write(articles, output)


def write_estimates_report(
    name: str, model: Model, results: Sequence[Any], given: Mapping[str, Any], output: Path
) -> None:
    with matplotlib.rc_context(PLOT_STYLE):
        _write([estimates.article(name, model, results, given)], output)


def fleet_report(
    name: str,
    model: Model,
    summary: pd.DataFrame,
    outcomes: Sequence[Any],
    given: Mapping[str, Any],
) -> bytes:
    with matplotlib.rc_context(PLOT_STYLE):
        return _rendered([fleet.article(name, model, summary, outcomes, given)]).encode()


def _rendered(articles: list[Article]) -> str:
    facts = {"articles": articles, "version": metadata.version("batlight")}
    return _TEMPLATES.get_template("page.html").render(facts)


def _write(articles: list[Article], output: Path) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    write_text(output, _rendered(articles))


def summary(path: Path) -> tuple[str, str]:
    """A fit's first sentences and its table of errors: as text, and as HTML for a notebook."""
    if _is_study(path):
        results = StudyFolder(path).read_results()
        over_folds = ComparisonTable(results["runs"], results["metrics"])
        lead, table = " ".join(over_folds.notes), over_folds.as_text()
    else:
        lead, table = run.summary(RunFolder(path))
    frame = pd.DataFrame(table.rows, columns=table.headings).set_index("").rename_axis(None)
    lead = f"Run {path}. {lead}"
    if frame.empty:
        return lead, f"<p>{html.escape(lead)}</p>"
    return f"{lead}\n{frame.to_string()}", f"<p>{html.escape(lead)}</p>\n{frame.to_html()}"


def _is_study(path: Path) -> bool:
    return StudyFolder(path).results.is_file()


def _article(path: Path, name: str) -> Article:
    folder, study = RunFolder(path), StudyFolder(path)
    try:
        if _is_study(path):
            results = study.read_results()
            return (search if results["kind"] == "tune" else comparison).article(results, study)
        if folder.metrics.is_file() and folder.provenance.is_file():
            return run.article(folder, name)
    except (KeyError, ValueError) as error:
        raise BatlightError(f"{path} is damaged or incomplete ({error!r:.200}).") from error
    raise BatlightError(f"{path} holds no finished run, comparison or search. Name its folder.")
