"""The heads for logs with no labels. Their bounds allow for a scale that no reference has fixed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from batlight.cell.chemistry import Chemistry
from batlight.data import SPREAD, Batch
from batlight.nn import Layout, Outputs, State
from batlight_plugins.soc.field.recovery import Recovery
from batlight_plugins.soc.field.scale import NORMAL_90, Scale
from batlight_plugins.soc.heads.adaptive.head import AdaptiveHead
from batlight_plugins.soc.heads.adaptive.learner import Levels
from batlight_plugins.soc.heads.bms.head import BmsHead
from batlight_plugins.soc.target import SOH_COLUMNS

# The logs have shown the resistances, so those are known better than from a data sheet.
_KNOWN = Levels(fast=0.2, middle=0.3, slow=0.3, cold=0.1, bend=0.1, low=0.3, charging=0.1)
_KNOWN = _KNOWN._replace(hysteresis=0.004, resistance_per_cycle=0.15, curve=1.0)
_LEVELS = {"nmc": _KNOWN, "lfp": _KNOWN}


class FieldHead(BmsHead):
    """The head `bms`, trained on a recovered SOC. Its bounds include the doubt about the scale.

    Args:
        hidden_size: The width of the layer between the tokens and the correction.
        max_correction: The bound of the correction, in multiples of the reading's own error.
    """

    scale_errors: Tensor  # the deviations of the recovered SOC and SOH

    def __init__(self, inputs: Layout, hidden_size: int = 16, max_correction: float = 3.0) -> None:
        super().__init__(inputs, hidden_size, max_correction)
        self.register_buffer("scale_errors", torch.zeros(2))

    def adopt(self, found: Recovery, chemistry: str) -> None:
        self.scale_errors.copy_(torch.tensor([found.scale.soc_error, _soh_error(found.scale)]))

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        outputs, state = super().advance_outputs(tokens, batch, state)
        # The labels share that error, so training must not see it.
        return outputs if self.training else _widened(outputs, self.scale_errors), state


class FieldAdaptiveHead(AdaptiveHead):
    """The head `adaptive`, which starts from the cell model of logs with no labels.

    The doubt about the scale is one of the curve's shapes, so a full charge in use lessens it.
    """

    scale_errors: Tensor

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.register_buffer("scale_errors", torch.zeros(2))

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        """The recovery has fitted the cell."""

    def adopt(self, found: Recovery, chemistry: str) -> None:
        self.expect(Chemistry.named(chemistry), _LEVELS[chemistry])
        self.cell.set_buffers(tables=found.cell.tables, resistance=found.cell.resistance)
        self.ocv_modes.copy_(torch.tensor(found.ocv_modes))
        self.scale_errors[1] = _soh_error(found.scale)

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        outputs, state = super().advance_outputs(tokens, batch, state)
        return _widened(outputs, self.scale_errors), state


def _soh_error(scale: Scale) -> float:
    unheeded = scale.soh_percent - scale.curve_soh_percent
    return math.hypot(scale.curve_soh_error, unheeded / NORMAL_90)


def _widened(outputs: Outputs, errors: Tensor) -> Outputs:
    of_soc, of_soh = (NORMAL_90 * errors).square().unbind()
    soh, lower, upper = (outputs[name] for name in SOH_COLUMNS)
    lower = (soh - ((soh - lower).square() + of_soh).sqrt()).clamp(min=0)
    upper = soh + ((upper - soh).square() + of_soh).sqrt()
    widened = {SPREAD: (outputs[SPREAD].square() + of_soc).sqrt()}
    return outputs | widened | dict(zip(SOH_COLUMNS[1:], (lower, upper), strict=True))
