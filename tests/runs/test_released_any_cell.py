"""What the first release of the models for any cell wrote. It is never regenerated."""

from pathlib import Path

import pandas as pd
import pytest

import batlight
from tests.helpers import REPOSITORY, read_json

RELEASED = REPOSITORY / "tests/fixtures/run_3"
EXPECTED = read_json(RELEASED / "expected.json")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_model_opens_and_its_saved_stream_goes_on(name):
    model = batlight.load(RELEASED / name if (RELEASED / name).exists() else name)
    stream, saved = model.stream(rated_capacity_ah=2.0), EXPECTED[name]
    stream.load_state_dict(saved["state_after_80_rows"])
    assert stream.state_dict() == saved["state_after_80_rows"]
    later = stream.estimate(pd.read_csv(RELEASED / "../run_2/day.csv")[80:])[::10]
    expected = pd.DataFrame(saved["later"], later.index)
    pd.testing.assert_frame_equal(later[list(expected)], expected, atol=0.02)


def test_a_run_with_findings_and_no_scores_gets_its_report(cli):
    result = cli("report", RELEASED / "slow_test", "-o", "page.html")
    assert result.status == 0, result.err
    assert "a table of 6 points" in Path("page.html").read_text("utf-8")
