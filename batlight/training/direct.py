"""Tasks whose model is computed from all its data at once, with no epochs and no split."""

from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from batlight.training.task import Task


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What a fit tells in place of scores."""

    summary: str  # the report opens with it
    facts: dict[str, str]  # by a label of one or two words, a sentence
    details: dict[str, Any] = field(default_factory=dict)  # further entries for metrics.json
    figures: dict[str, Figure] = field(default_factory=dict)  # by file name, without the suffix


class DirectTask(Task):
    """Nothing is held out, so its runs have no validation or test errors."""

    def fit_directly(self, data: Any, level: float) -> Findings:
        """Complete `network` from the loaded datamodule, with intervals of this level, unless 0."""
        raise NotImplementedError
