"""The simple methods that every SOC result stands beside."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.metrics import Ridge
from batlight.nn import Model, Network
from batlight_plugins.networks.embeddings import IdentityEmbedding
from batlight_plugins.networks.encoders.tokenwise import IdentityEncoder
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.stretches import Stretch
from batlight_plugins.soc.heads.coulomb_counting import CoulombCountingHead
from batlight_plugins.soc.heads.counting_with_reset import CountingWithResetHead
from batlight_plugins.soc.heads.ekf.head import EkfHead
from batlight_plugins.soc.scoring import Method, run_model

Baseline = Literal["coulomb_counting", "counting_with_reset", "ekf_2rc", "ridge", "last_reference"]

COUNTING = {
    "coulomb_counting": CoulombCountingHead,
    "counting_with_reset": CountingWithResetHead,
    "ekf_2rc": EkfHead,
}
_FITTED = WeakKeyDictionary[WindowDataModule, dict[str, Model]]()  # for validation and test


def fitted_baselines(
    names: Sequence[Baseline] | None, data: WindowDataModule, delay_steps: int
) -> dict[str, Method]:
    """Without names, those that suit the data."""
    usual = COUNTING if data.spec.signed_current else ("ridge", "last_reference")
    methods: dict[str, Method] = {}
    for name in usual if names is None else names:
        if name in COUNTING:
            methods[name] = partial(_run_counting, counting_network(name, data))
        elif name == "ridge":
            methods[name] = _ridge(data)
        else:
            methods[name] = partial(_last_reference, delay_steps)
    return methods


def counting_network(name: str, data: WindowDataModule) -> Model:
    """It steps at every scored row: with the model's longer steps, the filter would be weaker.

    It has the guard against failed readings, also where the model has none.
    """
    if name in (fitted := _FITTED.setdefault(data, {})):
        return fitted[name]
    channels = [VOLTAGE, CURRENT, *{SURFACE_TEMPERATURE} & set(data.spec.channels)]
    stretches = [s.with_channels(channels).row_by_row() for s in data.fitted_stretches("train")]
    spec = replace(stretches[0].spec, options={"guard": True})
    network = Network(spec, IdentityEmbedding, IdentityEncoder, COUNTING[name]).eval()
    network.calibrate([stretch.labelled_batch() for stretch in stretches])
    return fitted.setdefault(name, network)


def _run_counting(network: Model, stretch: Stretch, initial: float) -> np.ndarray:
    return run_model(network, stretch.with_channels(network.spec.channels).row_by_row(), initial)


def _ridge(data: WindowDataModule) -> Method:
    """Ridge regression on the model's inputs at one step."""
    ridge = Ridge(data.steps("train"), data.steps("val"))
    return lambda stretch, _: stretch.at_every_row(ridge(stretch.batch().inputs[0].numpy()))


def _last_reference(delay_steps: int, stretch: Stretch, initial: float) -> np.ndarray:
    """The label, after a delay. Before that, the initial SOC, or else the first label."""
    labels = stretch.soc_percent[stretch.step_ends]
    start = np.full(delay_steps, labels[0] if math.isnan(initial) else initial)
    late = np.concatenate([start, labels])[: len(labels)]
    return late[stretch.row_steps]
