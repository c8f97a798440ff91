"""One verdict from the validation cases, and a report that does not contradict it."""

import html
import json
import shutil
from pathlib import Path

import pytest

from batlight.training import Verdict
from batlight.training.console import print_verdict
from batlight_plugins.soc.suites.cases import CASES
from batlight_plugins.soc.suites.standard import ServiceStandard
from tests.helpers import read_json

STANDARD = ServiceStandard(max_mae=5, level=0.9, remedy="Add logs.", flags={"ekf": "--use ekf"})


def suite(model, ekf, **in_aged):
    errors = {"model": model, "ekf": ekf}
    cases = {
        case: {name: {"mae": pair[number]} for name, pair in errors.items()}
        for number, case in enumerate(("logged", "aged"))
    }
    cases["aged"]["model"] |= in_aged
    return cases


@pytest.mark.parametrize(
    ("model", "ekf", "method", "words"),
    [
        ((1, 1), (0.99, 0.99), "model", "Use the model."),
        ((1, 1), (0.1, 4), "model", "better in 1 of 2 cases (logged), but its mean MAE is 2.05."),
        ((1, 1), (0.5, 1.2), "ekf", "Use the baseline ekf (--use ekf), not the model."),
        ((0.1, 6), (4, 4), "ekf", "The model has 3.05, and its MAE is over 5 in aged (6.00)"),
        ((4, 4), (0.1, 6), "model", "(logged), but its MAE is over 5 in aged (6.00)."),
        ((6, 9), (7, 20), None, "the model comes closest, but its MAE is over 5 in logged (6.00)"),
        ((9, 9), (1, 6), None, "the baseline ekf comes closest"),
    ],
)
def test_the_verdict_names_one_method_or_none(model, ekf, method, words):
    verdict = STANDARD.verdict(suite(model, ekf), {})
    assert (verdict.method, verdict.warns) == (method, method != "model")
    assert words in verdict.text
    assert verdict.text.startswith("No method is good enough.") == (method is None)


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        ({"coverage_percent": 10}, "90 % intervals hold too few references in aged (10 %)"),
        ({"silently_wrong_percent": 8}, "wrong without a warning in aged (8 %)"),
        ({"untrusted_percent": 50}, "not trusted in aged (50 %)"),
        (
            {
                "last_soh_percent": 123,
                "per_cell": {"a": {"last_soh_percent": 80}, "b": {"last_soh_percent": 166}},
            },
            "impossible SOH in aged (166 %)",
        ),
    ],
)
def test_the_lowest_error_does_not_excuse_another_flaw(scores, words):
    verdict = STANDARD.verdict(suite((1, 1), (4, 4), **scores), {})
    assert (verdict.method, words in verdict.text) == (None, True)


def test_the_test_data_chooses_nothing_but_can_warn():
    validation = suite((1, 1), (2, 2))
    assert not STANDARD.verdict(validation, suite((3, 3), (0.1, 0.1))).warns
    verdict = STANDARD.verdict(validation, suite((1, 1), (2, 2), coverage_percent=10))
    assert (verdict.method, verdict.warns) == ("model", True)
    assert verdict.text.startswith("On the test data, the model is not good enough: its 90 %")


def test_a_score_that_no_table_shows_is_cited_with_its_place():
    validation = suite((9, 9), (1, 6), silently_wrong_percent=8)
    assert "metrics.json" not in STANDARD.verdict(validation, {}).text
    validation["aged"]["ekf"]["silently_wrong_percent"] = 72
    words = "in aged (72 %) (the tables show only a baseline's MAE; metrics.json has its other"
    assert words in STANDARD.verdict(validation, {}).text


def test_without_validation_data_there_is_no_verdict():
    assert STANDARD.verdict({"logged": {"model": {"per_cell": {}}}}, {}) is None


def test_the_table_of_the_service_cases_fits_in_100_columns(capsys):
    shares = ("coverage_percent", "untrusted_percent", "silently_wrong_percent")
    scores = dict.fromkeys(("mae", "max", "width", *shares), 100.0)
    methods = dict.fromkeys(("model", "ekf_2rc", "counting_with_reset"), scores)
    print_verdict(Verdict("model", "Use the model.", dict.fromkeys(CASES, methods), False))
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 100
    assert (printed.count("100.000"), "counting_with_reset" in printed) == (8 * len(CASES), True)


def test_the_report_opens_with_the_verdict_and_its_table_and_no_other_headline(cli, soc_run):
    shutil.copytree(soc_run, "run")
    metrics = read_json("run/metrics.json")
    metrics["test"]["mae"] = 0.0  # as logged, it would beat every baseline
    Path("run/metrics.json").write_text(json.dumps(metrics))
    assert cli("report", "run").status == 0
    page, verdict = html.unescape(Path("run/report.html").read_text("utf-8")), metrics["verdict"]
    woken = verdict["cases"]["woken"]["ekf_2rc"]
    assert woken["per_cell"].keys().isdisjoint(metrics["per_cell"])
    order = [verdict["text"], "Test errors on", f"{woken['mae']:.3f}", "beside the baselines"]
    assert sorted(order, key=page.index) == order
    assert "beats every baseline" not in page
