"""Use a trained model, without Lightning, its recipe or its training data."""

from batlight.inference.estimator import Estimator, load

__all__ = ["Estimator", "load"]
