"""The cell table and the files around it. Nothing here imports torch."""

from batlight.io.cache import cached_table, files_signature
from batlight.io.datasets import PublicDataset
from batlight.io.table import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, UNIX_TIME, VOLTAGE

__all__ = [
    "CURRENT",
    "CYCLE",
    "SURFACE_TEMPERATURE",
    "TIME",
    "UNIX_TIME",
    "VOLTAGE",
    "PublicDataset",
    "cached_table",
    "files_signature",
]
