"""The models for a cell type, made from other types."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
import torch
from cell_types import SOC, cell_type

from batlight.cell.chemistry import Chemistry
from batlight.cell.regression import Series
from batlight.cell.smooth import USUAL, Fitted, fit_smooth_cell
from batlight.data import DataSpec
from batlight.data.step_resampler import StepResampler
from batlight.io import TIME
from batlight.nn import Network
from batlight_plugins.networks.embeddings import IdentityEmbedding
from batlight_plugins.networks.encoders.tokenwise import IdentityEncoder
from batlight_plugins.soc.baselines import COUNTING
from batlight_plugins.soc.heads.adaptive.head import DATA_SHEET

PERIOD_S = 10.0


def series_of(log: pd.DataFrame) -> Series:
    steps = StepResampler(3, PERIOD_S, 1e9).push(log.drop(columns=SOC).to_numpy())
    return Series(*steps.means.T, np.interp(steps.time_s, log[TIME], log[SOC]))


@cache
def smooth_cell(name: str) -> Fitted:
    own = cell_type(name)
    logs = own.train if own.slow is None else [*own.train, own.slow]
    cell = fit_smooth_cell(list(map(series_of, logs)), 1.0, PERIOD_S, USUAL)
    return (
        cell if own.train else Fitted(cell.cell, 0 * cell.measured, False)
    )  # only the curve counts


def chemistry_of(types: Sequence[str]) -> Chemistry:
    return Chemistry.of([smooth_cell(name) for name in types])


def expected(name: str, types: Sequence[str], source: str) -> Chemistry:
    """What is known of the type `name`. It is left out of `types`, unless only one would remain."""
    others = [other for other in types if other != name]
    chemistry = chemistry_of(others if len(others) > 1 else types)
    if source == DATA_SHEET:
        return chemistry
    return chemistry.measured([series_of(cell_type(name).slow)], 1.0, PERIOD_S)


def baselines(spec: DataSpec, name: str, types: Sequence[str], source: str) -> dict[str, Network]:
    """They are fitted to what the model knows: the other types, or the slow test."""
    logs = [log for other in types for log in cell_type(other).train]
    batches, networks = [], {}
    for series in map(series_of, logs if source == DATA_SHEET else [cell_type(name).slow]):
        batches.append(spec.sampler.batch_of_means(np.stack(series[:3], 1)[None]))
        batches[-1].target = torch.tensor(series.soc_percent[None]).float()
    for method in ("ekf_2rc", "counting_with_reset"):
        networks[method] = Network(
            spec, IdentityEmbedding, IdentityEncoder, COUNTING[method]
        ).eval()
        networks[method].calibrate(batches)
    return networks
