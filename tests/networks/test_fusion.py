from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight import BatlightError, registry
from batlight.nn import FusedNetwork
from batlight_plugins.networks.fusion import AvmFusion
from tests.helpers import TINY, experiment_of, read_json, soc_batch, soc_layout, soc_spec
from tests.pylontech_files import DAYS, write_pylontech


def plugin(kind, name, **options):
    return partial(registry.resolve(kind, name), **options)


def fused(name, **options):
    shared = {
        "embedding": plugin("embeddings", "linear", d_model=8),
        "head": plugin("heads", "observer"),
    }
    branches = {
        own: shared | {"encoder": plugin("encoders", own)} for own in ("gru", "tcn", "dlinear")
    }
    return FusedNetwork(soc_spec(), branches, plugin("fusion", name, **options)).train()


WITHOUT_FEEDBACK = [
    ("fixed", {"weights": [1, 2, 1]}),
    ("gate", {}),
    ("avm", {}),
    ("avm", {"form": "hard"}),
]


@pytest.mark.parametrize("form", ["soft", "hard"])
@pytest.mark.parametrize("delay", [1, 7])
@torch.no_grad()
def test_no_weight_depends_on_a_label_that_it_may_not_see_yet(form, delay):
    network = fused("avm", form=form, feedback_delay_steps=delay, memory_steps=0.1)
    batch = replace(soc_batch(size=16), target=50 + 30 * torch.randn(16, 40))
    before = network.fuse(batch)
    for now in (0, 9, 30):
        target = torch.cat([batch.target[:, :now], 50 + 30 * torch.randn(16, 40 - now)], 1)
        after = network.fuse(replace(batch, target=target))
        assert torch.equal(after.branches, before.branches)
        assert torch.equal(after.weights[:, : now + delay], before.weights[:, : now + delay])
        assert not torch.equal(after.weights[:, now + delay], before.weights[:, now + delay])


@pytest.mark.parametrize(("name", "options"), WITHOUT_FEEDBACK)
@torch.no_grad()
def test_without_feedback_labels_change_nothing_and_pieces_give_one_pass(name, options):
    network, batch = fused(name, **options), soc_batch()
    whole = network.fuse(batch)
    assert torch.equal(network(replace(batch, target=torch.rand(2, 40))), whole.estimate)
    torch.testing.assert_close(whole.weights.sum(-1), torch.ones(2, 40))
    state, pieces = network.initial_state(2), []
    for rows in (slice(0, 1), slice(1, 2), slice(2, 40)):
        estimates, state = network.advance(replace(batch, inputs=batch.inputs[:, rows]), state)
        pieces.append(estimates)
    torch.testing.assert_close(torch.cat(pieces, 1), whole.estimate, atol=1e-3, rtol=0)


def weights(fusion, estimates, errors=None):
    return fusion.weigh(estimates, errors, fusion.initial_state(1))[0][0]


def test_avm_with_feedback_against_pandas():
    errors = torch.randn(1, 60, 2) * torch.tensor([1.0, 2.0]) + torch.tensor([1.0, 0.0])
    errors[0, 20:25] = torch.nan
    recent = pd.DataFrame(errors[0].numpy()).ewm(com=5)
    level, variance = recent.mean().to_numpy() ** 2, recent.var(bias=True).to_numpy()
    soft, hard = (AvmFusion(soc_layout(), form, 5, 1) for form in ("soft", "hard"))
    inverse = 1 / (level + variance)
    flat = torch.zeros(1, 60, 2)
    np.testing.assert_allclose(
        weights(soft, flat, errors), inverse / inverse.sum(1, keepdims=True), atol=1e-3
    )
    votes = (level[:, 0] < level[:, 1]) / 2 + (variance[:, 0] < variance[:, 1]) / 2
    assert weights(hard, flat, errors)[2:, 0].tolist() == votes[2:].tolist()
    assert {0.5, 1} <= set(votes)


def test_avm_without_feedback_learns_where_each_branch_is_good_and_shuns_a_rough_one():
    fusion, target = AvmFusion(soc_layout()), torch.linspace(0, 100, 5000)
    fusion.fit([target[:, None] + torch.stack([0.1 + target / 50, 2.1 - target / 50], 1)], [target])
    ramp = target[None, :, None].expand(1, -1, 2)
    assert weights(fusion, ramp)[[0, 2500, -1], 0].tolist() == pytest.approx([1, 0.5, 0], abs=0.08)
    assert weights(fusion, ramp + torch.randn(1, 5000, 2) * torch.tensor([5, 0]))[2500, 0] < 0.1


def test_avm_finds_the_best_weights_for_branches_that_share_most_of_their_error():
    shared, own = 5 * torch.randn(200_000, 1), torch.randn(200_000, 2) * torch.tensor([1.0, 2.0])
    fusion = AvmFusion(soc_layout())
    target = 100 * torch.rand(200_000)
    fusion.fit([target[:, None] + shared + own], [target])
    assert weights(fusion, torch.full((1, 1, 2), 60.0))[0, 0] == pytest.approx(0.8, abs=0.03)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    write_pylontech(folder := tmp_path_factory.mktemp("pack") / "logs", DAYS[3:7])
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("delay", [None, 3])
def test_a_fused_model_fits_saves_and_estimates(plots, cli, logs, delay):
    flags = [f"--data.root={logs}", "--trainer.max_epochs=2", "--run_dir=run"]
    flags += [f"--model.fusion.feedback_delay_steps={delay}"] * bool(delay)
    result = cli("fit", "-c", "pack_avm", *flags)
    mode = "fusion avm with the reference 900 s late" if delay else "fusion avm without feedback"
    assert mode in result.out
    metrics, rows = read_json("run/metrics.json"), pd.read_parquet("run/predictions.parquet")
    assert metrics["fusion"] == mode
    for name in ("bigru", "informer"):
        error = (rows[f"branch_{name}"] - rows.target).abs().mean()
        assert metrics["branches"][name]["mae"] == pytest.approx(error)
    assert Path("run/fusion_weights.png").stat().st_size > 10_000
    assert batlight.load("run").network.fusion.squared_error.std() > 0

    estimate = ["estimate", "run", logs / "2021-03-21.csv.gz", "-o", "out.csv", "--force"]
    assert cli(*estimate, *["--reference=soc_percent"] * bool(delay)).status == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").soc_percent, rows.prediction, atol=1e-3)
    if delay:
        assert "runs without its feedback" in cli(*estimate).err
    else:
        assert "takes no feedback" in cli(*estimate, "--reference=soc_percent").err
        table = batlight.io.read_file(logs / "2021-03-21.csv.gz").table
        np.testing.assert_allclose(
            batlight.load("run").stream().update(table), rows.prediction[::2], atol=1e-3
        )
    assert cli("test", "-c", "run/config.yaml", "--run_dir=again").status == 0
    assert read_json("again/metrics.json")["test"] == pytest.approx(metrics["test"])


def test_soh_models_fuse_too_and_another_fusion_can_take_over_the_branches(cli):
    flags = [*TINY, "--model.branches={a: {}, b: {encoder: gru, head: mlp}}"]
    assert cli("fit", *flags, "--model.fusion=fixed", "--run_dir=run").status == 0
    rows = pd.read_parquet("run/predictions.parquet")
    np.testing.assert_allclose(rows.prediction, (rows.branch_a + rows.branch_b) / 2, atol=1e-4)
    still = ["--init_from=run", "--model.optimizer.lr=0", "--model.fusion=avm", "--run_dir=other"]
    assert cli("fit", *flags, *still).status == 0
    other = pd.read_parquet("other/predictions.parquet")
    np.testing.assert_allclose(other.branch_b, rows.branch_b, atol=1e-4)
    assert not np.allclose(other.prediction, rows.prediction)


def test_every_key_of_a_branch_can_be_overridden():
    Path("more.yaml").write_text(
        "extends: pack_avm\nmodel:\n  init_args:\n    branches:\n      informer: null\n"
        "      bigru: {encoder: {init_args: {pool: 2}}}\n      third: {encoder: lstm}\n"
    )
    flags = ["--model.branches.third.encoder=tcn", "--model.branches.third.encoder.n_layers=1"]
    branches = experiment_of(["-c", "more.yaml", *flags]).model.network.branches
    assert list(branches) == ["bigru", "third"]
    assert branches["bigru"].encoder.init_args.items() >= {"pool": 2, "context": 12}.items()
    assert branches["third"].encoder.init_args == {"n_layers": 1, "kernel_size": 3}
    single = ["--model.branches=null", "--model.fusion=null", "--model.encoder=tcn"]
    assert list(experiment_of(["-c", "pack_avm", *single]).model.network.slots) == [
        "embedding",
        "encoder",
        "head",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.branches.bigru=null"], "two or more model.branches, not 1"),
        (["--model.fusion=null"], "model.fusion is missing"),
        (["--model.branches.x={}"], r"model\.branches\.x\.encoder is missing"),
        (["--model.branches.bigru.encoders=gru"], "Did you mean 'encoder'"),
        (["--model.branches.bigru.encoder=grue"], "model.branches.bigru: No plugin named 'grue'"),
        (
            ["--model.branches.bigru.encoder.size=1"],
            "model.branches.bigru: Unknown key encoder.size",
        ),
        (["--model.branches.bigru.encoder.pool=many"], "Bad value for encoder.pool"),
        (
            ["--model.branches.bigru.encoder=sambamixer"],
            "'causal', which the branches.bigru.encoder",
        ),
        (["--model.branches.bigru.head=gated_charge"], r"model\.branches\.bigru\.head: "),
        (["--model.branches=[a,b]"], "Each branch has a name"),
        (["--model.fusion=fixed", "--model.fusion.weights=[1,1,1]"], "weights needs 2 numbers"),
        (["--model.fusion.feedback_delay_steps=0"], "at least one step late"),
    ],
)
def test_branches_that_do_not_fit(flags, message):
    with pytest.raises(BatlightError, match=message):
        experiment_of(["-c", "pack_avm", *flags])
