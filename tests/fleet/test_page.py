import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.cell.chemistry import Chemistry
from batlight.fleet.battery import Outcome
from batlight.fleet.ledger import Result
from batlight.fleet.run import summary_of
from batlight.io import CURRENT, TIME, VOLTAGE
from batlight.report import fleet_report
from batlight_plugins.common.fade import fade
from tests.fleet_files import FLAGS, summary, whole_log, write


def listed(page, title):
    section = page.partition(f"<h2>{title}</h2>")[2].partition("</section>")[0]
    return re.findall(r'<tr><td class="text">([^<]*)', section)


def ageing(first_percent, fade_a_month, days=60):
    """One cycle of 60 % a day, with a row each minute. The logger sleeps in between."""
    rest, load = np.zeros(30), np.tile([-0.3, -0.9], 30)
    c_rate = np.tile(one := np.r_[rest, load, rest, np.full(120, 0.3), rest], days)
    time_s = (86400 * np.arange(days)[:, None] + 60 * np.arange(len(one))).ravel()
    size = (first_percent - fade_a_month * time_s / 86400 / 30) / 100
    soc, cell = 95 + (c_rate / 0.6).cumsum() / size, Chemistry.named("nmc").cell_model(2)
    volt = cell.voltage(soc, 2 * c_rate / size, 25, np.diff(time_s, prepend=0))
    return pd.DataFrame({TIME: time_s, VOLTAGE: volt.round(3), CURRENT: 2 * c_rate})


@pytest.mark.slow
def test_the_page_ranks_by_capacity_and_by_fade(cli):
    for name, truth in {"new": (100, 0), "old": (82, 0), "fading": (100, 3)}.items():
        write(ageing(*truth), f"logs/{name}.csv")
    for day, rows in (log := ageing(99, 3)).groupby(log[TIME] // (2 * 86400)):
        write(rows.assign(**{TIME: rows[TIME] % (2 * 86400)}), f"logs/undated/{day:02}.csv")
    write(ageing(90, 3, days=20), "logs/young.csv")
    write(ageing(100, 0, days=3).assign(**{CURRENT: lambda t: 4 * t[CURRENT]}), "logs/odd.csv")
    assert cli("fleet", *FLAGS, "--workers=1").status == 0
    page = Path("out/report.html").read_text()
    assert listed(page, "The lowest capacity") == ["old", "young", "undated", "fading", "new"]
    assert listed(page, "The fastest fade")[0] == "fading"
    assert set(listed(page, "Not trusted")) == {"odd"}
    fades = summary()["fade_percent_per_30_days"].dropna().to_dict()
    assert fades == pytest.approx({"new": 0, "old": 0, "fading": 3}, abs=0.8)


def test_the_fade_is_the_recent_slope_despite_an_outlier():
    age = pd.Series(np.arange(100))
    soh = pd.Series(np.r_[np.full(60, 100), 100 - 0.5 * np.arange(40)]).mask(age == 98, 20)
    assert fade(age, soh, 10, 30) == 0.5
    assert np.isnan(fade(age[:9], soh[:9], 10, 30))


def test_a_name_stays_text(cli):
    write(whole_log(), "logs/=1+1 <b>.csv")
    assert cli("fleet", *FLAGS, "--report=copy.html").status == 0
    assert list(summary().index) == ["'=1+1 <b>"]
    assert listed(Path("copy.html").read_text(), "The lowest capacity") == ["=1+1 &lt;b&gt;"]


def test_the_page_of_a_large_fleet_stays_small(plots):
    def outcome(n):
        latest = {"trusted": n % 7 > 0, "soc_percent": 50.0, "soh_percent": 100 - n / 500}
        causes = [] if latest["trusted"] else [f"Do not trust {n} steps."]
        return Outcome(f"b{n}", Result(latest=latest, causes=causes, notes=[["a", f"Gaps: {n}."]]))

    outcomes, network = list(map(outcome, range(10_000))), batlight.load("any-nmc").network
    page = fleet_report("any-nmc", network, summary_of(outcomes), outcomes, {}).decode()
    assert listed(page, "The lowest capacity")[:4] == ["b9999", "b9998", "b9997", "b9995"]
    assert "leave out 1,429 of 10,000" in page
    assert len(page) < 300_000
