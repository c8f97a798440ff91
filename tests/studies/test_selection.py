from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import yaml

from batlight.studies.feature_selection import subsets as selection
from tests.helpers import experiment_of, snapshot
from tests.pylontech_files import DAYS, write_pylontech

NAMES = ["a", "copy of a", "b", "noise", "flat"]


def examples(seed):
    a, b, noise, jitter = np.random.default_rng(seed).normal(size=(4, 500))
    return np.column_stack([a, -np.exp(a + 0.1 * jitter), b, noise, np.ones(500)]), 2 * a - b


def test_correlations_against_scipy_and_the_greedy_rule():
    inputs, target = examples(0)
    correlations = selection.Correlations.measure((inputs, target), NAMES)
    expected = np.abs(scipy.stats.spearmanr(inputs[:, :4], target).statistic)
    np.testing.assert_allclose(correlations.with_target[NAMES[:4]], expected[4, :4])
    np.testing.assert_allclose(correlations.between.iloc[:4, :4], expected[:4, :4])
    assert correlations.select(0.9) == ("a", "b", "noise")
    assert correlations.select(1) == ("a", "copy of a", "b", "noise")


def test_the_sweep_finds_the_features_that_made_the_label():
    train, val = examples(0), examples(1)
    subsets = selection.sweep(
        selection.Correlations.measure(train, NAMES), train, val, [0.5, 1], 2, {"b": 9}
    )
    chosen = subsets.iloc[selection.winners(subsets, np.array([[0.6, 0.2, 0.2]])).subset[0]]
    assert (chosen.features, chosen.cost) == (("a", "b"), 10)
    assert chosen.error < 1e-3


def test_q_by_hand():
    subsets = pd.DataFrame(
        {"error": [5, 2, 1], "count": [1, 2, 5], "cost": 7, "allowed": [1, 1, 0]}
    )
    weights = np.array([[0.4, 0.1, 0.5], [1, 0, 0], [0, 1, 0]])
    assert selection.objective(subsets, weights)[0].tolist() == pytest.approx([0.4, 0.125, 0.1])
    assert selection.winners(subsets, weights).subset.tolist() == [1, 1, 0]
    grid = selection.grid_weights(0.4)
    assert (len(grid), grid[:, 0].min()) == (28, 0.4)
    np.testing.assert_allclose(selection.dirichlet_weights(300, 0).sum(1), np.ones(300))


def test_the_command_writes_a_usable_fragment_and_never_looks_at_the_test_days(plots, cli):
    write_pylontech(Path("logs"), DAYS[3:7])
    command = ["select-features", "--config", "pack_features", "--data.root", "logs"]
    assert cli(*command, "--run_dir=first").status == 0
    features = yaml.safe_load(Path("first/features.yaml").read_text())["data"]["init_args"][
        "channels"
    ]
    assert 1 <= len(features) <= 3
    assert experiment_of(
        ["-c", "pack_avm", "-c", "first/features.yaml"]
    ).datamodule.spec.channels == tuple(features)
    assert len(list(Path("first").glob("*.png"))) == 3
    assert pd.read_csv("first/sensitivity.csv").analysis.value_counts().tolist() == [300, 28]

    tested = Path("logs/2021-03-21.csv.gz")
    log = pd.read_csv(tested)
    log.assign(SoC_1=log.SoC_1[::-1].to_numpy(), Voltage_2=50000).to_csv(tested, index=False)
    assert cli("select-features", "-c", "first/config.yaml", "--run_dir=second").status == 0
    assert Path("second/sweep.csv").read_text() == Path("first/sweep.csv").read_text()
    before = snapshot("first")
    assert "already exists" in cli(*command, "--run_dir=first").err
    assert snapshot("first") == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "recipe is missing"),
        (["-c", "pack_feature"], "Did you mean 'studies/pack_features'"),
        (["--recipe=demo"], "has no label at each step"),
        (["--recipe=soc_demo", "--weights=[1,1,1]"], "must sum to 1"),
        (["--recipe=soc_demo", "--costs={volt: 2}"], "no channel 'volt'"),
        (["--recipe=soc_demo", "--draw=2"], "Did you mean 'draws'"),
    ],
)
def test_mistakes(cli, flags, message):
    result = cli("select-features", *flags)
    assert (result.status, message in result.err) == (2, True), result.err
