"""The checks on plugins that are no slots. Each takes a function that makes the plugin."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight.data import DataModule, HeldOutErrors, Sampler, Target
from batlight.data.sampler import key_table
from batlight.data.splits import SPLITS
from batlight.errors import BatlightError
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE
from batlight.nn import Loss
from batlight.testing.harness import STAND_INS, example_data, loaded
from batlight.testing.slot_checks import expect
from batlight.training import DirectTask, Task


def descends(make: Callable[[], Loss]) -> None:
    """It is a finite scalar, and a step against its gradient lowers it."""
    loss, target = make(), 50 + 10 * torch.randn(4, 12)
    estimate = (target + 5 * torch.randn_like(target)).requires_grad_()
    value = loss(estimate, target)
    expect(value.ndim == 0 and value.isfinite(), "it is no finite scalar")
    (slope,) = torch.autograd.grad(value, estimate)
    stepped = estimate - 0.1 * slope / slope.norm()
    expect(loss(stepped, target) < value, "its gradient is no descent")
    expect(loss(target, target) < value, "it does not prefer the right answer")


def averages(make: Callable[[], Loss]) -> None:
    """It is a mean over the samples, so that a batch may be shared among devices."""
    loss, (estimate, target) = make(), 50 + 10 * torch.randn(2, 4, 12)
    halves = (loss(estimate[:2], target[:2]) + loss(estimate[2:], target[2:])) / 2
    expect(torch.isclose(halves, loss(estimate, target)), "it is no mean over the samples")


def batches(make: Callable[[], DataModule]) -> None:
    """Its batches are finite, and fit the spec."""
    data = loaded(make())
    for batch in (next(iter(data.train_dataloader())), *data.calibration_batches()):
        size, length, channels = batch.inputs.shape
        expect(channels == len(data.spec.channels), "its inputs are not the spec's channels")
        expect(batch.time_s.shape == (size, length), "time_s is not (batch, length)")
        wanted = (size, length) if data.spec.per_step else (size,)
        assert batch.target is not None
        expect(batch.target.shape == wanted, f"its target is not of the shape {wanted}")
        expect(batch.inputs.isfinite().all() and batch.target.isfinite().all(), "it is not finite")


def each_row_once(make: Callable[[], DataModule]) -> None:
    """Evaluation meets each row once, with that row's label."""
    data = loaded(make())
    for split in SPLITS[1:]:
        met, rows = list(data.evaluation_dataloader(split)), data.rows(split)
        index = torch.cat([batch.index.flatten() for batch in met])
        expect(sorted(index.tolist()) == list(range(len(rows))), f"{split} misses or repeats rows")
        labels = torch.tensor(rows["target"].to_numpy(), dtype=torch.float32)[index]
        given = torch.cat([batch.target.flatten() for batch in met])
        expect(torch.allclose(given, labels), f"the labels of {split} are not those of its rows")


def unseen_test(make: Callable[[], DataModule]) -> None:
    """No test data is trained or validated on, and the same options give the same data."""
    first = loaded(make()).summary().fingerprints_by_split()
    torch.manual_seed(0)
    again = loaded(make()).summary().fingerprints_by_split()
    seen = {*first["train"].values(), *first["val"].values()}
    expect(seen.isdisjoint(first["test"].values()), "it tests on data that it trains on")
    expect(first == again, "it gives other data each time")


def _cycling(sampler: Sampler) -> pd.DataFrame:
    """Three cycles at 1C, each a charge, a rest, a discharge and a rest, with every channel."""
    c_rate = np.tile(np.repeat([1.0, 0.0, -1.0, 0.0], [360, 60, 360, 60]), 3)
    volt = 3.2 + 0.9 * c_rate.cumsum() / 360 + 0.05 * c_rate
    rows, ampere = np.arange(len(volt)), sampler.spec.rated_capacity_ah * c_rate
    sensors = {name: 20 + volt for name in sampler.spec.channels if not name.endswith("_ah")}
    log = {TIME: 10.0 * rows, VOLTAGE: volt, CURRENT: ampere, CYCLE: rows // 840}
    return pd.DataFrame(sensors | log)


def samples(make: Callable[[], Sampler]) -> None:
    """Its batches fit the spec and have one key for each estimate. The table is left alone."""
    sampler = make()
    found, _ = sampler.find(table := _cycling(sampler))
    expect(table.equals(_cycling(sampler)), "it changes the table")
    spec, inputs = sampler.spec, (batch.inputs for batch in sampler.batches(found))
    shapes = [values.shape for values in inputs if values.isfinite().all()]
    widths, lengths = {shape[2] for shape in shapes}, {shape[1] for shape in shapes}
    expect(widths == {len(spec.channels)}, "its inputs are not the spec's channels")
    expect(sampler.per_step or lengths == {spec.length}, "its length is not the spec's")
    count = sum(size * length if sampler.per_step else size for size, length, _ in shapes)
    expect(len(key_table(found)) == count, "it has not one key for each finite estimate")
    if not sampler.per_step:
        made_up = sampler.made_up_batch(dict.fromkeys(spec.channels, (0, 1)))
        real = sampler.batch(found[:1])
        expect(list(made_up.context) == list(real.context), "made_up_batch has another context")


def reads_only_channels(make: Callable[[], Sampler]) -> None:
    """A sample is the same each time, whatever other columns, such as labels, the table has."""
    sampler, inputs = make(), []
    label = sampler.spec.target.column
    for value in (1.0, 2.0):
        found, _ = sampler.find(_cycling(sampler).assign(**{label: value}))
        batch = sampler.batch(found[:1])
        tensors = batch.inputs, batch.time_s, *batch.context.values()
        inputs.append(torch.cat([tensor.flatten() for tensor in tensors]).nan_to_num())
    same = label not in sampler.spec.channels and torch.equal(*inputs)
    expect(same, "its inputs depend on the label or on chance")


def refuses_clearly(make: Callable[[], Sampler]) -> None:
    """A table without rows, or without its columns, gets a BatlightError."""
    sampler = make()
    for table in (_cycling(sampler)[:0], _cycling(sampler)[[TIME]]):
        with suppress(BatlightError):
            sampler.find(table)
            raise AssertionError(f"it accepts a table of the shape {table.shape}")


def columns(make: Callable[[], Target]) -> None:
    """Its names can stand in C, and `estimate` gives the estimate and its bounds under them."""
    target, rows = make(), pd.DataFrame({CYCLE: 1, "prediction": [2.0], "lower": 1.0, "upper": 3.0})
    expect(target.name != Target.name, "it has no name")
    valid = target.column.isidentifier() and target.column.isascii()
    expect(valid, "its column is not a valid name in C")
    wanted = {target.column, *target.bound_columns}
    expect(wanted <= set(target.columns(rows)), "a column is missing")


def intervals_hold(make: Callable[[], Target]) -> None:
    """After a round trip through JSON, 90 % intervals hold about 90 % of new normal errors."""
    target, elapsed_s = make(), 10.0 * np.arange(500)
    low, high = target.limits or (0.0, 100.0)
    middle = (low + high) / 2
    errors = np.random.default_rng(0).normal(0, (high - low) / 50, (16, 500))
    held_out = [HeldOutErrors(values, elapsed_s, middle) for values in errors[:8]]
    stored = json.dumps(asdict(target.intervals.calibrate(held_out, 0.9, "")))
    intervals = target.intervals(**json.loads(stored))
    lower, upper = target.bounds(intervals, middle + errors[8:], elapsed_s, middle)
    held = np.mean((lower <= middle) & (middle <= upper))
    expect(0.85 < held < 0.95, f"its 90 % intervals hold {100 * held:.0f} %")


def evaluates(make: Callable[..., Task]) -> None:
    """On its example data, right estimates score better than wrong ones, beside fixed baselines."""
    task: Any = make(**STAND_INS, loss=torch.nn.L1Loss())
    examples = example_data(task.__class__)
    expect(examples, "it has no example_data")
    task.build(data := next(iter(examples.values())))
    task.network.calibrate(data.calibration_batches())
    rows = data.rows("test")
    right = task.evaluate(rows.assign(prediction=rows["target"]), data, "test")
    wrong = task.evaluate(rows.assign(prediction=rows["target"] - 5), data, "test")
    needed = {"cell", "prediction"} if right.findings else {"cell", "target", "prediction"}
    expect(needed <= set(right.rows), "its rows lack a column")
    expect(right.pooled["mae"] < wrong.pooled["mae"], "its `mae` does not prefer the right answer")
    fixed = right.baselines and right.baselines == wrong.baselines
    expect(fixed or right.findings, "it has no fixed baselines")
    json.dumps([right.pooled, right.per_cell, right.baselines, right.details], allow_nan=False)


def fits_directly(make: Callable[[], DirectTask]) -> None:
    """On its example data, it gives finite estimates, and findings that JSON can hold."""
    task: Any = make()
    examples = example_data(task.__class__)
    expect(examples, "it has no example_data")
    task.build(data := next(iter(examples.values())))
    json.dumps(task.fit_directly(data, 0.9).details, allow_nan=False)
    estimates = (task.network(batch) for batch in data.calibration_batches())
    expect(all(own.isfinite().all() for own in estimates), "its estimates are not finite")


CHECKS: dict[type, Any] = {
    Loss: (descends, averages),
    DataModule: (batches, each_row_once, unseen_test),
    Sampler: (samples, reads_only_channels, refuses_clearly),
    Target: (columns, intervals_hold),
    DirectTask: (fits_directly,),
    Task: (evaluates,),
}
