"""From cell tables to batches, and what is estimated from them."""

import importlib
from typing import TYPE_CHECKING, Any

from batlight import compat
from batlight.data.batch import Batch, Sample
from batlight.data.battery import Battery
from batlight.data.charge import MAX_BRIDGED_S, MIN_GAP_S, REST_C_RATE, charge_steps, counted_ah
from batlight.data.curve_window import CurveWindow
from batlight.data.guard import ASSUMED_CELSIUS
from batlight.data.intervals import HeldOutErrors, Intervals
from batlight.data.loaders import evaluation_loader, training_loader
from batlight.data.pack import Pack
from batlight.data.phases import REVERSAL_SHARE, find_cycles, find_phases
from batlight.data.sampler import Firmware, Sampler
from batlight.data.scaling import Scaling
from batlight.data.spec import DataSpec
from batlight.data.splits import Split, check_disjoint, evenly_spaced
from batlight.data.step_resampler import (
    CONDITIONS,
    CURRENT_FAILED,
    GAP_CHARGE_AH,
    GAP_S,
    PAUSE_S,
    SAMPLE,
    VOLTAGE_FAILED,
)
from batlight.data.steps import STEP_CHARGE_AH, StepSampler
from batlight.data.target import ESTIMATE, SPREAD, Chart, Estimates, Ranking, Target, Trace
from batlight.data.trust import STATUS, TRUSTED, Cause

if TYPE_CHECKING:
    from batlight.data.datamodule import DataModule, DataSummary, Fingerprints, HandOver
    from batlight.data.sample_datamodule import LabelledSample, SampleDataModule

# These need Lightning, which takes seconds to import and which inference does without.
_LAZY = dict.fromkeys(["DataModule", "DataSummary", "Fingerprints", "HandOver"], "datamodule")
_LAZY |= dict.fromkeys(["LabelledSample", "SampleDataModule"], "sample_datamodule")

__all__ = ["Batch", "CurveWindow", "DataSpec", "Pack", "Scaling"]
__all__ += ["ASSUMED_CELSIUS", "STEP_CHARGE_AH", "Sample", "Sampler", "StepSampler"]
__all__ += ["CONDITIONS", "CURRENT_FAILED", "GAP_CHARGE_AH", "GAP_S", "PAUSE_S", "VOLTAGE_FAILED"]
__all__ += ["ESTIMATE", "SAMPLE", "SPREAD", "HeldOutErrors", "Intervals", "Target"]
__all__ += ["STATUS", "TRUSTED", "Cause", "Chart", "Estimates", "Firmware", "Ranking", "Trace"]
__all__ += ["DataModule", "DataSummary", "Fingerprints", "LabelledSample", "SampleDataModule"]
__all__ += ["Split", "check_disjoint", "evaluation_loader", "evenly_spaced", "training_loader"]
__all__ += ["REST_C_RATE", "REVERSAL_SHARE", "counted_ah", "find_cycles", "find_phases"]
__all__ += ["MAX_BRIDGED_S", "MIN_GAP_S", "Battery", "HandOver", "charge_steps"]
__all__ += compat.aliases(__name__)


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    return compat.resolve_alias(__name__, name)
