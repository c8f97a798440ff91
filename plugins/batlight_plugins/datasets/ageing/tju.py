"""What the two sets of Tongji University's cells share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from batlight_plugins.datasets.ageing.layout import AgeingCell, Curve

CITATION = "Zhu et al. 2022, doi:10.1038/s41467-022-29837-w; data doi:10.5281/zenodo.6405084"
TERMS = "CC BY 4.0"
CYCLE_H = 6

_CHARGE_C_RATES = {"025": 0.25, "05": 0.5, "1": 1.0}


class TjuName(NamedTuple):
    """The authors' `CY25-05_1-#3` is cell 3 of those at 25 °C, 0.5C charge and 1C discharge."""

    chemistry: str
    group: str
    number: int

    @property
    def rated_capacity_ah(self) -> float:
        return 2.5 if self.chemistry == "NCMNCA" else 3.5

    @property
    def charge_c_rate(self) -> float:
        return _CHARGE_C_RATES[self.group[5:-2]]

    def cell(self, capacities_ah: Mapping[int, float], curves: Sequence[Curve]) -> AgeingCell:
        return AgeingCell(
            name=f"{self.chemistry}_{self.group}_{self.number:02d}",
            chemistry=self.chemistry,
            rated_capacity_ah=self.rated_capacity_ah,
            celsius=int(self.group[2:4]),
            facts={
                "charge_c_rate": self.charge_c_rate,
                "discharge_c_rate": int(self.group[-1]),
                "original_name": f"{self.group}-#{self.number}",
            },
            capacities_ah=capacities_ah,
            curves=curves,
        )
