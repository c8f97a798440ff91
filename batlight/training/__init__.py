"""The base of all tasks, and the machinery that runs a recipe on Lightning."""

from batlight.training.schedules import WarmupCosine
from batlight.training.task import Evaluation, Task

__all__ = ["Evaluation", "Task", "WarmupCosine"]
