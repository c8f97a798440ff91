"""Check a log against the cell model, and find why they disagree.

There are four tests. None uses an estimator's filter, so a fault cannot hide in its states.

- The sensors: the voltage and the current must change together, and in the same direction.
- The response: when the load changes, the voltage must change as much as the model expects.
- The count: the SOC that the voltage shows must follow the counted charge.
- The sampling: the samples must be dense enough to count this load.

`check_step` has no branches, so the same code runs on floats under Numba and on tensors in an
export. SOCs and charges are in points, which are percent of the rated capacity.
"""

from batlight.cell.check.records import (
    CURRENT_STUCK,
    CURRENT_UNIT,
    EMPTY,
    JUMP,
    RESPONSE,
    SIGN,
    TIME_UNIT,
    VOLTAGE_STUCK,
    Findings,
    Lasting,
    Step,
)
from batlight.cell.check.step import FIRST_DOUBT, check, initial_state, nothing_found

__all__ = [
    "CURRENT_STUCK",
    "CURRENT_UNIT",
    "EMPTY",
    "FIRST_DOUBT",
    "JUMP",
    "RESPONSE",
    "SIGN",
    "TIME_UNIT",
    "VOLTAGE_STUCK",
    "Findings",
    "Lasting",
    "Step",
    "check",
    "initial_state",
    "nothing_found",
]
