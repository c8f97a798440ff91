"""What the release with checkpoint format 3 wrote and computed. It is never regenerated."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import batlight
from tests.helpers import REPOSITORY, holds_all_of, read_json

RELEASED = REPOSITORY / "tests/fixtures/run_2"
EXPECTED = read_json(RELEASED / "expected.json")
LOGS = {"bms": "day.csv", "ekf.ckpt": "day.csv", "lg-hg2-bms": "../run_1/drive.csv"}


def stored_or_packaged(model):
    return RELEASED / model if (RELEASED / model).exists() else model


@pytest.mark.parametrize(
    ("model", "file", "flags"),
    [
        *((model, file, []) for model, file in LOGS.items()),
        ("charge.ckpt", "charges.csv", []),
        ("life.ckpt", "capacities.csv", []),
        ("tju-nca-soh", "charges.csv", ["--capacity=2"]),
        ("tju-nca-life.ckpt", "capacities.csv", ["--capacity=2"]),
    ],
)
def test_a_model_gives_the_same_estimates(cli, model, file, flags):
    result = cli("estimate", stored_or_packaged(model), RELEASED / file, "-o", "out.csv", *flags)
    assert result.status == 0, result.err
    expected = pd.read_csv(RELEASED / f"estimates/{Path(model).stem}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv")[list(expected)], expected, atol=1e-3)


@pytest.mark.parametrize("model", LOGS)
def test_a_saved_stream_goes_on(model):
    stream, saved = batlight.load(stored_or_packaged(model)).stream(), EXPECTED[model]
    stream.load_state_dict(saved["state_after_80_rows"])
    assert holds_all_of(stream.state_dict(), saved["state_after_80_rows"])
    later = stream.estimate(pd.read_csv(RELEASED / LOGS[model])[80:])[::10]
    expected = pd.DataFrame(saved["later"], later.index)
    pd.testing.assert_frame_equal(later[list(expected)], expected, atol=1e-3)


def test_a_bms_run_gives_the_same_scores_and_resumes_to_the_same_result(cli):
    for name in ("bms", "days"):
        shutil.copytree(RELEASED / name, name)
    assert cli("test", "-c", "bms/config.yaml", "--run_dir=again").status == 0
    stored, again = (pd.read_parquet(f"{run}/predictions.parquet") for run in ("bms", "again"))
    pd.testing.assert_frame_equal(again[stored.columns], stored, atol=1e-3)
    stored, again = (read_json(f"{run}/metrics.json")["service"] for run in ("bms", "again"))
    for case, methods in stored.items():
        for method, scores in methods.items():
            assert again[case][method]["mae"] == pytest.approx(scores["mae"], abs=2e-3)

    result = cli("fit", "-c", "bms/config.yaml", "--ckpt_path=bms", "--trainer.max_epochs=3")
    assert (result.status, "epoch 2/3" in result.out) == (0, False)
    assert read_json("bms/metrics.json")["test"] == pytest.approx(EXPECTED["bms resumed"], abs=5e-3)
