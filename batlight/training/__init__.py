"""The base of all tasks, and the machinery that runs a recipe on Lightning."""

from batlight.training.direct import DirectTask
from batlight.training.evaluation import Evaluation, Findings
from batlight.training.muon import Muon
from batlight.training.schedules import WarmupCosine
from batlight.training.task import Task
from batlight.training.verdict import Standard, Verdict

__all__ = ["Evaluation", "Muon", "Standard", "Task", "Verdict", "WarmupCosine"]
__all__ += ["DirectTask", "Findings"]
