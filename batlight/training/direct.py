"""Tasks whose model is computed from all its data at once, with no epochs and no split."""

from typing import Any

from batlight.training.evaluation import Findings
from batlight.training.task import Task


class DirectTask(Task):
    """Nothing is held out, so its runs have no validation or test errors."""

    def fit_directly(self, data: Any, level: float) -> Findings:
        """Complete `network` from the loaded datamodule, with intervals of this level, unless 0."""
        raise NotImplementedError
