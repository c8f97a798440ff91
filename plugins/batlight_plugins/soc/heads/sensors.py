"""The voltage, current and temperature in a batch, for the heads that model a cell."""

from collections.abc import Sequence

import numpy as np

from batlight.cell.regression import Series
from batlight.data import ASSUMED_CELSIUS, Batch, DataSpec
from batlight.io import SURFACE_TEMPERATURE, VOLTAGE


def sensor_channels(spec: DataSpec) -> list[int]:
    """The indices of voltage, current and, if there is one, temperature."""
    temperature = [SURFACE_TEMPERATURE] if SURFACE_TEMPERATURE in spec.channels else []
    voltage, *others = (spec.channel_index(name) for name in (VOLTAGE, *temperature))
    return [voltage, spec.counted_current_index(), *others]


def sensor_values(batch: Batch, spec: DataSpec) -> np.ndarray:
    """(batch, 3, steps): voltage, current, and the temperature or a stand-in."""
    channels = sensor_channels(spec)
    values = np.full((len(batch.inputs), 3, batch.inputs.shape[1]), ASSUMED_CELSIUS)
    values[:, : len(channels)] = batch.inputs[..., channels].mT.numpy(force=True)
    return values


def labelled_series(batches: Sequence[Batch], spec: DataSpec) -> list[Series]:
    return [
        Series(*sensors, labels.double().numpy())  # type: ignore[call-arg]
        for batch in batches
        if batch.target is not None
        for sensors, labels in zip(sensor_values(batch, spec), batch.target, strict=True)
    ]
