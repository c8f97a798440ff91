"""`batlight fit`."""

from batlight.training.console import quieten_lightning
from batlight.training.experiment import Experiment
from batlight.training.folds import fit_folds
from batlight.training.run import fit


def run(command: str, arguments: list[str]) -> None:
    quieten_lightning()
    experiment = Experiment(arguments, command)
    if experiment.config["all_folds"]:
        fit_folds(experiment, arguments)
    else:
        fit(experiment)
