"""What is exported, as pure functions of tensors: a step of a stream, or one sample."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from batlight.data import ESTIMATE, SPREAD, STATUS, TRUSTED, Batch
from batlight.data.step_resampler import STEP_FACTS
from batlight.data.trust import NO_ESTIMATE, hasty_status
from batlight.export.resampler import Clock, TracedResampler
from batlight.export.sample_status import sample_causes, sample_status
from batlight.nn import Head, Model, State
from batlight.nn.slots import tensors_of

BLOCK_VERSION = 2  # of what firmware saves before a power loss
_SLOTS = ("embedding", "encoder", "head")
HALF_WIDTH = "half_width"  # the output from which the bounds follow
FAILED_READINGS = "failed_readings"  # the column that counts what the guard has set aside


def in_service(model: Model) -> bool:
    """Whether its export has further outputs, or must know the time between two samples."""
    return bool(model.extras or model.outlasts_gaps or model.spec.options.get("guard"))


class NetworkStep(nn.Module):
    """`Model.advance_outputs` for one step, with its state as a flat list.

    Attributes:
        names: Its outputs: the estimate, HALF_WIDTH if it has one, the further columns, STATUS.
        columns: What the export gives: the numbers of `Stream.latest`, the count of failed
            readings, TRUSTED and STATUS.
        further: How many of the columns follow the estimate and its bounds.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model, self._first = model, model.initial_state(1)
        widths = model.intervals.half_widths if model.intervals and SPREAD in model.extras else []
        self._per_spread = widths[0] if len(widths) == 1 else None
        further = [name for name in model.extras if name not in (SPREAD, STATUS)]
        self.names = [ESTIMATE, *([HALF_WIDTH] if self._per_spread else []), *further, STATUS]
        target = model.spec.target
        bounds = target.bound_columns if self._per_spread else ()
        self.columns = [target.column, *bounds, *further]
        self.columns += [FAILED_READINGS] if model.spec.options.get("guard") else []
        self.columns += [TRUSTED, STATUS]
        self.further = len(self.columns) - 1 - len(bounds)

    def initial_state(self) -> dict[str, Tensor]:
        """Any values would do, as a cold start replaces them."""
        owners = [*self.model.branches, "fusion"] if self.model.branches else _SLOTS
        parts = zip(owners, self._first, strict=True)
        return {
            f"{owner}_{number}": torch.zeros_like(tensor)
            for owner, part in parts
            for number, tensor in enumerate(tensors_of(part))
        }

    def saved(self, version: int) -> list[str]:
        """The parts of its state that outlast a gap, and so are in a block of this version."""
        if not self.model.outlasts_gaps:
            return []
        head = cast(Head, self.model.slots["head"])
        names = [name for name in self.initial_state() if name.startswith("head_")]
        if version == 1:
            return names[: len(names) - head.added_states]
        return [name for number, name in enumerate(names) if number not in head.passing_states]

    def forward(
        self, channels: Tensor, conditions: Tensor, initial: Tensor, begins: Tensor, *state: Tensor
    ) -> tuple[Tensor, ...]:
        """Its outputs as a vector, then the next state."""
        lasting, cold = self.saved(BLOCK_VERSION), begins & (conditions[:1] == 0)
        resets = (cold if name in lasting else begins for name in self.initial_state())
        triples = zip(resets, tensors_of(self._first), state, strict=True)
        earlier = (torch.where(reset.reshape(()), first, kept) for reset, first, kept in triples)
        context = dict(zip(STEP_FACTS, conditions[:, None, None], strict=True))
        context[self.model.spec.target.initial_column] = initial
        batch = Batch(inputs=channels[None, None], time_s=torch.zeros(1, 1), context=context)
        outputs, after = self.model.advance_outputs(batch, _nested_like(self._first, earlier))
        outputs[STATUS] = self.model.status(outputs, batch)
        if self._per_spread:
            outputs[HALF_WIDTH] = self._per_spread * outputs[SPREAD]
        vector = torch.cat([outputs[name].reshape(1).float() for name in self.names])
        return vector, *tensors_of(after)


def _nested_like(state: State, tensors: Iterator[Tensor]) -> State:
    return tuple(_nested_like(p, tensors) if isinstance(p, tuple) else next(tensors) for p in state)


class WholeStep(nn.Module):
    """Resampler and network in one graph, with one state vector. The network runs at every call."""

    def __init__(self, resampler: TracedResampler, network: NetworkStep) -> None:
        super().__init__()
        self.resampler, self.network = resampler, network
        self._parts = [*resampler.initial_state().values()]
        self._latest_at = len(self._parts)
        self._parts += [torch.zeros(len(network.names)), *network.initial_state().values()]

    def initial_state(self) -> Tensor:
        return _joined(self._parts)

    def forward(
        self,
        inputs: Tensor,
        state: Tensor,
        elapsed_s: Tensor | None = None,
        again: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        """The estimate and the next state.

        With `elapsed_s`, it gives all `columns` of the network, the next state, and whether it
        must be called `again` for this sample.
        """
        pieces = zip(state.split([part.numel() for part in self._parts]), self._parts, strict=True)
        parts = [piece.reshape(like.shape).to(like.dtype) for piece, like in pieces]
        latest, *learned = parts[self._latest_at :]
        fixed_rate = torch.full((1,), self.resampler.period_s), torch.zeros(1)
        timing = fixed_rate if elapsed_s is None else (elapsed_s, again)
        taken = self.resampler(inputs, *timing, latest[:1], *parts[: self._latest_at])
        *passed, due = taken[:5]
        pairs = zip(self.network(*passed, *learned), (latest, *learned), strict=True)
        latest, *learned = (torch.where(due, new, old) for new, old in pairs)
        clock = Clock(*taken[5 : 5 + len(Clock._fields)])
        columns = self._columns(clock, latest, self.resampler.hasty(taken))
        state = _joined([*taken[5:], latest, *learned])
        if elapsed_s is None:
            return columns[0], state
        return *columns, state, clock.pending_s.reshape(()) > 0

    def _columns(self, clock: Clock, latest: Tensor, hasty: Tensor) -> list[Tensor]:
        estimate, *further, status = torch.where(clock.running > 0, latest, torch.nan).split(1)
        steps = self.resampler.steps
        estimate = _keep_nan(estimate, steps.carry_forward(estimate, clock.area[1:2] / 3600))
        if HALF_WIDTH in self.network.names:
            bounds = estimate - further[0], estimate + further[0]
            further[:1] = [_keep_nan(bound, steps.spec.target.clip(bound)) for bound in bounds]
        further += [clock.failed_readings] if self.resampler.guard else []
        if bit := hasty_status(self.network.model.causes):
            status = torch.where(hasty, bit, status)
        status = torch.where(estimate.isnan(), NO_ESTIMATE, status)
        return [estimate, *further, status == 0, status.int()]


def _keep_nan(value: Tensor, clipped: Tensor) -> Tensor:
    """A runtime's own clip need not pass a NaN on."""
    return torch.where(value.isnan(), value, clipped)


class OneSample(nn.Module):
    """A model on one sample of `batch`.

    Attributes:
        given: Its arguments, with a row for each sample.
        expected: Its results on those, by the name of each column. Only a model with `extras`
            gives more than the estimate.
        further: How many of the columns follow the estimate and its bounds.
    """

    def __init__(self, model: Model, batch: Batch) -> None:
        super().__init__()
        self.model, self._context = model, list(batch.context)
        self.given = {"inputs": batch.inputs, "time_s": batch.time_s}
        self.given |= {name: values[:, None] for name, values in batch.context.items()}
        results = self._results(batch)
        self.expected = {model.spec.target.column_name(k): v.numpy() for k, v in results.items()}
        self.further = len(results.keys() - {ESTIMATE, "lower", "upper"})

    def _results(self, batch: Batch) -> dict[str, Tensor]:
        outputs = self.model.outputs(batch)
        results = self.model.with_bounds(outputs) if self.model.extras else outputs
        if sample_causes(self.model):
            status = sample_status(self.model, outputs, batch)
            results |= {TRUSTED: (status == 0).float(), STATUS: status}
        return results

    def as_floats(self, inputs: Tensor, time_s: Tensor, *context: Tensor) -> dict[str, Tensor]:
        named = dict(zip(self._context, context, strict=True))
        return self._results(Batch(inputs=inputs[None], time_s=time_s[None], context=named))

    def forward(self, *given: Tensor) -> tuple[Tensor, ...]:
        """The results. TRUSTED and STATUS have the same types as in a stream."""
        types = {TRUSTED: torch.bool, STATUS: torch.int32}
        return tuple(v.to(types.get(k, v.dtype)) for k, v in self.as_floats(*given).items())


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten().double() for part in parts])
