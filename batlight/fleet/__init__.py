"""Estimates for a folder of many batteries, on one machine or on a Dask cluster."""

from batlight.fleet.run import estimate_fleet

__all__ = ["estimate_fleet"]
