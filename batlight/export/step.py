"""What is exported, as pure functions of tensors: a step of a stream, or one sample."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from batlight.data import ESTIMATE, SAMPLE, SPREAD, STATUS, TRUSTED, Batch
from batlight.data.step_resampler import STEP_FACTS
from batlight.data.trust import NO_ESTIMATE, hasty_status
from batlight.export.resampler import Clock, TracedResampler
from batlight.export.sample_status import sample_causes, sample_status
from batlight.nn import Extension, Head, Model, State
from batlight.nn.extended import extension_of
from batlight.nn.slots import tensors_of

BLOCK_VERSION = 2  # of what firmware saves before a power loss
_EXTENSION = "extension"
_SLOTS = ("embedding", "encoder", "head")
HALF_WIDTH = "half_width"  # the output from which the bounds follow
FAILED_READINGS = "failed_readings"  # the column that counts what the guard has set aside


def in_service(model: Model) -> bool:
    """Whether its export has further outputs, or must know the time between two samples."""
    return bool(
        extension_of(model)
        or model.extras
        or model.outlasts_gaps
        or model.spec.options.get("guard")
    )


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
        self.extension = extension_of(model)
        self.requested = list(self.extension.requested) if self.extension else []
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
        self.numbers = list(
            map(self.columns.index, self.extension.numbers if self.extension else ())
        )

    def initial_state(self) -> dict[str, Tensor]:
        """Any values would do, as a cold start replaces them."""
        owners = [*self.model.branches, "fusion"] if self.model.branches else _SLOTS
        parts = zip([*owners, _EXTENSION], self._first, strict=False)
        return {
            f"{owner}_{number}": torch.zeros_like(tensor)
            for owner, part in parts
            for number, tensor in enumerate(tensors_of(part))
        }

    def saved(self, version: int) -> list[str]:
        """The parts of its state that outlast a gap, and so are in a block of this version."""
        added = self.parts_of(_EXTENSION)
        if not self.model.outlasts_gaps:
            return added
        head, names = cast(Head, self.model.slots["head"]), self.parts_of("head")
        if version == 1:
            return names[: len(names) - head.added_states] + added
        return [name for n, name in enumerate(names) if n not in head.passing_states] + added

    def renewed(self, cold: bool) -> dict[str, Tensor]:
        """The parts of its state that begin anew at a cold start, or else after a gap."""
        lasting = [] if cold else self.saved(BLOCK_VERSION)
        parts = zip(self.initial_state(), tensors_of(self._first), strict=True)
        return {name: first for name, first in parts if name not in lasting}

    def parts_of(self, owner: str = _EXTENSION) -> list[str]:
        return [name for name in self.initial_state() if name.rpartition("_")[0] == owner]

    def forward(
        self, channels: Tensor, conditions: Tensor, initial: Tensor, *state: Tensor
    ) -> tuple[Tensor, ...]:
        """Its outputs as a vector, then the next state. For an extension, SAMPLE leads `state`."""
        context = dict(zip(STEP_FACTS, conditions[:, None, None], strict=True))
        context[self.model.spec.target.initial_column] = initial
        if self.extension:
            context[SAMPLE], state = state[0][None, None], state[1:]
        batch = Batch(inputs=channels[None, None], time_s=torch.zeros(1, 1), context=context)
        outputs, after = self.model.advance_outputs(batch, _nested_like(self._first, iter(state)))
        outputs[STATUS] = self.model.status(outputs, batch)
        if self._per_spread:
            outputs[HALF_WIDTH] = self._per_spread * outputs[SPREAD]
        vector = torch.cat([outputs[name].reshape(1).float() for name in self.names])
        return vector, *tensors_of(after)


class OnRequest(nn.Module):
    """What a method of an extension gives, from its state as a flat list."""

    def __init__(self, extension: Extension, method: str) -> None:
        super().__init__()
        self.extension, self._method, self._first = extension, method, extension.initial_state(1)
        self.columns = getattr(extension, method)(self._first)

    def forward(self, *state: Tensor) -> tuple[Tensor, ...]:
        values = getattr(self.extension, self._method)(_nested_like(self._first, iter(state)))
        return tuple(column.flatten() for column in values.values())


def _nested_like(state: State, tensors: Iterator[Tensor]) -> State:
    return tuple(_nested_like(p, tensors) if isinstance(p, tuple) else next(tensors) for p in state)


class WholeStep(nn.Module):
    """Resampler and network in one graph, with one state vector. The network runs at every call."""

    def __init__(self, resampler: TracedResampler, network: NetworkStep) -> None:
        super().__init__()
        self.resampler, self.network = resampler, network
        self._parts = [*resampler.initial_state().values()]
        extension = network.extension
        self._limits = (
            OnRequest(extension, "on_request") if extension and extension.requested else None
        )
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

        With `elapsed_s`, it gives the `columns` and `requested` of the network, the next state, and
        whether it must be called `again` for this sample.
        """
        pieces = zip(state.split([part.numel() for part in self._parts]), self._parts, strict=True)
        parts = [piece.reshape(like.shape).to(like.dtype) for piece, like in pieces]
        latest, *learned = parts[self._latest_at :]
        fixed_rate = torch.full((1,), self.resampler.period_s), torch.zeros(1)
        timing = fixed_rate if elapsed_s is None else (elapsed_s, again)
        taken = self.resampler(inputs, *timing, latest[:1], *parts[: self._latest_at])
        *passed, begins, due = taken[: (count := len(self.resampler.outputs))]
        cold, passing = begins & (passed[1][:1] == 0), self.network.renewed(cold=False)
        earlier = (
            torch.where((begins if name in passing else cold).reshape(()), first, kept)
            for (name, first), kept in zip(
                self.network.renewed(cold=True).items(), learned, strict=True
            )
        )
        pairs = zip(self.network(*passed, *earlier), (latest, *learned), strict=True)
        latest, *learned = (torch.where(due, new, old) for new, old in pairs)
        clock = Clock(*taken[count : count + len(Clock._fields)])
        columns = self._columns(clock, latest, self.resampler.hasty(taken))
        if self._limits:
            values = self._limits(*learned[-len(self.network.parts_of()) :])
            columns += [torch.where(clock.running > 0, value, torch.nan) for value in values]
        state = _joined([*taken[count:], latest, *learned])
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
