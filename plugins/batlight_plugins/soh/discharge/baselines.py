"""The baselines for SOH from the curve of one cycle."""

from typing import Any

import numpy as np
import pandas as pd

from batlight.data import Split
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.metrics import Ridge
from batlight_plugins.common.channels import DISCHARGED_AH
from batlight_plugins.soh.discharge.datamodule import CycleDataModule
from batlight_plugins.soh.discharge.sampler import Discharge

RIDGE_POINTS = 32  # at which ridge reads a curve


def baseline_estimates(data: CycleDataModule, split: Split) -> pd.DataFrame:
    """A column per baseline, in the order of `data.rows(split)`."""
    curves, to_percent = data.discharges(split), 100 / data.spec.rated_capacity_ah
    estimates: dict[str, Any] = {"coulomb_counting": [to_percent * delivered_ah(c) for c in curves]}
    if data.spec.window:
        estimates = {
            "mean": np.full(len(curves), data.rows("train")["target"].mean()),
            "charge_per_volt": charge_per_volt_estimates(data, split),
        }
    elif (cutoff := data.label_cutoff_volt) is not None:
        estimates["coulomb_to_cutoff"] = [to_percent * delivered_ah(c, cutoff) for c in curves]
    return pd.DataFrame(estimates).assign(ridge=ridge_estimates(data, split))


def delivered_ah(curve: Discharge, cutoff_volt: float = -np.inf) -> float:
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
        chosen = data.discharges(part)[rows]
        curves = [c.at(np.linspace(0, c.time_s[-1], RIDGE_POINTS), channels) for c in chosen]
        return np.stack(curves).reshape(len(chosen), -1)

    def examples(part: Split) -> tuple[np.ndarray, np.ndarray]:
        rows = data.fitted_rows(part)
        return features(part, rows), data.rows(part)["target"].to_numpy()[rows]

    return Ridge(examples("train"), examples("val"))(features(split))
