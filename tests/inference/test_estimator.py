import shutil

import pandas as pd
import pytest
import torch

import batlight
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from tests.processes import run_python


@pytest.fixture
def table():
    return SimulatedAgeing(cycles=12).load_cell("x").table


@pytest.mark.slow
def test_a_lone_checkpoint_gives_the_test_estimates_in_a_fresh_process(trained_run, table):
    shutil.copy(trained_run / "best.ckpt", "model.ckpt")
    table.to_parquet("cell.parquet")
    run_python(
        "import sys, batlight, pandas; "
        "estimates = batlight.load('model.ckpt').estimate(pandas.read_parquet('cell.parquet')); "
        "estimates.to_parquet('out.parquet'); "
        "assert not {'lightning', 'torch._dynamo'} & sys.modules.keys()"
    )
    tested = pd.read_parquet(trained_run / "predictions.parquet").query("cell == 'x'")
    estimates = pd.read_parquet("out.parquet")
    assert estimates.cycle_count.tolist() == tested.cycle_count.tolist()
    assert estimates.soh_percent.tolist() == pytest.approx(tested.prediction.tolist(), abs=1e-4)


def test_unusable_cycles_are_named(trained_run, table):
    estimator = batlight.load(trained_run)
    table.loc[table.cycle_count.isin([2, 7]), "current_ampere"] *= -1
    with pytest.warns(UserWarning, match="Cycle 2, 7: no discharge"):
        assert len(estimator.estimate(table)) == 10
    with pytest.raises(batlight.BatlightError, match="no usable discharge"):
        estimator.estimate(table.assign(current_ampere=1.0))
    with pytest.raises(batlight.BatlightError, match="surface_temperature_celsius"):
        estimator.estimate(table.drop(columns="surface_temperature_celsius"))


def test_an_soh_model_says_that_it_cannot_stream(trained_run):
    with pytest.raises(batlight.BatlightError, match="cannot stream"):
        batlight.load(trained_run).stream()


def test_loading_leaves_the_random_state_alone(trained_run):
    before = torch.get_rng_state()
    batlight.load(trained_run)
    assert torch.equal(torch.get_rng_state(), before)
