import io

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from batlight.metrics.ridge import PENALTIES
from batlight.report.plots import plot_worst_cells
from batlight_plugins.soh.discharge.baselines import ridge_estimates
from batlight_plugins.soh.discharge.sampler import to_batch
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from batlight_plugins.soh.discharge.target import SohTarget
from tests.helpers import TINY, experiment_of, spec


@pytest.fixture
def evaluate():
    experiment = experiment_of(
        [*TINY, "--data.start_cycles={x: [8, 99]}", "--model.end_of_life_percent=85"]
    )
    data = experiment.datamodule
    data.setup("test")

    def run(predict):
        rows = data.rows("test")
        return experiment.model.evaluate(rows.assign(prediction=predict(rows)), data, "test")

    return run


def test_ridge_matches_scikit_learn():
    data = SimulatedAgeing(
        train_cells=["a", "b", "c"], test_cells=["x"], cycles=15, channels=["voltage_volt"]
    )
    data.setup("fit")
    points = spec(
        ("voltage_volt", "current_ampere", "surface_temperature_celsius", "discharged_ah"), 32
    )
    x, y = {}, {}
    for split in ("train", "val", "test"):
        x[split] = to_batch(data.discharges(split), points).inputs.flatten(1).double().numpy()
        y[split] = data.rows(split).target
    models = [
        make_pipeline(StandardScaler(), Ridge(penalty)).fit(x["train"], y["train"])
        for penalty in PENALTIES
    ]
    best = min(models, key=lambda model: np.abs(model.predict(x["val"]) - y["val"]).mean())
    assert ridge_estimates(data, "test") == pytest.approx(best.predict(x["test"]), abs=0.01)


def test_errors_from_later_start_cycles(evaluate):
    result = evaluate(lambda rows: rows.target + np.where(rows.cycle_count < 8, 4, 1))
    assert result.pooled["mae"] == result.per_cell["x"]["mae"] == pytest.approx(3)
    assert list(result.details["from_cycle"]["x"]) == ["8"]
    assert result.details["from_cycle"]["x"]["8"]["mae"] == pytest.approx(1)


def test_a_missed_end_of_life_is_not_averaged_away(evaluate):
    assert evaluate(lambda rows: rows.target).pooled["aeole"] == 0
    missed = evaluate(lambda rows: rows.target.where(rows.cell == "x", 90))
    assert (missed.per_cell["x"]["aeole"], missed.per_cell["y"]["aeole"]) == (0, None)
    assert missed.pooled["aeole"] is None


def test_cell_names_stay_text_in_the_plot(plots):
    name = r"$\nosuch{$"
    rows = pd.DataFrame({"cell": name, "cycle_count": [0, 1], "target": 80.0, "prediction": 81.0})
    figure = plot_worst_cells(rows, [], SohTarget(), {}, title=name)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title() == name
