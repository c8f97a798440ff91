"""The model of the cell, and how it is fitted to logs."""

from batlight.cell.model import CellModel

__all__ = ["CellModel"]
