import base64
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from batlight.data import Target
from batlight.report.plots import plot_cell
from tests.helpers import REPOSITORY, TINY, read_json

pytestmark = pytest.mark.usefixtures("plots")

HOSTILE = "<script>document.title='x'</script><img src=x>$\\a$ 电池"
OWN_PLOT = """
from matplotlib.figure import Figure
from batlight.nn import Encoder

class Plotting(Encoder):
    def forward(self, tokens):
        return tokens

    def figures(self, model, data, split):
        return {f"my_{split}_plot": Figure()}
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts += filter(None, [data.strip()])

    def after(self, text, count=1):
        start = self.texts.index(text) + 1
        return self.texts[start : start + count]


def read(path):
    return Page(Path(path).read_text(encoding="utf-8"))


def test_a_run_s_page_has_its_figures_and_needs_nothing_else(trained_run):
    page, metrics = read(trained_run / "report.html"), read_json(trained_run / "metrics.json")
    assert page.after("MAE / points") == [f"{metrics['test']['mae']:.3f}"]
    assert page.after("baseline: ridge") == [f"{metrics['baselines']['ridge']['mae']:.3f}"]
    assert any("is at least as good as the model" in text for text in page.texts)
    assert f"x: MAE {metrics['per_cell']['x']['mae']:.3f}" in page.texts
    assert {"Training loss", "Validation MAE"} <= set(page.texts)
    assert len(page.addresses) == 4
    assert all(address.startswith("data:image/") for address in page.addresses)

    rows = pd.read_parquet(trained_run / "predictions.parquet").query("cell == 'y'")
    page.texts = page.texts[page.texts.index("End of life") :]
    assert page.after("y") == [str(rows.cycle_count[rows.target >= 70].max() + 1)]


def test_an_soc_page_has_the_stress_suite_and_the_impulse_response(soc_run):
    page, stress = read(soc_run / "report.html"), read_json(soc_run / "metrics.json")["stress"]
    assert page.after("cold_start") == [f"{stress['cold_start']['model']['mae']:.3f}"]
    assert "Impulse response" in page.texts


@pytest.mark.slow
def test_a_plugin_s_own_plot_is_shown(cli, install):
    install("plotting", "[batlight.encoders]\nplotting = plotting:Plotting", OWN_PLOT)
    assert cli("fit", *TINY, "--model.encoder=plotting", "--run_dir=run").status == 0
    assert "My test plot" in read("run/report.html").texts


def test_what_was_dropped_is_shown_with_its_reason(cli):
    shutil.copytree(REPOSITORY / "tests/fixtures/format_2", "run")
    path = Path("run/provenance.json")
    provenance = read_json(path)
    provenance["data"] |= {"dropped": {"c7": {"outlier": 2}}}
    provenance["data"] |= {"dropped_cycles": {"c7": {"3": "outlier", "9": "outlier"}}}
    path.write_text(json.dumps(provenance))
    assert cli("report", "run").status == 0
    assert read("run/report.html").after("c7", 3) == ["outlier", "3, 9", "2"]


@pytest.mark.slow
def test_names_stay_text_in_a_browser(cli, tool, tmp_path):
    variants = json.dumps({HOSTILE: {}, "=1+1": {"data.length": 8}})
    flags = [*TINY[1:], f"--data.test_cells={json.dumps([HOSTILE])}", f"--variants={variants}"]
    assert cli("compare", "--recipes=[demo]", "--seeds=[0]", *flags, "--run_dir=s").status == 0
    assert '"\'=1+1"' in Path("s/table.csv").read_text()
    assert cli("report", "s", *Path("s/runs").glob("[!.]*"), "-o", "all.html").status == 0

    offline = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    offline += ["--disable-quic", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND"]
    browser = [tool("chromium"), "--headless", "--disable-gpu", f"--user-data-dir={tmp_path}/user"]
    browser += ["--no-sandbox"] * (os.geteuid() == 0)
    command = [*browser, *offline, "--dump-dom", (tmp_path / "all.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, text=True, timeout=120).stdout)
    assert page.texts[0] == "2 runs side by side"
    assert page.texts.count(HOSTILE) >= 4
    assert "script" not in page.tags
    pictures = [base64.b64decode(address.partition(";base64,")[2]) for address in page.addresses]
    assert any(HOSTILE in ElementTree.fromstring(picture).itertext() for picture in pictures)


def test_a_long_recording_keeps_its_worst_error():
    rows = pd.DataFrame({"test_time_second": np.arange(50_000.0), "target": 50.0})
    rows["prediction"] = np.where(rows.index == 12_345, 57.0, 50.0)
    errors = plot_cell(rows, {}, Target(), {}, False).axes[1].lines[-1].get_ydata()
    assert (max(errors), len(errors) <= 600) == (7, True)


@pytest.mark.parametrize("version", ["format_1", "format_2"])
def test_older_run_folders_get_a_page(cli, version):
    folder = REPOSITORY / "tests/fixtures" / version
    assert cli("report", folder, "-o", "page.html").status == 0
    mae = read_json(folder / "metrics.json")["test"]["mae"]
    assert read("page.html").after("MAE / points") == [f"{mae:.3f}"]


def test_only_a_report_is_replaced(cli, trained_run):
    Path("mine.html").write_text("mine")
    assert "already exists" in cli("report", trained_run, "-o", "mine.html").err
    assert Path("mine.html").read_text() == "mine"
    assert [cli("report", trained_run, "-o", "new.html").status for _ in range(2)] == [0, 0]
    assert re.search("nowhere holds no finished run", cli("report", "nowhere").err)
    assert not Path("nowhere").exists()
