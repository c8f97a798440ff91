"""`batlight fit`."""

from batlight.training.console import quieten_lightning
from batlight.training.experiment import Experiment
from batlight.training.run import fit


def run(command: str, arguments: list[str]) -> None:
    quieten_lightning()
    fit(Experiment(arguments, command))
