"""What real sensors get wrong, for training and for stress tests."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from batlight.data.steps import signal_names
from batlight.data.stretches import Stretch
from batlight.errors import BatlightError
from batlight.io import SURFACE_TEMPERATURE


@dataclass(frozen=True, kw_only=True)
class SensorFaults:
    """Errors of measurement. In training these are bounds, within which each window draws its own.

    Args:
        voltage_noise_volt: The standard deviation of Gaussian noise on each scored period.
        current_noise_ampere: The same for the current.
        current_offset_ampere: Added to the current.
        current_gain_error: The current is multiplied by one plus this.
        temperature_offset_celsius: Added to the surface temperature.
    """

    voltage_noise_volt: float = 0.0
    current_noise_ampere: float = 0.0
    current_offset_ampere: float = 0.0
    current_gain_error: float = 0.0
    temperature_offset_celsius: float = 0.0

    def require_bounds(self) -> None:
        for key, bound in asdict(self).items():
            if not 0 <= bound < math.inf:
                raise BatlightError(f"data.faults.{key} must be 0 or positive, not {bound}.")

    def draw(self, rng: np.random.Generator) -> "SensorFaults":
        """Each fault uniform between minus and plus its bound. The sign of noise has no effect."""
        return SensorFaults(**{key: rng.uniform(-b, b) for key, b in vars(self).items()})

    def apply(self, stretch: Stretch, rng: np.random.Generator) -> Stretch:
        """The stretch as such sensors would have measured it, with its labels unchanged."""
        signals = stretch.signals.copy()
        voltage, current = signals.T[:2]
        current *= 1 + self.current_gain_error
        current += self.current_offset_ampere
        for signal, sd in (
            (voltage, self.voltage_noise_volt),
            (current, self.current_noise_ampere),
        ):
            if sd:
                signal += sd * rng.standard_normal(len(signal), np.float32)
        if SURFACE_TEMPERATURE in (names := signal_names(stretch.spec)):
            signals[:, names.index(SURFACE_TEMPERATURE)] += self.temperature_offset_celsius
        return replace(stretch, signals=signals)
