import html
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight.data import Chart, Trace
from batlight.notes import merged_notes, note_kind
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


def shaded(axis):
    return [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axis.patches]


def test_the_plot_shades_each_untrusted_stretch_and_no_other():
    rows = np.arange(72_000)
    table = pd.DataFrame({"test_time_second": rows + 36_000 * (rows >= 36_000), "soc_percent": 50})
    trusted = (rows != 3600) & ~((rows >= 54_000) & (rows < 61_200))
    (axis,) = plot_chart(chart_of(table, SocTarget()), True, trusted).axes
    np.testing.assert_allclose(shaded(axis), [(1, 1), (25, 27)], atol=0.15)


def test_the_whole_plot_of_an_untrusted_forecast_is_shaded():
    chart = Chart("cycle", "SOH", [Trace("forecast", [100, 200, 300], [90, 85, 80])])
    (axis,) = plot_chart(chart, True, np.array([False])).axes
    np.testing.assert_allclose(shaded(axis), [axis.get_xlim()], atol=1)


def test_untrusted_estimates_open_the_page_with_a_banner_and_one_note(cli):
    log = pd.read_csv(FIXTURES / "run_1/discharges.csv")
    log.to_csv("good.csv", index=False)
    assert cli("estimate", "nasa-soh", "good.csv", *OUTPUTS).status == 0
    assert "trust" not in Path("page.html").read_text("utf-8").partition("<body>")[2].lower()

    for n in range(1, 6):
        early = log[(log.cycle_count < 2) | (log.voltage_volt > 3.6)]
        early.assign(cycle_count=early.cycle_count + 10 * n).to_csv(f"bad{n}.csv", index=False)
    assert cli("estimate", "nasa-soh", "good.csv", "bad*.csv", *OUTPUTS, "--force").status == 0
    page = Path("page.html").read_text("utf-8").partition("</h1>")[2]
    assert "Do not trust 5 of 18 estimates, in bad1.csv, bad2.csv" in page.partition("</p>")[0]
    assert page.count('<tr class="untrusted">') == page.count("2 of 3, not the last") == 5
    assert "bad3.csv: partly not trusted" in page
    shown, _, folded = page.partition("<details>")
    assert (shown.count("stops early"), "Cycle 52:" in folded) == (1, True)


def test_notes_merge_if_they_are_equal_or_many_differ_only_in_their_figures():
    notes = [("a", "Cold."), ("b", "Cold."), ("a", "Row 1."), ("b", "Row 2.")]
    assert merged_notes(notes) == [(["a", "b"], "Cold."), (["a"], "Row 1."), (["b"], "Row 2.")]
    cycles = {"a": "3", "b": "4, 6", "c": "1 to 9, 12 and 1,200 more", "d": "-2.5"}
    (note,) = merged_notes((cell, f"Cycle {spans}: odd.") for cell, spans in cycles.items())
    assert note == (list("abcd"), "Cycle 3: odd. The figures are those of a.")
    assert note_kind("Left out 1 row.") == note_kind("Left out 1,200 rows.") != note_kind("Cold.")


def test_the_terminal_gives_a_note_once_and_names_every_cell(cli):
    log = pd.read_csv(FIXTURES / "run_1/discharges.csv").query("voltage_volt > 3.6")
    pd.concat(log.assign(cell=name) for name in "abc").to_csv("all.csv", index=False)
    result = cli("estimate", "nasa-soh", "all.csv", "-o", "out.csv")
    (line,) = (line for line in result.err.splitlines() if "stops early" in line)
    assert line.startswith("warning: all.csv, cells a, b, c: Cycle 0, 1, 2:")
