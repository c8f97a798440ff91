"""The checks on a slot. Each takes a prepared harness, and raises AssertionError with the cause."""

import copy
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from batlight.data import StepSampler
from batlight.data.step_resampler import STEP_FACTS
from batlight.errors import BatlightError
from batlight.export.step import NetworkStep, OneSample
from batlight.export.tracing import trace
from batlight.nn import Head
from batlight.nn.slots import tensors_of
from batlight.runs import checkpoint
from batlight.testing.harness import Harness

_TOLERANCE = 2e-3  # float32 rounds a percentage to about 1e-5, and sums in other orders


def expect(condition: Any, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


def expect_same(actual: Tensor, expected: Tensor, otherwise: str) -> None:
    expect(actual.shape == expected.shape, f"{otherwise}: the shapes differ")
    gap = (actual - expected).abs().max().item()
    expect(gap <= _TOLERANCE, f"{otherwise}: by up to {gap:.3g}")


@torch.no_grad()
def shapes(harness: Harness) -> None:
    """The output is finite, and laid out as `outputs` says. The batch is left alone."""
    declared = harness.slot.outputs.length, harness.slot.outputs.width

    def check(slot: Any, arguments: Any, output: Tensor) -> None:
        given = tuple(output.shape[1:])
        expect(given == declared, f"it gives (length, width) {given}, but `outputs` has {declared}")

    if harness.key not in ("head", "fusion"):
        harness.slot.register_forward_hook(check)
    for batch in (harness.batch(), harness.batch().part(slice(1))):
        assert batch.target is not None
        before, estimate, wanted = batch.inputs.clone(), harness.model(batch), batch.target.shape
        expect(estimate.shape == wanted, f"it gives {tuple(estimate.shape)}, not {tuple(wanted)}")
        expect(estimate.isfinite().all(), "its estimates are not finite")
        outputs = harness.model.outputs(batch)
        expect([*outputs][1:] == [*harness.model.extras], "its outputs are not its `extras`")
        expect(all(v.shape == wanted for v in outputs.values()), "its outputs differ in shape")
        expect(torch.equal(batch.inputs, before), "it changes the batch in place")
    if harness.model.branches:
        totals = harness.model.fuse(harness.batch()).weights.sum(-1)
        expect((totals - 1).abs().max() < 1e-5, "its weights do not sum to 1")


def gradients(harness: Harness) -> None:
    """Training reaches each of its parameters, and those of the slots before it."""
    owner = harness.slot if harness.key == "fusion" else harness.model
    if isinstance(harness.slot, Head) and not harness.slot.reads_tokens:
        owner = harness.slot
    estimate = torch.stack(list(harness.model.train().outputs(harness.batch()).values()))
    learned = {k: v for k, v in owner.named_parameters() if v.requires_grad}
    if estimate.requires_grad:
        (estimate * torch.randn_like(estimate)).sum().backward()
    for name, parameter in learned.items():
        if parameter.grad is None:
            raise AssertionError(f"no gradient reaches {name}")
        expect(parameter.grad.isfinite().all(), f"the gradient of {name} is not finite")


@torch.no_grad()
def batch_independence(harness: Harness) -> None:
    """In evaluation, a sample's estimate depends neither on the others nor on chance."""
    batch = harness.batch()
    together = harness.model(batch)
    expect_same(harness.model(batch), together, "two calls give different estimates")
    alone = [harness.model(batch.part(slice(n, n + 1))) for n in range(len(together))]
    expect_same(torch.cat(alone), together, "a sample's estimate depends on the rest of its batch")


@torch.no_grad()
def causality(harness: Harness) -> None:
    """No estimate depends on a later input, nor on its label or a later one."""
    batch = harness.batch()
    whole, length = harness.model(batch), batch.inputs.shape[1]
    for cut in (1, length // 2, length - 1):
        changed = copy.deepcopy(batch)
        assert changed.target is not None
        later = changed.inputs[:, cut:]
        later += batch.inputs.std((0, 1)) * torch.randn_like(later)
        changed.target[:, cut - 1 :] += 20
        otherwise = f"the first {cut} estimates depend on what comes after them"
        expect_same(harness.model(changed)[:, :cut], whole[:, :cut], otherwise)


@torch.no_grad()
def step_against_forward(harness: Harness) -> None:
    """`advance` gives in pieces what `forward` gives at once, with a state of constant shape."""
    batch, model = harness.batch(), harness.model
    whole = model(batch)
    for size in (1, 5):
        state, pieces = model.initial_state(len(whole)), []
        first = [tensor.shape for tensor in tensors_of(state)]
        for start in range(0, whole.shape[1], size):
            piece, state = model.advance(batch.part(steps=slice(start, start + size)), state)
            pieces.append(piece)
            expect([t.shape for t in tensors_of(state)] == first, "its state changes its shape")
        expect_same(torch.cat(pieces, 1), whole, f"`advance` in steps of {size} is not `forward`")


@torch.no_grad()
def save_and_load(harness: Harness) -> None:
    """A checkpoint alone rebuilds it, with all that it has learned or calibrated."""
    weights = {f"network.{k}": v for k, v in harness.model.state_dict().items()}
    content = {checkpoint.KEY: checkpoint.describe(harness.model), "state_dict": weights}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.ckpt")
        torch.save(content, path)
        saved = checkpoint.Checkpoint.read(path)
    loaded = saved.build_network(checkpoint.classes_of(harness.model))
    otherwise = "it estimates differently after loading; keep what is fitted in buffers"
    expect_same(loaded(harness.batch()), harness.model(harness.batch()), otherwise)


@torch.no_grad()
def traces(harness: Harness) -> None:
    """A graph that was traced on one input gives the same as the code on another."""
    model, batch = harness.model, harness.batch()
    module: nn.Module
    if not isinstance(model.spec.sampler, StepSampler):
        module = sample = OneSample(model, batch)
        first, other = ([values[n] for values in sample.given.values()] for n in (0, 1))
    else:
        module = step = NetworkStep(model)
        unknown, state = torch.full((1,), torch.nan), step.renewed(cold=True).values()
        conditions = torch.zeros(len(STEP_FACTS))
        first = [batch.inputs[0, 0], conditions, unknown, *state]
        other = [batch.inputs[1, 1], conditions, unknown, *step(*first)[1:]]
    try:
        graph = trace(module, first, model).module()
    except BatlightError as error:
        raise AssertionError(str(error)) from error
    expect_same(graph(*other)[0], module(*other)[0], "its traced graph gives other estimates")


def applicable(harness: Harness) -> list[Any]:
    """Some checks need an estimate at each step. Such a model is exported as a stream."""
    declared, per_step = harness.slot.capabilities, harness.data.spec.per_step
    checks: list[Any] = [shapes, gradients, batch_independence]
    checks += [causality] if per_step and "causal" in declared else []
    checks += [step_against_forward] if per_step and "streaming" in declared else []
    exports = "export" in declared and ("streaming" in declared or not per_step)
    return [*checks, save_and_load, *([traces] if exports else [])]
