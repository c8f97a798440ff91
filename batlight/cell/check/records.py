"""What the check takes, remembers and finds."""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from batlight.data.guard import where

# What was found, from the mildest. The model is at fault in these:
NOTHING, JUMP, RESPONSE, EMPTY, MISFIT = 0.0, 1.0, 2.0, 3.0, 4.0
# and a sensor or a unit in these.
VOLTAGE_STUCK, CURRENT_STUCK, SIGN, CURRENT_UNIT, TIME_UNIT = 5.0, 6.0, 7.0, 8.0, 9.0


class Step(NamedTuple):
    """What one step tells."""

    volt: Any
    c_rate: Any
    celsius: Any
    drop_volt: Any  # what the model expects the load to add to the OCV
    knows_resistance: Any  # 1 if that expectation may be tested
    reading: Any  # the SOC that explains the voltage
    reading_error: Any  # its standard deviation
    reach: Any  # how far it may be off at most, if the cell is like the model
    per_resistance: Any  # by how much it is off if the resistances are doubled
    volt_per_point: Any  # the slope of the OCV there
    lowest: Any  # the lowest SOC that the model knows
    under_empty: Any  # 1 if the voltage at rest is under the OCV of that SOC
    counted: Any  # the charge
    density: Any  # the samples per step, up to 1
    count_variance: Any  # from sparse samples
    awake_s: Any
    asleep_s: Any
    begins: Any  # 1 at a start and after a gap
    restarts: Any  # 1 if the SOC may have changed unseen


class Lasting(NamedTuple):
    """What the check remembers through a gap. All fields start at zero."""

    low: Any  # the band of SOCs that fit all readings and counts so far
    high: Any
    response: Any  # the mean of (measured - expected) / (measured + expected) change of the voltage
    responses: Any  # the number of changes in that mean
    found: Any
    doubt: Any  # for how much charge the count must still fit, before `found` is withdrawn
    sparse: Any  # the recent `count_variance`
    c_rate: Any


class Passing(NamedTuple):
    """What it forgets in a gap: the last step, then the fields of `Strikes`, `Band`, `Trend`."""

    volt: Any
    drop_volt: Any
    celsius: Any
    reading: Any
    celsius_moved: Any
    no_voltage: Any
    no_current: Any
    tiny_current: Any
    wrong_way: Any
    rise_volt: Any
    missed_volt: Any
    settled: Any
    unsure: Any
    swing: Any
    excess: Any
    moved: Any
    counted: Any
    throughput: Any
    jumped: Any


class Findings(NamedTuple):
    low: Any
    high: Any
    found: Any
    doubt: Any
    sparse: Any  # 1 if the samples are too few
    apart: Any  # by how much the reading disagrees with the count, even if nothing is found yet
    jumps: Any  # 1 if the SOC is now known to be far from the count
    recovers: Any  # 1 if a lasting fault has just ended
    resistance: Any  # as a multiple of the model's
    celsius_moved: Any  # 1 once the temperature has changed


@register_jitable
def clip(value: Any, low: Any, high: Any) -> Any:
    return where(value < low, low, where(value > high, high, value))
