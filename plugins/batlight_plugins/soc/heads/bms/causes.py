"""Why the head `bms` may distrust an estimate. The order is that of the bits."""

from batlight.data import Cause

CAUSES = (
    Cause(
        "other_cell",
        "The voltage does not fit the model. The cell is likely of another chemistry or type, so "
        "train a model on its logs. If its size differs, also give its capacity (--capacity). The "
        "estimates before that time are then wrong too. If the cell is of the right type, check "
        "the sensors, or whether the battery was changed.",
    ),
    Cause(
        "capacity",
        "The capacity and the resistance are those of a cell of another size, or of one that has "
        "lost over 30 % of its capacity. Check the scale of the current, and give the rated "
        "capacity (--capacity). If both are right, the cell is worn out, and its SOH is rough.",
    ),
    Cause(
        "voltage_stuck",
        "The voltage is stuck: it does not follow the load. Check the voltage sensor. If the "
        "current stands still too, check the link that brings both.",
    ),
    Cause(
        "current_stuck",
        "The current is stuck: it does not show the load that the cell feels. Check the current "
        "sensor.",
    ),
    Cause(
        "current_sign",
        "The sign of the current is reversed or missing. A discharge must be negative, and a "
        "charge positive. Correct the sign (--sign).",
    ),
    Cause(
        "current_unit",
        "The current is far too small for this cell. Check its unit: it must be in amperes "
        "(--unit current=UNIT).",
    ),
    Cause(
        "time_unit",
        "The cell changes, or the samples come, far faster than the clock allows. The time may be "
        "in minutes or hours: give it in seconds (--unit time=min or time=h). Give at most 1,000 "
        "samples a second.",
    ),
    Cause(
        "temperature_stuck",
        "The resistance does not fit the temperature, which is stuck or missing. Check the "
        "temperature sensor. If the temperature is right, the cell is of another type: train a "
        "model on its logs.",
    ),
    Cause(
        "few_samples",
        "Samples were lost, or there are too few samples for this load, so the charge between them "
        "is unknown. After a dropout, trust returns within minutes. Otherwise log about once a "
        "second, or log the mean current since the last sample.",
    ),
    Cause(
        "jump",
        "The voltage moved, and the counted charge does not explain it. If the battery was "
        "changed, trust returns within an hour. Otherwise check the cell type and the sensors.",
    ),
    Cause(
        "voltage_low",
        "The voltage is far under that of an empty cell of this type, so it is not used. The "
        "sensor may still be starting. Otherwise check the cell and its chemistry.",
    ),
    Cause(
        "below_range",
        "The SOC is below the range that the model knows, so the charge is only counted. Trust "
        "returns when the cell is charged. If it is not nearly empty, check its chemistry.",
    ),
    Cause(
        "current_offset",
        "The current seems to have a large offset. Check that the current sensor reads zero at "
        "rest. If it does, the cell is of another type: train a model on its logs.",
    ),
)
