"""The cell model of the simulated data."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from batlight.cell import CellModel


def nmc_ocv(soc_percent: np.ndarray) -> np.ndarray:
    soc = soc_percent / 100
    return 3.4 + 0.45 * soc + 0.35 * soc**3 - 0.45 * np.exp(-12 * soc)


class FormulaCell(CellModel):
    """A made-up cell whose OCV and resistances are formulas, and not tables.

    A stored run on simulated data resumes only on the same data, so the formulas must not change.

    Args:
        ohms: The series resistance, and then that of each RC pair.
        ocv: From the SOC in percent.
        factor: On all resistances, from the SOC and the temperature.
    """

    def __init__(
        self,
        rated_capacity_ah: float,
        ohms: Sequence[float],
        time_constants_s: Sequence[float],
        ocv: Callable[[np.ndarray], np.ndarray] = nmc_ocv,
        factor: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda soc, celsius: 0 * soc + 1,
    ) -> None:
        super().__init__(rated_capacity_ah, time_constants_s=time_constants_s)
        self._volts = rated_capacity_ah * np.array([0, 0, *ohms, 0])
        self._ocv, self._factor = ocv, factor

    def coefficients(self, soc_percent: Tensor, celsius: Tensor) -> Tensor:
        volts = self._factor(soc_percent.numpy(), celsius.numpy())[..., None] * self._volts
        volts[..., 0] = self._ocv(soc_percent.numpy())
        return torch.from_numpy(volts)
