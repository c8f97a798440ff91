import html
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight.report.plots import chart_of, plot_chart
from batlight_plugins.soc.target import SocTarget
from tests.helpers import REPOSITORY

FIXTURES = REPOSITORY / "tests/fixtures"
OUTPUTS = ["-o", "out.csv", "--report", "page.html"]


@pytest.mark.parametrize(
    ("model", "file", "name"),
    [("lg-hg2-soc", "drive.csv", "soc"), ("nasa-soh-partial", "discharges.csv", "soh")],
)
def test_it_shows_the_estimates_their_band_and_every_note(plots, cli, model, file, name):
    result = cli("estimate", model, FIXTURES / "run_1" / file, *OUTPUTS)
    page, last = (
        html.unescape(Path("page.html").read_text("utf-8")),
        pd.read_csv("out.csv").iloc[-1],
    )
    notes = [line.split(": ", 2)[2] for line in result.err.splitlines()]
    assert notes
    assert all(note in page for note in notes)
    assert f"{name.upper()} estimates" in page
    assert f"{last[f'{name}_lower_percent']:.1f} to {last[f'{name}_upper_percent']:.1f} %" in page
    assert (page.count("data:image/svg"), str(FIXTURES) in page) == (1, False)


def test_a_file_without_estimates_is_noted_and_names_stay_text(cli, trained_run):
    shutil.copy(FIXTURES / "run_1/discharges.csv", "<i>$a_$.csv")
    pd.read_csv(FIXTURES / "run_1/drive.csv").assign(current_ampere=0.0).to_csv(
        "rest.csv", index=False
    )
    assert cli("estimate", trained_run, "<i>$a_$.csv", "rest.csv", *OUTPUTS).status == 0
    page = Path("page.html").read_text("utf-8")
    assert all(text in page for text in ("No estimates.", "has no intervals", "&lt;i&gt;$a_$.csv"))
    assert "<i>$" not in page


@pytest.mark.parametrize(("name", "message"), [("page.html", "exists"), ("page.pdf", ".html")])
def test_a_wrong_destination_is_refused_before_anything_is_written(cli, name, message):
    Path("page.html").write_text("mine")
    result = cli("estimate", "lg-hg2-soc", FIXTURES / "drive.csv", *OUTPUTS[:3], name)
    assert (result.status, message in result.err) == (2, True)
    assert (Path("page.html").read_text(), Path("out.csv").exists()) == ("mine", False)


def test_the_plot_keeps_a_peak_and_breaks_at_a_gap():
    rows = np.arange(50_000)
    table = pd.DataFrame({"test_time_second": rows + 1e5 * (rows > 30_000), "soc_percent": 50.0})
    table.loc[12_345, "soc_percent"] = 90
    table = table.assign(soc_lower_percent=table.soc_percent - 3, soc_upper_percent=95)
    (axis,) = plot_chart(chart_of(table, SocTarget()), wide=True).axes
    drawn = axis.lines[0].get_ydata()
    assert (np.nanmax(drawn), np.isnan(drawn).sum(), len(drawn) < 1000) == (90, 1, True)
    assert [path.vertices[:, 1].min() for path in axis.collections[0].get_paths()] == [47, 47]
