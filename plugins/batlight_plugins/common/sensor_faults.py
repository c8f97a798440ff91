"""What real sensors get wrong, for training and for stress tests."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from batlight.data import Batch
from batlight.errors import BatlightError
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight_plugins.common.channels import DISCHARGED_AH, REST_VOLTAGE

# A run of format 1 has neither, and must draw on as it did when it is resumed.
_DRAWN_IF_SET = ("resistance_offset_ohm", "other_gain_error")


@dataclass(frozen=True, kw_only=True)
class SensorFaults:
    """Errors of measurement. In training these are bounds, within which each sample draws its own.

    Args:
        voltage_noise_volt: The standard deviation of Gaussian noise on each scored period.
        current_noise_ampere: The same for the current.
        current_offset_ampere: Added to the current.
        current_gain_error: The current is multiplied by one plus this.
        temperature_offset_celsius: Added to the surface temperature.
        resistance_offset_ohm: Of the contacts; times the current, it is added to the voltage.
        other_gain_error: Like the current's, for all further sensors, such as a strain gauge.
    """

    voltage_noise_volt: float = 0.0
    current_noise_ampere: float = 0.0
    current_offset_ampere: float = 0.0
    current_gain_error: float = 0.0
    temperature_offset_celsius: float = 0.0
    resistance_offset_ohm: float = 0.0
    other_gain_error: float = 0.0

    def require_bounds(self) -> None:
        for key, bound in asdict(self).items():
            if not 0 <= bound < math.inf:
                raise BatlightError(f"data.faults.{key} must be 0 or positive, not {bound}.")

    def draw(self, rng: np.random.Generator, shape: Any = None) -> "SensorFaults":
        """Draw each fault between minus and plus its bound. The sign of noise has no effect."""
        bounds = {key: b for key, b in vars(self).items() if b or key not in _DRAWN_IF_SET}
        return SensorFaults(**{key: rng.uniform(-b, b, shape) for key, b in bounds.items()})

    def apply(self, stretch: Any, rng: np.random.Generator) -> Any:
        """Give a `Stretch` as such sensors would measure it. Its labels do not change."""
        signals = stretch.signals.copy()
        self.spoil(signals, stretch.sampler.signals, rng)
        return replace(stretch, signals=signals)

    def spoil(
        self, signals: np.ndarray, names: Sequence[str], rng: np.random.Generator, rows: int = 1
    ) -> None:
        """Change (..., steps, signals) in place. Each step but the first averages `rows` rows."""
        voltage, current, *others = np.moveaxis(signals, -1, 0)
        voltage += self.resistance_offset_ohm * current
        current *= 1 + self.current_gain_error
        current += self.current_offset_ampere
        noises = ((voltage, self.voltage_noise_volt), (current, self.current_noise_ampere))
        for signal, sd in noises:
            if np.any(sd):
                noise = rng.standard_normal(signal.shape, np.float32)
                noise[..., 1:] *= rows**-0.5
                signal += sd * noise
        for name, signal in zip(names[2:], others, strict=True):
            if name == SURFACE_TEMPERATURE:
                signal += self.temperature_offset_celsius
            else:
                signal *= 1 + self.other_gain_error

    def apply_to_curves(
        self, batch: Batch, channels: Sequence[str], rng: np.random.Generator
    ) -> Batch:
        """Give each resampled curve of the batch its own faults, within these bounds."""
        size, length = batch.time_s.shape
        drawn = self.draw(rng, (size, 1))
        gain, offset_a = 1 + drawn.current_gain_error, drawn.current_offset_ampere
        noise_v, noise_a = rng.standard_normal((2, size, length))
        inputs = batch.inputs.numpy().copy()
        current_a = inputs[..., channels.index(CURRENT)] if CURRENT in channels else 0
        added_v = drawn.voltage_noise_volt * noise_v + drawn.resistance_offset_ohm * current_a
        faults = {  # a factor, and what is added
            VOLTAGE: (1, added_v),
            CURRENT: (gain, offset_a + drawn.current_noise_ampere * noise_a),
            REST_VOLTAGE: (1, 0),
            SURFACE_TEMPERATURE: (1, drawn.temperature_offset_celsius),
            DISCHARGED_AH: (gain, -offset_a * batch.time_s.numpy() / 3600),
        }
        for values, name in zip(np.moveaxis(inputs, -1, 0), channels, strict=True):
            factor, added = faults.get(name, (1 + drawn.other_gain_error, 0))
            values[:] = factor * values + added
        return replace(batch, inputs=torch.from_numpy(inputs))
