"""A simulated cell in a simulated car. Errors on it say nothing of real cells."""

from batlight_plugins.datamodules.simulated_drive.datamodule import SimulatedDrive
from batlight_plugins.datamodules.simulated_drive.pack import SimulatedPack

__all__ = ["SimulatedDrive", "SimulatedPack"]
