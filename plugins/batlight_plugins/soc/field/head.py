"""The heads for logs with no labels. Their bounds allow for a scale that no reference has fixed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from batlight.cell.chemistry import Chemistry
from batlight.data import ESTIMATE, SPREAD, Batch
from batlight.nn import Layout, Outputs, State
from batlight_plugins.soc.field.recovery import Recovery
from batlight_plugins.soc.field.scale import NORMAL_90, Scale
from batlight_plugins.soc.heads.adaptive.head import SLOW_TEST, AdaptiveHead
from batlight_plugins.soc.heads.adaptive.learner import Levels
from batlight_plugins.soc.heads.bms.head import BmsHead
from batlight_plugins.soc.target import SOH_COLUMNS

# Chosen on the NMC training and validation logs of benchmarks/field_logs.py, and on its cars.
# The fit has shown much of the resistances. What it lacks is an error that changes quickly.
_NMC_LEVELS = Levels(
    curve=1.0,
    hysteresis=0.002,
    bend=0.3,
    offset_evidence=1.0,
    fast=0.4,
    middle=0.15,
    slow=0.2,
    cold=0.06,
    low=0.1,
    charging=0.1,
    resistance_per_cycle=0.04,
    rest_bias=0.013,
    rest_bias_points=1.2,
    load_bias_h=0.03,
    rest_noise=0.03,
    cold_noise=0.25,
    first_load=0.2,
    first_share=0.1,
    gain_evidence=2.0,
    narrow_share=0.5,
    wide_share=0.75,
    shift_share=0.8,
)
_FULL_POINTS = 15.0  # over this range under 100 %, the scale's error fades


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
        self.scale_errors.copy_(_errors(found.scale))

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        outputs, state = super().advance_outputs(tokens, batch, state)
        # The labels share that error, so training must not see it.
        return outputs if self.training else _widened(outputs, self.scale_errors), state


class FieldAdaptiveHead(AdaptiveHead):
    """The head `adaptive`, which starts from the cell model of logs with no labels.

    The doubt about the scale is one of the curve's shapes, so a full charge in use corrects it.
    """

    scale_errors: Tensor

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.register_buffer("scale_errors", torch.zeros(2))

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        """The recovery has fitted the cell."""

    def adopt(self, found: Recovery, chemistry: str) -> None:
        # Too few LFP logs may be used to choose levels of their own.
        usual = Levels.tuned(chemistry, SLOW_TEST)._replace(curve=1.0)
        self.expect(Chemistry.named(chemistry), _NMC_LEVELS if chemistry == "nmc" else usual)
        self.cell.set_buffers(tables=found.cell.tables, resistance=found.cell.resistance)
        self.ocv_modes.copy_(torch.tensor(found.ocv_modes))
        self.scale_errors.copy_(_errors(found.scale))

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        outputs, state = super().advance_outputs(tokens, batch, state)
        return _widened(outputs, self.scale_errors), state


def _errors(scale: Scale) -> Tensor:
    unheeded = scale.soh_percent - scale.curve_soh_percent
    return torch.tensor([scale.soc_error, math.hypot(scale.curve_soh_error, unheeded / NORMAL_90)])


def _widened(outputs: Outputs, errors: Tensor) -> Outputs:
    of_soc, of_soh = (NORMAL_90 * errors).square().unbind()
    soh, lower, upper = (outputs[name] for name in SOH_COLUMNS)
    lower = (soh - ((soh - lower).square() + of_soh).sqrt()).clamp(min=0)
    upper = soh + ((upper - soh).square() + of_soh).sqrt()
    of_soc = of_soc * ((100 - outputs[ESTIMATE]) / _FULL_POINTS).clamp(0, 1).square()
    widened = {SPREAD: (outputs[SPREAD].square() + of_soc).sqrt()}
    return outputs | widened | dict(zip(SOH_COLUMNS[1:], (lower, upper), strict=True))
