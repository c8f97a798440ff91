"""Many fits that answer one question: comparisons, searches and feature selection."""

from batlight.studies.comparison.plan import Comparison
from batlight.studies.comparison.runner import compare
from batlight.studies.search.runner import run_trial, tune
from batlight.studies.search.settings import Search

__all__ = ["Comparison", "Search", "compare", "run_trial", "tune"]
