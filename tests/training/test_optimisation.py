from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Timer
from torch.optim.optimizer import register_optimizer_step_post_hook

from batlight.training import WarmupCosine
from tests.helpers import TINY, experiment_of, read_json


def rates(optimizer, scheduler, steps):
    seen = []
    for _ in range(steps):
        seen.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return seen


def test_warmup_then_the_cosine_of_torch():
    ours, theirs = (torch.optim.SGD([torch.zeros(1)], lr=2.0) for _ in range(2))
    schedule = WarmupCosine(ours, warmup_fraction=0.2)
    schedule.spread_over(20)
    cosine = rates(theirs, torch.optim.lr_scheduler.CosineAnnealingLR(theirs, 16), 16)
    assert rates(ours, schedule, 20) == pytest.approx([0.5, 1, 1.5, 2, *cosine])


def test_the_cosine_ends_when_the_time_is_up(cli, monkeypatch):
    """On a clock by which each step takes a second."""
    seen, step = [], torch.optim.AdamW.step

    def recorded(optimizer, *arguments, **options):
        seen.append(optimizer.param_groups[0]["lr"])
        return step(optimizer, *arguments, **options)

    monkeypatch.setattr(torch.optim.AdamW, "step", recorded)
    monkeypatch.setattr(Timer, "time_elapsed", lambda *_: len(seen))
    limits = ["--trainer.max_epochs=1000", "--trainer.max_time=00:00:00:10"]
    schedule = ["--model.optimizer.lr=0.002", "--model.lr_scheduler.warmup_fraction=0"]
    assert cli("fit", *TINY, *limits, *schedule, "--run_dir=run").status == 0
    cosine = 0.001 * (1 + torch.cos(torch.pi * torch.arange(10) / 10))
    assert seen == pytest.approx(cosine.tolist(), rel=1e-4)
    logged = Path("run/logs/version_0/metrics.csv").read_text()
    assert read_json("run/provenance.json")["training"]["epochs"] == 4
    assert "\n3,9," in logged  # the unfinished epoch was validated too


@pytest.mark.parametrize(("algorithm", "order"), [("null", 2), ("value", torch.inf)])
def test_a_fused_optimiser_gets_clipped_gradients_in_bf16(cli, algorithm, order):
    sizes = []

    def record(optimizer, *_):
        own = [p.grad for group in optimizer.param_groups for p in group["params"]]
        sizes.append(torch.nn.utils.get_total_norm(own, order).item())

    flags = ["--model.optimizer.fused=true", "--trainer.precision=bf16-mixed"]
    flags += ["--trainer.gradient_clip_val=1e-3", f"--trainer.gradient_clip_algorithm={algorithm}"]
    with register_optimizer_step_post_hook(record):
        result = cli(
            "fit", *TINY, *flags, "--trainer.max_steps=1", "--trainer.limit_test_batches=0"
        )
    assert (result.status, sizes[0]) == (0, pytest.approx(1e-3, rel=1e-3))


def test_weight_decay_spares_the_state_matrix_skips_biases_and_norms():
    task = experiment_of([*TINY, "--model.lr_scheduler=null"]).model
    decayed, exempt = task.configure_optimizers().param_groups
    assert (decayed["weight_decay"], exempt["weight_decay"]) == (0.01, 0)
    names = {parameter: name for name, parameter in task.named_parameters()}
    assert len(decayed["params"]) + len(exempt["params"]) == len(names)
    assert {names[parameter].split(".")[-2] for parameter in decayed["params"]} == {
        "projection", "in_proj", "conv1d", "x_proj", "dt_proj", "out_proj", "gate",
    }  # fmt: skip
    assert all(names[parameter].endswith("weight") for parameter in decayed["params"])
