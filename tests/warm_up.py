"""Imported by the server that forks the workers. A process's first recipe is slow to parse."""

from batlight import registry
from tests.helpers import TINY, experiment_of

experiment_of(TINY)
registry.plugins.cache_clear()  # a test may install a plugin for its worker
