"""The cell table and the files around it. Nothing here imports torch."""

from batlight.io.cache import cached_table, files_signature
from batlight.io.datasets import PublicDataset
from batlight.io.options import ReadOptions
from batlight.io.reader import Reader
from batlight.io.table import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, UNIX_TIME, VOLTAGE

__all__ = [
    "CURRENT",
    "CYCLE",
    "SURFACE_TEMPERATURE",
    "TIME",
    "UNIX_TIME",
    "VOLTAGE",
    "PublicDataset",
    "ReadOptions",
    "Reader",
    "cached_table",
    "files_signature",
]
