"""Saha and Goebel, "Battery Data Set", NASA Ames Prognostics Center of Excellence, 2007."""

from batlight_plugins.datamodules.nasa.datamodule import NasaCycles

__all__ = ["NasaCycles"]
