"""The simple methods that every SOH result stands beside."""

from typing import Any

import numpy as np
import pandas as pd

from batlight.data import Split
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.metrics import Ridge
from batlight_plugins.common.channels import DISCHARGED_AH
from batlight_plugins.soh.discharge.datamodule import CycleDataModule
from batlight_plugins.soh.discharge.sampler import Discharge

RIDGE_POINTS = 32
SEEN: tuple[Split, ...] = ("train", "val")


def baseline_estimates(data: CycleDataModule, split: Split) -> pd.DataFrame:
    """A column per baseline, in the order of `data.rows(split)`."""
    curves, to_percent = data.discharges(split), 100 / data.spec.rated_capacity_ah
    estimates: dict[str, Any] = {"coulomb_counting": [to_percent * counted_ah(c) for c in curves]}
    if data.spec.window:
        estimates = {
            "mean": np.full(len(curves), data.rows("train")["target"].mean()),
            "charge_per_volt": charge_per_volt_estimates(data, split),
        }
    elif (cutoff := data.label_cutoff_volt) is not None:
        estimates["coulomb_to_cutoff"] = [to_percent * counted_ah(c, cutoff) for c in curves]
    return pd.DataFrame(estimates).assign(ridge=ridge_estimates(data, split))


def counted_ah(curve: Discharge, cutoff_volt: float = -np.inf) -> float:
    """The charge through the first sample under `cutoff_volt`, or to the end of the curve."""
    under = np.flatnonzero(curve.signals[VOLTAGE] < cutoff_volt)
    return float(curve.signals[DISCHARGED_AH][under[0] if len(under) else -1])


def charge_per_volt_estimates(data: CycleDataModule, split: Split) -> np.ndarray:
    """A straight line through the window's charge over its swing of voltage.

    For a window between two voltages, that is Coulomb counting scaled to the whole capacity.
    """

    def features(part: Split) -> np.ndarray:
        signals = [curve.signals for curve in data.discharges(part)]
        ratios = [s[DISCHARGED_AH][-1] / max(np.ptp(s[VOLTAGE]), 1e-3) for s in signals]
        return np.stack([ratios, np.ones(len(ratios))], axis=1)

    line, *_ = np.linalg.lstsq(features("train"), data.rows("train")["target"].to_numpy())
    return features(split) @ line


def ridge_estimates(data: CycleDataModule, split: Split) -> np.ndarray:
    """Ridge on voltage, current, charge, temperature if there is one, and the model's channels.

    The penalty is the one with the least validation error.
    """
    curves = data.discharges("train") + data.discharges("val") + data.discharges(split)
    wanted = {VOLTAGE, CURRENT, DISCHARGED_AH, SURFACE_TEMPERATURE, *data.spec.channels}
    channels = sorted(wanted.intersection(*(curve.signals for curve in curves)))

    def features(part: Split, rows: slice = slice(None)) -> np.ndarray:
        return np.stack(
            [
                curve.at(np.linspace(0, curve.time_s[-1], RIDGE_POINTS), channels).ravel()
                for curve in data.discharges(part)[rows]
            ]
        )

    seen = {part: data.fitted_rows(part) for part in SEEN}
    train, val = ((features(k, v), data.rows(k)["target"].to_numpy()[v]) for k, v in seen.items())
    return Ridge(train, val)(features(split))
