"""What `StepResampler` does, as a pure function of tensors that an export can hold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from batlight.data import SAMPLE, StepSampler
from batlight.data.guard import ASSUMED_CELSIUS, MAX_HASTE, Memory, screen
from batlight.data.sampler import Ranges
from batlight.data.step_resampler import OVERLOAD
from batlight.errors import BatlightError
from batlight.nn import Extension

_MARGIN = 1e-5  # of a step; it forgives a rounded clock


class Clock(NamedTuple):
    """The resampler's state. It starts at zero. The guard's memory follows it, if there is one."""

    is_given: Tensor  # whether there is a guess at the first value
    given: Tensor
    sampled: Tensor  # whether it got a sample since the reset, usable or not
    started: Tensor  # whether it has ever used a sample
    running: Tensor  # false before the first sample and in a gap
    missed_s: Tensor  # since the last whole sample
    phase_s: Tensor  # how much of the present step is done
    pending_s: Tensor  # from there to the latest sample
    pause_s: Tensor  # between the latest sample and the one before; 0 after a gap
    failed_readings: Tensor
    goal: Tensor  # the latest sample
    last: Tensor  # the values at `phase_s`
    area: Tensor  # their integral over the present step
    origins: Tensor  # of the zeroed signals


class TracedResampler(nn.Module):
    """Takes a sample, and goes on to it or to the end of a step, whichever comes first.

    While `pending_s` is left, it must be called `again`. Without a guard, a signal that is not
    finite keeps its last value. If the network's estimate is not finite, all starts afresh.
    """

    def __init__(
        self,
        steps: StepSampler,
        ranges: Ranges,
        period_s: float,
        to_model: np.ndarray | None = None,
        extension: Extension | None = None,
    ) -> None:
        """`to_model` are the sampler's `factors`, if the battery is not the model's cell."""
        super().__init__()
        self.to_model = None if to_model is None else torch.tensor(to_model).float()
        self.extension = extension
        self.outputs = (
            "channels",
            "conditions",
            "initial",
            *[SAMPLE] * bool(extension),
            "begins",
            "due",
        )
        self.steps, self.guard = steps, steps.guard_for(ranges)
        self.samples_per_step = round(steps.period_s / period_s)
        if not math.isclose(self.samples_per_step * period_s, steps.period_s):
            raise BatlightError(f"--period must divide the model's step of {steps.period_s:g} s.")
        if period_s > steps.max_gap_s:
            raise BatlightError(
                f"To this model, a pause of over {steps.max_gap_s:g} s is a gap. Lower --period."
            )
        self.period_s, self.names = float(period_s), [*steps.signals]
        self.names += extension.readings if extension else ()
        self.step_s, self.max_gap_s = float(steps.period_s), float(steps.max_gap_s)
        self.sources = torch.from_numpy(steps.selection.argmax(0))
        self.factors = torch.from_numpy(steps.selection.max(0)).float()
        zeroed = np.isin(steps.signals, steps.spec.zeroed_channels).tolist()
        # With a guard, whether voltage and current have failed is averaged like a signal.
        self.zeroed = torch.tensor(zeroed + [False] * (2 if self.guard else 0)).float()

    def initial_state(self) -> dict[str, Tensor]:
        vectors = ("goal", "last", "area", "origins")
        state = {k: torch.zeros(len(self.zeroed) if k in vectors else 1) for k in Clock._fields}
        state["phase_s"] = state["phase_s"].double()
        return state | {f"guard_{k}": torch.zeros(1) for k in Memory._fields if self.guard}

    def hasty(self, state: Sequence[Tensor]) -> Tensor:
        """`Steps.hasty` of the latest sample."""
        return state[-1] > MAX_HASTE if self.guard else torch.zeros(1, dtype=torch.bool)

    @property
    def lasting(self) -> list[str]:
        """The parts of its state that the first sample after a gap depends on."""
        guard_parts = ["guard_celsius", "guard_knows_celsius"] if self.guard else []
        return ["started", "missed_s", "failed_readings", "area", *guard_parts]

    def forward(
        self, inputs: Tensor, elapsed_s: Tensor, again: Tensor, estimate: Tensor, *state: Tensor
    ) -> tuple[Tensor, ...]:
        """Its `outputs`, then the next state. `estimate` is the network's last one."""
        inputs, readings = inputs[: len(self.steps.signals)], inputs[len(self.steps.signals) :]
        inputs, sample = inputs if self.to_model is None else inputs * self.to_model, []
        if self.extension:
            inputs = self.extension.merged(inputs, readings)
            sample = [torch.cat([inputs, readings])]
        admitted, begins, gap = self._admit(inputs, elapsed_s, estimate, state)
        pairs = zip(state, admitted, strict=True)
        state = tuple(torch.where(again > 0, old, new) for old, new in pairs)
        old, begins = Clock(*state[: len(Clock._fields)]), begins & (again == 0)

        room_s = (self.step_s - old.phase_s).float()
        due = begins | (old.pending_s >= room_s - _MARGIN * self.step_s)
        beyond = old.pending_s > room_s + _MARGIN * self.step_s
        width_s = torch.where(beyond, room_s, old.pending_s)
        reached = torch.where(
            beyond, torch.lerp(old.last, old.goal, room_s / old.pending_s), old.goal
        )
        area = old.area + width_s * (old.last + reached) / 2
        means = torch.where(begins, reached, area / self.step_s) - old.origins
        new = old._replace(
            phase_s=torch.where(due, 0.0, old.phase_s + width_s),
            pending_s=old.pending_s - width_s,
            last=reached,
            area=torch.where(due, 0.0, area),
        )
        channels = means[self.sources] * self.factors
        failed = means[-2:] if self.guard else torch.zeros(2)
        conditions = torch.cat([torch.where(begins, gap, 0.0), failed, old.pause_s])
        initial = torch.where(old.is_given > 0, old.given, torch.nan)
        return channels, conditions, initial, *sample, begins, due, *new, *state[len(new) :]

    def _admit(
        self, inputs: Tensor, elapsed_s: Tensor, estimate: Tensor, state: tuple[Tensor, ...]
    ) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """The state with this sample as its goal, whether that follows a gap, and the gap."""
        old, memory = Clock(*state[: len(Clock._fields)]), state[len(Clock._fields) :]
        timed = (elapsed_s >= 0) & (elapsed_s < OVERLOAD)
        pause_s = old.missed_s + torch.where(timed, elapsed_s, self.max_gap_s)
        sane = estimate.abs() < OVERLOAD
        alive = (old.running > 0) & timed & (pause_s <= self.max_gap_s * (1 + 1e-6)) & sane
        failures, screened = old.failed_readings, memory
        if self.guard:
            inputs, screened, count = self._screen(inputs, pause_s, ~alive, Memory(*memory))
            failures = failures + count
        sound = inputs.abs() < OVERLOAD
        complete = sound[:1] & sound[1:2] & ((old.started > 0) | (sound.float().amin(0) > 0))
        begins = complete & ~alive
        running, goal = alive | begins, torch.where(sound, inputs, old.goal)
        gap = torch.cat([pause_s.clamp(min=1e-3), old.area[1:2] / 3600])
        new = old._replace(
            is_given=torch.where((old.started > 0) & ~alive, 0.0, old.is_given),
            sampled=torch.ones_like(old.sampled),
            started=torch.where(running, 1.0, old.started),
            running=running.float(),
            missed_s=torch.where(complete, 0.0, pause_s),
            pending_s=torch.where(alive, elapsed_s, 0.0),
            pause_s=torch.where(alive, pause_s, 0.0),
            failed_readings=failures,
            goal=torch.where(running, goal, old.goal),
            origins=torch.where(begins, goal * self.zeroed, old.origins),
        )
        pairs = zip(screened, memory, strict=True)
        memory = tuple(torch.where(running, after, before) for after, before in pairs)
        return (*new, *memory), begins, torch.where((old.started > 0) & sane, gap, 0.0)

    def _screen(
        self, inputs: Tensor, pause_s: Tensor, begins: Tensor, memory: Memory
    ) -> tuple[Tensor, Memory, Tensor]:
        """The values in use, the guard's next memory, and the number of failed readings."""
        assert self.guard is not None
        values, (usual_volt, one_c_ampere, temperature) = list(inputs.split(1)), self.guard
        celsius = values[temperature] if temperature else torch.full((1,), ASSUMED_CELSIUS)
        readings = values[0], values[1], celsius
        memory, fails = screen(readings, pause_s, begins, memory, usual_volt, one_c_ampere)
        values[temperature] = memory.celsius
        values[:2] = (
            torch.where(begins & (fails[0] | fails[1]), torch.nan, memory.volt),
            memory.ampere,
        )
        failed = torch.cat(fails).float()
        return torch.cat([*values, failed[:2]]), memory, failed.sum(0, keepdim=True)
