"""Kollmeyer's drive cycles on an LG HG2 and a Panasonic 18650PF cell, which share one layout."""

from batlight_plugins.datamodules.kollmeyer.datamodule import LgHg2, Panasonic18650pf

__all__ = ["LgHg2", "Panasonic18650pf"]
