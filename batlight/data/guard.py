"""Tell a failed sensor reading from a real one.

`screen` has no branches, so the same code runs on floats under Numba and on tensors in an export.
"""

from typing import Any, NamedTuple

import torch
from numba.extending import overload, register_jitable

ASSUMED_CELSIUS = 25.0  # until a temperature is measured

_VOLT_LIMITS = (0.25, 2.0)  # times the usual voltage
_MAX_C_RATE = 100.0
_MAX_UNEXPLAINED_C_RATE = 20.0  # above it, a repeated reading still needs a change of the voltage
CELSIUS_LIMITS = (-70.0, 150.0)
# Between two samples, a larger change needs a cause.
_JUMP_VOLT_SHARE = 0.15
_JUMP_C_RATE = 2.0
_JUMP_CELSIUS = 20.0
_MIN_CAUSE_C_RATE = 0.1
_MIN_RESPONSE = 0.001  # of the usual voltage, for each C of a pulse; real cells give 0.005 or more
_HOLD_S = 5.0  # a failed current keeps its last value this long, and then counts as zero
_MIN_PAUSE_S = 0.0009  # samples that come faster likely have their time in hours
MAX_HASTE, _FULL_HASTE = 100.0, 10_000.0  # so a burst of samples is no fault


class Memory(NamedTuple):
    """What the guard remembers. All fields start at zero."""

    volt: Any  # the values in use: the last readings that were accepted
    ampere: Any
    celsius: Any
    seen_volt: Any  # the last readings within the limits, accepted or not
    seen_ampere: Any
    seen_celsius: Any
    knows_celsius: Any
    held_s: Any  # for how long the current has failed
    haste: Any  # the samples beyond one in each _MIN_PAUSE_S; over MAX_HASTE, the clock is wrong


def where(condition: Any, chosen: Any, other: Any) -> Any:
    return torch.where(condition, chosen, other)


@overload(where, strict=False)
def _where_on_floats(condition: Any, chosen: Any, other: Any) -> Any:
    return lambda condition, chosen, other: chosen if condition else other


@register_jitable
def screen(
    readings: tuple[Any, Any, Any],
    pause_s: Any,
    begins: Any,
    old: Memory,
    usual_volt: float,
    one_c_ampere: float,
) -> tuple[Memory, tuple[Any, Any, Any]]:
    """The new memory, and whether the voltage, the current and the temperature have failed.

    A reading fails if it is impossible, or if it jumps without a cause. A real pulse moves the
    voltage and the current together. A jump that the next reading repeats is accepted. The first
    sample after a start or a gap (`begins`) has nothing to be compared with.
    """
    volt, ampere, celsius = readings
    volt_possible = (volt > _VOLT_LIMITS[0] * usual_volt) & (volt < _VOLT_LIMITS[1] * usual_volt)
    ampere_possible = abs(ampere) < _MAX_C_RATE * one_c_ampere
    celsius_possible = (celsius > CELSIUS_LIMITS[0]) & (celsius < CELSIUS_LIMITS[1])
    rise, pulse = (volt - old.volt) / usual_volt, (ampere - old.ampere) / one_c_ampere

    volt_jumps = (abs(rise) > _JUMP_VOLT_SHARE) & ~begins
    caused = (rise * pulse > 0) & (abs(pulse) > _MIN_CAUSE_C_RATE)
    repeated = abs(volt - old.seen_volt) < abs(volt - old.volt) / 2
    volt_failed = ~volt_possible | (volt_jumps & ~caused & ~repeated)

    ampere_jumps = (abs(pulse) > _JUMP_C_RATE) & (abs(ampere) > abs(old.ampere)) & ~begins
    caused = volt_failed | (rise * pulse > _MIN_RESPONSE * pulse * pulse)
    repeated = abs(ampere - old.seen_ampere) < abs(ampere - old.ampere) / 2
    repeated = repeated & (abs(ampere) < _MAX_UNEXPLAINED_C_RATE * one_c_ampere)
    ampere_failed = ~ampere_possible | (ampere_jumps & ~caused & ~repeated)

    knows = old.knows_celsius > 0
    celsius_jumps = (abs(celsius - old.celsius) > _JUMP_CELSIUS) & knows & ~begins
    repeated = abs(celsius - old.seen_celsius) < abs(celsius - old.celsius) / 2
    celsius_failed = ~celsius_possible | (celsius_jumps & ~repeated)

    haste = where(pause_s > 0, old.haste + 1 - pause_s / _MIN_PAUSE_S, old.haste)
    haste = where(begins | (haste < 0), 0.0, where(haste > _FULL_HASTE, _FULL_HASTE, haste))

    new = Memory(
        where(volt_failed, old.volt, volt),
        where(ampere_failed, where(old.held_s < _HOLD_S, old.ampere, 0.0), ampere),
        where(celsius_failed, where(knows, old.celsius, ASSUMED_CELSIUS), celsius),
        where(volt_possible, volt, old.volt),
        where(ampere_possible, ampere, old.ampere),
        where(celsius_possible, celsius, old.celsius),
        where(celsius_failed, old.knows_celsius, 1.0),
        where(ampere_failed, old.held_s + pause_s, 0.0),
        haste,
    )
    return new, (volt_failed, ampere_failed, celsius_failed)
