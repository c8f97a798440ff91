"""The six cases, the baselines that stand in them, and what a fit says of them."""

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.nn import Network
from batlight_plugins.networks.embeddings import IdentityEmbedding
from batlight_plugins.networks.encoders.tokenwise import IdentityEncoder
from batlight_plugins.soc.data.service_conditions import ServiceConditions
from batlight_plugins.soc.data.stretches import Recording
from batlight_plugins.soc.heads.counting_with_reset import CountingWithResetHead
from batlight_plugins.soc.suites import cases
from batlight_plugins.soc.suites.rows import outputs_at_rows
from batlight_plugins.soc.suites.service import run_service_suite
from tests import service_logs
from tests.helpers import SENSORS, cell_table, read_json, soc_spec


def test_woken_starts_eight_times_and_follows_each_for_an_hour():
    time_s = np.arange(0, 9 * 3600 + 1, 10)
    runs = cases.woken(cell_table(time_s, 0 * time_s, 0 * time_s), 2)
    spans = [tuple(run.test_time_second.iloc[[0, -1]] / 3600) for run in runs]
    assert spans == [(hour + 0.5, hour + 1.5) for hour in range(8)]


def test_offset_aged_and_glitches_change_the_readings_and_not_the_labels():
    log = service_logs.day(0)
    (up, down), (old,) = cases.offset(log, 3), cases.aged(log, 3)
    np.testing.assert_allclose(up.current_ampere - down.current_ampere, 0.2)
    np.testing.assert_allclose(old.current_ampere, 0.8 * log.current_ampere)
    (failed,) = cases.glitches(log, 3)
    changed = failed[failed != log].stack().dropna()
    assert len(changed) == np.ceil(len(log) / 2000)
    assert {(name, value) for (_, name), value in changed.items()} == {
        (SENSORS[1], 655.35), (SENSORS[0], 0), (SENSORS[0], 65.535), (SENSORS[2], -127),
    }  # fmt: skip
    assert all(run.soc_percent.equals(log.soc_percent) for run in (up, down, old, failed))


def test_asleep_keeps_the_first_minute_and_the_last_row_of_each_rest():
    ampere = [1, 0, 0, 0, 0.005, 0, 0, 1, 0, 0, 1]
    (run,) = cases.asleep(cell_table(30 * np.arange(11), np.ones(11), ampere), 3)
    assert run.index.tolist() == [0, 1, 2, 3, 6, 7, 8, 9, 10]


def test_a_training_window_sleeps_in_its_longest_rest_and_keeps_its_duration():
    c_rate = np.repeat([1.0, 0, 1, 0, 1], [5, 20, 5, 100, 5])
    kept, gap_s = ServiceConditions(sleep_share=1).sleep(c_rate, 10, np.random.default_rng(0))
    assert kept[:33].all()
    assert kept[129:].all()
    assert np.where(gap_s > 0, gap_s, 10).sum() == 10 * len(c_rate) > 10 * kept.sum()


def test_counting_keeps_its_count_in_a_gap_and_resets_only_after_the_taper():
    spec = soc_spec(period_s=10.0)
    model = Network(spec, IdentityEmbedding, IdentityEncoder, CountingWithResetHead).eval()
    model.head.full_volt.fill_(4.15)  # its look-up is still a line from 3.0 V to 4.2 V
    volt, ampere = np.repeat([[3.6, 3.0, 4.2, 4.2], [-3, 0, 3, 0.05]], [37, 5, 10, 30], 1)
    time_s = 10.0 * np.arange(len(volt)) + np.where(np.arange(len(volt)) > 36, 5000, 0)
    log = cell_table(time_s, volt, ampere, surface_temperature_celsius=25.0, target=0.0)
    estimates = outputs_at_rows(model, log).prediction
    np.testing.assert_allclose(estimates[[0, 36, 41, 81]], [50, 40, 40, 100], atol=0.01)
    assert estimates[55] < 45


def test_the_suite_scores_what_a_stream_gives(soc_run):
    model, log = batlight.load(soc_run), service_logs.day(0, trips=1).assign(target=0.0)
    (run,) = cases.asleep(log, 2)
    rows = outputs_at_rows(model.network, run)
    np.testing.assert_allclose(rows.prediction, model.stream().update(run), atol=1e-6)


def test_a_score_does_not_depend_on_how_densely_a_rest_was_logged(soc_run):
    model, log = batlight.load(soc_run).network, service_logs.day(0, trips=1)
    sparse = log[(log.current_ampere != 0) | (log.index % 10 == 0)]
    logs = [
        Recording(
            name=name, role="test", group="", table=rows, soc_percent=rows.soc_percent.to_numpy()
        )
        for name, rows in {"dense": log, "sparse": sparse}.items()
    ]
    scores = run_service_suite({"model": model}, logs)["logged"]["model"]["per_cell"]
    assert scores["sparse"]["mae"] == pytest.approx(scores["dense"]["mae"], rel=0.02)


def test_every_soc_report_has_the_suite_and_the_ekf_has_the_guard(soc_run):
    suite = read_json(soc_run / "metrics.json")["service"]
    assert list(suite) == ["logged", "woken", "offset", "aged", "glitches", "asleep"]
    mae = pd.DataFrame({c: {k: v["mae"] for k, v in m.items()} for c, m in suite.items()})
    assert list(mae.index) == ["model", "ekf_2rc", "counting_with_reset"]
    assert mae.glitches.ekf_2rc == pytest.approx(mae.logged.ekf_2rc, abs=0.01)
    assert mae.aged.counting_with_reset > mae.logged.counting_with_reset + 3
    page = (soc_run / "report.html").read_text("utf-8")
    assert "In service" in page
    assert f"{mae.woken.ekf_2rc:.3f}" in page
