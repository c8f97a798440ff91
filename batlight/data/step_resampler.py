"""Turn raw samples into equal steps without losing charge, in one piece or as they arrive."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from batlight.data.guard import ASSUMED_CELSIUS, MAX_HASTE, Memory, screen
from batlight.machine import prepare_numba

prepare_numba()

USED, INCOMPLETE, OUT_OF_ORDER = range(3)  # what became of a sample
_REASONS = {INCOMPLETE: "a value is missing", OUT_OF_ORDER: "time runs backwards"}
_SENSORS = ("voltage", "current", "temperature")

# What is known of a step beside its signals. A model finds these in `Batch.context`.
GAP_S = "gap_second"  # the length of the gap before the step; 0 if there is none
GAP_CHARGE_AH = "gap_charge_ah"  # counted before that gap, in a step that was never completed
VOLTAGE_FAILED = "voltage_failed"  # the share of the step in which that sensor failed
CURRENT_FAILED = "current_failed"
CONDITIONS = (GAP_S, GAP_CHARGE_AH, VOLTAGE_FAILED, CURRENT_FAILED)
PAUSE_S = "pause_second"  # between the two samples around the step's end; 0 if it begins a stretch
STEP_FACTS = (*CONDITIONS, PAUSE_S)  # released code unpacks CONDITIONS, so they stay four
SAMPLE = "sample"  # for an `Extension`: the merged signals and the readings that ended the step

_CURRENT = 1  # voltage and current, the first two signals, must be in every sample
OVERLOAD = 1e12  # loggers write such numbers for a failed reading
_RUNNING, _ORIGIN_S, _STEPS, _LAST_S, _BEHIND, _BEHIND_SINCE_S, _CLOCK_SIZE = range(7)
_MEMORY_SIZE = len(Memory._fields)


class Guard(NamedTuple):
    """What `screen` must know of the cell."""

    usual_volt: float
    one_c_ampere: float
    temperature: int  # its place among the signals; 0 if there is none


_NO_GUARD = Guard(0.0, 0.0, 0)


class Steps(NamedTuple):
    """The steps that some samples completed, and where each sample stands among them."""

    time_s: np.ndarray  # (steps,): when each ends
    means: np.ndarray  # (steps, signals)
    conditions: np.ndarray  # (steps, STEP_FACTS)
    begins: np.ndarray  # (steps,): whether it is the first after a start or a gap
    completed: np.ndarray  # (samples,): the number of these steps that are complete by then
    charge_ah: np.ndarray  # (samples,): since the latest step ended; NaN during a gap
    fate: np.ndarray  # (samples,): USED, INCOMPLETE or OUT_OF_ORDER
    failed: np.ndarray  # (samples, 3): whether voltage, current and temperature were set aside
    hasty: np.ndarray  # (samples,): whether they come too fast for a clock in seconds

    def last_samples(self) -> np.ndarray:
        """For each step, the number of the sample that ended it."""
        return np.searchsorted(self.completed, np.arange(len(self.time_s)), "right")

    def stretches(self) -> list[slice]:
        """The runs of steps between gaps."""
        bounds = sorted({0, *self.begins.nonzero()[0].tolist(), len(self.begins)})
        return list(map(slice, bounds, bounds[1:]))

    def skipped(self) -> dict[str, int]:
        """The number of samples that were left out, by reason."""
        counts = {why: int((self.fate == fate).sum()) for fate, why in _REASONS.items()}
        return {why: count for why, count in counts.items() if count}

    def failed_readings(self) -> dict[str, int]:
        """The number of readings that the guard set aside, by sensor."""
        counts = zip(_SENSORS, self.failed.sum(0).tolist(), strict=True)
        return {sensor: count for sensor, count in counts if count}


class StepResampler:
    """Averages the straight lines between samples over each period.

    The first sample is a step of its own, so that there is an estimate at once. So is the first
    after a pause of more than `max_gap_s`. A sample without time, voltage or current is left out;
    any other signal keeps its last value. A sample from before the latest is left out, unless such
    samples go on for `max_gap_s`: then the clock was set back, which counts as a gap. The `zeroed`
    signals count from their value in the first step after each gap.

    With a `guard`, a missing or failed reading is replaced, and the rest of its sample is used.
    """

    def __init__(
        self,
        signals: int,
        period_s: float,
        max_gap_s: float,
        zeroed: Sequence[int] = (),
        guard: Guard | None = None,
    ) -> None:
        self.period_s, self.max_gap_s = float(period_s), float(max_gap_s)
        self.signals, self.zeroed = signals, list(zeroed)
        self._guard = tuple(guard or _NO_GUARD)
        # With a guard, whether voltage and current have failed is averaged like a signal.
        size = 2 * (signals + 2) + _MEMORY_SIZE if guard else 2 * signals
        self.state = np.zeros(_CLOCK_SIZE + size + len(zeroed))
        self._work = np.empty(_MEMORY_SIZE + (signals + 2 if guard else signals))

    @property
    def charge_ah(self) -> float:
        """Since the latest step ended."""
        signals = len(self._work) - _MEMORY_SIZE
        return float(self.state[_CLOCK_SIZE + signals + _CURRENT]) / 3600

    @property
    def hasty(self) -> bool:
        """`Steps.hasty` of the latest sample."""
        return bool(self._guard[0] and self.state[-len(self.zeroed) - 1] > MAX_HASTE)

    def widened(self, state: Sequence[float]) -> list[float]:
        """A state that was saved before the guard had its last field."""
        end = len(state) - len(self.zeroed)
        return [*state[:end], *([0.0] if self._guard[0] else []), *state[end:]]

    def push(self, samples: np.ndarray) -> Steps:
        """`samples` has a row each: time in seconds, voltage, current, then the other signals."""
        samples = np.ascontiguousarray(samples, np.float64)
        if samples.shape[1] - 1 != self.signals:
            raise ValueError(f"Samples of the shape {samples.shape} do not fit this resampler.")
        steps, *of_samples = self._resample(samples)
        means, conditions = steps[:, 2 : 2 + self.signals], steps[:, 2 + self.signals :]
        found = Steps(steps[:, 0], means, conditions, steps[:, 1] > 0, *of_samples)
        for span in found.stretches() if self.zeroed else ():
            origins = self.state[-len(self.zeroed) :]
            if found.begins[span.start]:
                origins[:] = found.means[span.start, self.zeroed]
            found.means[span, self.zeroed] -= origins
        return found

    def _resample(self, samples: np.ndarray) -> tuple[np.ndarray, ...]:
        size, done, steps = len(samples), 0, np.zeros((4, 2 + self.signals + len(STEP_FACTS)))
        completed, failed = np.empty(size, np.int64), np.zeros((size, 3), np.bool_)
        of_samples = (
            completed,
            np.empty(size),
            np.empty(size, np.int8),
            failed,
            np.empty(size, bool),
        )
        fixed = self.period_s, self.max_gap_s, self._guard, self.state, self._work
        while (done := _push(samples, done, *fixed, steps, *of_samples)) < size:
            steps = np.concatenate([steps, np.zeros_like(steps)])
        return steps[: completed[-1] if size else 0], *of_samples


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _push(
    samples: np.ndarray, first: int, period_s: float, max_gap_s: float,
    guard: tuple[float, float, int], state: np.ndarray, work: np.ndarray, steps: np.ndarray,
    completed: np.ndarray, charge_ah: np.ndarray, fate: np.ndarray, failed: np.ndarray,
    hasty: np.ndarray,
) -> int:  # fmt: skip
    """Fill the last six from the sample `first` on. Gives the sample at which `steps` is full.

    A row of `steps` holds time, begins, the means, and the conditions. Nothing is allocated here,
    because Numba would take a second longer to compile that.
    """
    signals, guarded = samples.shape[1] - 1, guard[0] > 0
    screened, values = work[:_MEMORY_SIZE], work[_MEMORY_SIZE:]
    last, area = state[_CLOCK_SIZE:], state[_CLOCK_SIZE + len(values) :]
    memory, count = area[len(values) :], completed[first - 1] if first else 0
    for row in range(first, len(samples)):
        time_s = samples[row, 0]
        pause_s = time_s - state[_LAST_S]
        begins = not (state[_RUNNING] and 0 <= pause_s <= max_gap_s)
        if count + (1 if begins else pause_s / period_s + 2) > len(steps):
            return row
        _copy(samples[row, 1:], values)
        if guarded:
            _screen(values, pause_s, begins, memory, guard, screened, failed[row])
        fate[row] = _admit(time_s, max_gap_s, state, last, values)
        if fate[row] == USED:
            if guarded:
                _copy(screened, memory)
            if begins:
                gap_s = pause_s if pause_s > 0 else max_gap_s
                _begin(time_s, gap_s, values, state, last, area, steps[count], signals)
                count += 1
            count = _advance(time_s, period_s, values, state, last, area, steps, count, signals)
        lost = not state[_RUNNING] or time_s - state[_LAST_S] > max_gap_s
        completed[row], charge_ah[row] = count, np.nan if lost else area[_CURRENT] / 3600
        hasty[row] = guarded and memory[_MEMORY_SIZE - 1] > MAX_HASTE
    return len(samples)


@numba.njit(inline="always")
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@numba.njit(inline="always")
def _begin(
    time_s: float, gap_s: float, values: np.ndarray, state: np.ndarray, last: np.ndarray,
    area: np.ndarray, step: np.ndarray, signals: int,
) -> None:  # fmt: skip
    """The first sample after a start or a gap is a step of its own."""
    step[0], step[1] = time_s, 1.0
    if state[_RUNNING]:
        step[2 + signals], step[3 + signals] = gap_s, area[_CURRENT] / 3600
    state[_RUNNING], state[_ORIGIN_S], state[_STEPS], state[_LAST_S] = 1.0, time_s, 0.0, time_s
    for signal in range(len(values)):
        step[_column(signal, signals)] = last[signal] = values[signal]
        area[signal] = 0.0


@numba.njit(inline="always")
def _advance(
    time_s: float, period_s: float, values: np.ndarray, state: np.ndarray, last: np.ndarray,
    area: np.ndarray, steps: np.ndarray, count: int, signals: int,
) -> int:  # fmt: skip
    """Complete the steps that end before the sample. Gives the new number of `steps`."""
    pause_s = time_s - state[_LAST_S]
    # Ends come from a count, so they do not drift; the margin allows for a rounded clock.
    while state[_STEPS] + 1 <= (time_s - state[_ORIGIN_S]) / period_s + 1e-5:
        state[_STEPS] += 1
        steps[count, 0] = end_s = state[_ORIGIN_S] + state[_STEPS] * period_s
        steps[count, -1] = pause_s
        _integrate(end_s if end_s < time_s else time_s, time_s, values, state, last, area)
        for signal in range(len(values)):
            steps[count, _column(signal, signals)] = area[signal] / period_s
            area[signal] = 0.0
        count += 1
    _integrate(time_s, time_s, values, state, last, area)
    return count


@numba.njit(inline="always")
def _column(signal: int, signals: int) -> int:
    """The column of an averaged value in a row of steps."""
    return 2 + signal if signal < signals else 4 + signal


@numba.njit(inline="always")
def _screen(
    values: np.ndarray,
    pause_s: float,
    begins: bool,
    m: np.ndarray,
    guard: tuple[float, float, int],
    screened: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Replace the failed `values`. `m` is the guard's memory, and `screened` gets the next one."""
    usual_volt, one_c_ampere, temperature = guard
    readings = values[0], values[_CURRENT], values[temperature] if temperature else ASSUMED_CELSIUS
    old = Memory(m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8])
    new, fails = screen(readings, pause_s, begins, old, usual_volt, one_c_ampere)
    for field, value in enumerate(new):
        screened[field] = value
    failed[0], failed[1], failed[2] = fails
    if temperature:
        values[temperature] = new.celsius
    values[0], values[_CURRENT], values[-2], values[-1] = new.volt, new.ampere, fails[0], fails[1]
    if begins and (fails[0] or fails[1]):  # there is no last value to replace it with
        values[0] = np.nan


@numba.njit(inline="always")
def _admit(
    time_s: float, max_gap_s: float, state: np.ndarray, last: np.ndarray, values: np.ndarray
) -> int:
    """Decide whether a sample is used, and fill in its missing `values`."""
    complete = abs(time_s) < OVERLOAD
    for signal in range(len(values)):
        if not abs(values[signal]) < OVERLOAD:
            values[signal] = last[signal]
            complete &= signal > _CURRENT and state[_RUNNING] > 0
    if not complete:
        return INCOMPLETE
    if state[_RUNNING] and time_s < state[_LAST_S]:
        if not state[_BEHIND] or time_s < state[_BEHIND_SINCE_S]:
            state[_BEHIND], state[_BEHIND_SINCE_S] = 1, time_s
        if time_s - state[_BEHIND_SINCE_S] <= max_gap_s:
            return OUT_OF_ORDER
    state[_BEHIND] = 0
    return USED


@numba.njit(inline="always")
def _integrate(
    until_s: float,
    time_s: float,
    values: np.ndarray,
    state: np.ndarray,
    last: np.ndarray,
    area: np.ndarray,
) -> None:
    """Follow the line from `last` towards the sample at `time_s`, as far as `until_s`."""
    width_s = until_s - state[_LAST_S]
    share = width_s / (time_s - state[_LAST_S]) if until_s < time_s else 1.0
    for signal in range(len(values)):
        reached = last[signal] + share * (values[signal] - last[signal])
        area[signal] += width_s * (last[signal] + reached) / 2
        last[signal] = reached
    state[_LAST_S] = until_s
