from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.data import HeldOutErrors, Intervals
from batlight_plugins.soc.data.simulated import SimulatedDrive
from batlight_plugins.soc.target import SocIntervals
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from tests.helpers import TINY, read_json


def test_the_conformal_rank_by_hand():
    errors = HeldOutErrors(np.arange(1.0, 20) * (-1) ** np.arange(19), np.zeros(19))
    assert Intervals.calibrate([errors], 0.9, "").half_widths == [18]  # the ⌈0.9 × 20⌉th of 19


def test_a_long_life_counts_no_more_than_a_short_one():
    cells = [HeldOutErrors(np.full(n, error), np.zeros(n)) for n, error in ((1000, 1.0), (10, 5.0))]
    assert Intervals.calibrate(cells, 0.9, "").half_widths == [5]


def test_soc_intervals_cover_fresh_streams_at_every_age_and_narrow():
    rng, elapsed_s = np.random.default_rng(0), np.arange(0.0, 7200, 4)
    spreads = {50.0: 0.3 + 3 / (1 + elapsed_s / 60), 100.0: 0.05 + elapsed_s / 7200}
    streams = [
        HeldOutErrors(rng.normal(0, sd), elapsed_s, first) for first, sd in [*spreads.items()] * 40
    ]
    intervals = SocIntervals.calibrate(streams, 0.9, "")
    for first, sd in spreads.items():
        lower, upper = intervals.around_soc(
            50 + rng.normal(0, sd, (200, len(sd))), elapsed_s, first
        )
        inside = (lower <= 50) & (upper >= 50)
        assert inside.mean() == pytest.approx(0.9, abs=0.01)
        assert inside[:, :75].mean() == pytest.approx(0.9, abs=0.05)
    assert intervals.half_widths[0] > 5 * intervals.half_widths[-1]


def test_validation_cycles_of_the_training_cells_give_no_intervals(trained_run):
    assert "intervals" not in read_json(trained_run / "metrics.json")
    assert batlight.load(trained_run).network.intervals is None


def test_held_out_cells_calibrate_and_every_command_shows_the_result(cli):
    assert "90 % intervals hold" in cli("fit", *TINY, "--data.val_cells=[v]", "--run_dir=run").out
    cell = SimulatedAgeing(cycles=12).load_cell("v")
    cell.table.to_csv("v.csv", index=False)
    assert cli("estimate", "run", "v.csv", "-o", "out.csv").status == 0
    estimates = pd.read_csv("out.csv")
    worst = (estimates.soh_percent - list(cell.soh_percent.values())).abs().max()  # 12th of 12
    np.testing.assert_allclose(estimates.soh_upper_percent - estimates.soh_percent, worst, 1e-3)
    np.testing.assert_allclose(estimates.soh_percent - estimates.soh_lower_percent, worst, 1e-3)

    rows, held = (
        pd.read_parquet("run/predictions.parquet"),
        read_json("run/metrics.json")["intervals"],
    )
    inside = (rows.prediction - rows.target).abs() <= worst
    assert held["coverage_percent"] == pytest.approx(100 * inside.mean())
    assert "Inside the 90 % interval" in Path("run/report.html").read_text()
    assert cli("test", "-c", "run/config.yaml", "--run_dir=again").status == 0
    assert read_json("again/metrics.json")["intervals"] == held


@pytest.mark.slow
def test_refits_are_fits_without_those_cells_and_leave_the_model_alone(cli, trained_run):
    assert cli("fit", *TINY, "--intervals.refits=2", "--run_dir=run").status == 0
    assert read_json("run/metrics.json")["test"] == read_json(trained_run / "metrics.json")["test"]
    errors = []
    for seen, unseen in ("ab", "ba"):
        cells = [f"--data.train_cells=[{seen}]", f"--data.test_cells=[{unseen}]"]
        cli("fit", *TINY, *cells, f"--run_dir={seen}")
        errors += (
            pd.read_parquet(f"{seen}/predictions.parquet").eval("abs(prediction - target)").tolist()
        )
    (half_width,) = batlight.load("run").network.intervals.half_widths
    assert half_width == pytest.approx(sorted(errors)[22], rel=1e-4)  # the ⌈0.9 × 25⌉th of 24


def test_a_stream_gives_the_intervals_of_estimate_also_after_a_restore(soc_run):
    model = batlight.load(soc_run)
    whole = next(SimulatedDrive(temperatures=[25]).load_recordings()).table
    for table in (whole[:801], whole[2000:2801]):
        expected, stream = model.estimate(table), model.stream()
        stream.update(table[:400])
        (restored := model.stream()).load_state_dict(stream.state_dict())
        restored.update(table[400:-1])
        restored.step(table.iloc[-1])
        bounds = expected[["soc_lower_percent", "soc_upper_percent"]].to_numpy()
        assert restored.interval == pytest.approx(tuple(bounds[-1]), abs=1e-3)
    assert np.ptp(bounds[0]) > np.ptp(bounds[-1])
    assert (
        "coverage_percent" in read_json(soc_run / "metrics.json")["stress"]["cold_start"]["model"]
    )


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--intervals.level=90", "from 0 to below 1"),
        ("--intervals.refits=1", "at least 2"),
        ("--intervals.refits=[[x]]", "'x' is not trained on"),
        ("--intervals.refits=[[a,b]]", "some cells out, and keep some"),
    ],
)
def test_a_mistake_is_refused_before_training(cli, flag, message):
    assert message in cli("fit", *TINY, flag).err
    assert not Path("runs").exists()
