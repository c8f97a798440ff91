"""Saha and Goebel, "Battery Data Set", NASA Ames Prognostics Center of Excellence, 2007."""

from batlight_plugins.datamodules.nasa.datamodule import NasaCycles
from batlight_plugins.datamodules.nasa.soc import NasaSoc

__all__ = ["NasaCycles", "NasaSoc"]
