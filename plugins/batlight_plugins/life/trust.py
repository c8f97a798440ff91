"""Why a forecast is not to be trusted. Each note gives a cause and a remedy."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from batlight.data import ESTIMATE, TRUSTED, Cause
from batlight_plugins.life.cleaning import DOUBTS, STEP, ends_unconfirmed, has_step
from batlight_plugins.life.cuts import is_late, kind_of
from batlight_plugins.life.head.features import first_cycle
from batlight_plugins.life.sampler import AT_CYCLE, AT_RECENT, Forecast

NOVELTY = "novelty"  # under 1 for histories like those of training
LEVEL_NOVELTY = "level_novelty"  # the same for the age and the first and the last SOH alone

_NOVEL = 1.25  # a forecast with more novelty is not trusted

_CAPACITY = "Check the rated capacity, and give it with --capacity."
_STARTS_UNDER = (
    f"Its first capacity is already under the end of life, so that cycle is not known. {_CAPACITY}"
)
_UNCONFIRMED = (
    "Only its last capacity is under the end of life, and the fade before does not lead there. "
    "It may be a partial discharge. Add another check-up."
)
_OTHER_LEVEL = (
    "Its history is unlike any in training: no cell had this SOH at this age. "
    f"{_CAPACITY} Count the cycles from the new cell. For another cell type or use, train a model "
    "on such cells."
)
_OTHER_FADE = (
    "Its history is unlike any in training: it fades in another way, or its capacities are noisy. "
    "Measure them alike, or train a model on such cells."
)
_OTHER_AGE = (
    "No training cell was forecast from this age. Train a model on cells that live so long."
)
_WHOLE_ONLY = (
    "Its history starts late or has few rows, and this model has learned only from whole "
    "histories. Train the model again."
)
_PAST_END = (
    "Its SOH is already under the end of life, so there is nothing to forecast. If the cell is not "
    "that old, check the rated capacity."
)

EXPORT_CAUSES = (
    Cause("past_end", _PAST_END),
    Cause("other_level", _OTHER_LEVEL),
    Cause("other_fade", _OTHER_FADE),
    Cause("late_start", _WHOLE_ONLY),
)


def export_doubts(model: Any, outputs: Mapping[str, Tensor], inputs: Tensor) -> list[Tensor]:
    """Whether each of EXPORT_CAUSES holds. These are the `doubts` that the inputs can show."""
    never = torch.zeros_like(outputs[ESTIMATE])
    other_level, novel = (outputs.get(name, never) > _NOVEL for name in (LEVEL_NOVELTY, NOVELTY))
    late = is_late(first_cycle(inputs).round(), inputs[:, -1, AT_CYCLE])
    return [
        inputs[:, -1, AT_RECENT] < model.spec.options["end_of_life_percent"],
        other_level,
        novel & ~other_level,
        never if getattr(model.intervals, "for_cuts", True) else late,
    ]


def doubts(row: Mapping[str, Any], start: Forecast, for_cuts: bool) -> list[str]:
    """`row` has the model's outputs, and `for_cuts` says that it knows late and short histories."""
    history, running = start.history, start.reached_cycle is None
    causes = {
        _STARTS_UNDER: start.reached_cycle == history.cycles[0],
        _UNCONFIRMED: not running and ends_unconfirmed(history, start.end_of_life_percent),
        STEP: has_step(history, start.reached_cycle),
        _OTHER_LEVEL: row.get(LEVEL_NOVELTY, 0) > _NOVEL,
        _OTHER_AGE: not row.get(TRUSTED, True),
        _WHOLE_ONLY: running and not for_cuts and kind_of(history) != "whole",
        _OTHER_FADE: running and row.get(NOVELTY, 0) > _NOVEL,
    }
    first_cause = [note for note, holds in causes.items() if holds][:1]
    return [note for note in history.notes if note in DOUBTS] or first_cause
