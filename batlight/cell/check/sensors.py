"""The voltage and the current must change together, and in the same direction."""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from batlight.cell.check.records import (
    CURRENT_STUCK,
    CURRENT_UNIT,
    NOTHING,
    SIGN,
    VOLTAGE_STUCK,
    Lasting,
    Passing,
    Step,
    clip,
)
from batlight.data import REST_C_RATE
from batlight.data.guard import where

_CHANGE_VOLT = 0.02  # a smaller change says nothing
_STILL_VOLT = 0.002
_STRIKES = 4.0  # so many wrong changes in a row show a fault
_STRIKE_DECAY = 0.98  # noise turns the voltage too, but seldom
_STILL_SHARE = 0.1  # of the expected change; a stuck voltage may be noisy
_FROZEN_VOLT, _MISSED_VOLT = 1e-5, 0.03
_MAX_VOLT_PER_POINT = 0.01  # where the curve is steeper, its slope is unsure
_STEADY_C_RATE = 3e-4  # at a constant voltage, a charge changes by more, or else is small
_CLEAR_C_RATE = 0.15  # no offset of the sensor is so large


class Change(NamedTuple):
    """From the last step to this one."""

    follows: Any  # whether the two can be compared
    rise: Any
    expected: Any  # the rise that the model expects
    pulse: Any
    volt_moves: Any
    current_moves: Any
    telling: Any  # whether the load has changed enough to move the voltage
    together: Any  # whether the voltage and the current have moved the same way
    steady: Any  # whether a clear load has stayed the same


class Strikes(NamedTuple):
    """The wrong changes in a row."""

    no_voltage: Any  # the current changed, and the voltage did not
    no_current: Any  # the voltage turned, and the current did not change
    tiny_current: Any  # the same, but a tiny current went along
    wrong_way: Any
    rise_volt: Any  # the last clear change of the voltage
    missed_volt: Any  # the change that the model has expected since the voltage froze under load


@register_jitable
def _in_a_row(count: Any, hit: Any, miss: Any, weight: Any) -> Any:
    return where(hit, count + weight, where(miss, 0.0, count))


@register_jitable
def change_of(step: Step, old: Lasting, last: Passing) -> Change:
    follows = (step.begins == 0) & (step.restarts == 0)
    rise = where(follows, step.volt - last.volt, 0.0)
    expected = where(follows, step.drop_volt - last.drop_volt, 0.0)
    pulse = where(follows, step.c_rate - old.c_rate, 0.0)
    volt_moves, current_moves = abs(rise) > _STILL_VOLT, abs(pulse) > REST_C_RATE
    telling, together = current_moves & (abs(expected) > _CHANGE_VOLT), rise * pulse > 1e-9
    steady = (abs(pulse) < _STEADY_C_RATE) & (abs(step.c_rate) > _CLEAR_C_RATE)
    return Change(
        follows, rise, expected, pulse, volt_moves, current_moves, telling, together, steady
    )


@register_jitable
def strikes_of(step: Step, change: Change, last: Passing) -> Strikes:
    begins, rises = step.begins > 0, abs(change.rise) > _CHANGE_VOLT / 2
    unmoved = change.telling & (abs(change.rise) < _STILL_SHARE * abs(change.expected))
    # A steady load moves the voltage one way only.
    swings = abs(change.rise) > _CHANGE_VOLT
    turns = swings & ~change.current_moves & (change.rise * last.rise_volt < 0)
    opposite = change.telling & rises & (change.rise * change.pulse < 0)
    frozen = (abs(change.rise) < _FROZEN_VOLT) & ((step.c_rate < 0) | change.steady)
    with_tiny, without = turns & change.together, turns & ~change.together
    right_way = change.telling & change.together
    missed_volt = last.missed_volt + abs(step.counted) * clip(
        step.volt_per_point, 0.0, _MAX_VOLT_PER_POINT
    )
    return Strikes(
        _in_a_row(last.no_voltage, unmoved, rises | begins, step.density),
        _in_a_row(_STRIKE_DECAY * last.no_current, turns, change.current_moves | begins, 1.0),
        _in_a_row(last.tiny_current, with_tiny, without | begins, 1.0),
        _in_a_row(last.wrong_way, opposite, right_way | begins, step.density),
        where(rises, change.rise, where(begins, 0.0, last.rise_volt)),
        where(change.follows & frozen, missed_volt, 0.0),
    )


@register_jitable
def failed_sensor(step: Step, change: Change, strikes: Strikes, old: Lasting) -> Any:
    current = where(strikes.tiny_current > _STRIKES - 1, CURRENT_UNIT, CURRENT_STUCK)
    found = where(strikes.no_current > _STRIKES - 1, current, NOTHING)
    frozen = (strikes.missed_volt > _MISSED_VOLT) & change.steady & (old.found <= VOLTAGE_STUCK)
    found = where(frozen | (strikes.no_voltage >= _STRIKES), VOLTAGE_STUCK, found)
    return where(strikes.wrong_way >= _STRIKES, SIGN, found)


@register_jitable
def sensor_works_again(found: Any, step: Step, change: Change, last: Passing) -> Any:
    current = ((found == CURRENT_STUCK) | (found == CURRENT_UNIT)) & change.current_moves
    voltage = (found == VOLTAGE_STUCK) & (abs(change.rise) > _CHANGE_VOLT)
    # A current without a sign is right in a charge, so only a discharge tells.
    right_way = change.telling & change.together & (last.wrong_way == 0) & (step.c_rate < 0)
    return voltage | current | ((found == SIGN) & right_way)
