"""One discharge for each profile and temperature."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import check_disjoint
from batlight.errors import BatlightError
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.drive_profiles import battery_watt, speeds
from batlight_plugins.soc.data.simulated_cell import RATED_CAPACITY_AH, discharge
from batlight_plugins.soc.data.stretches import Recording, Role

_WATT_PER_AMPERE = 4500.0  # 1,250 cells of 3.6 V
_MAX_S = 5 * 3600


class SimulatedDrive(WindowDataModule):
    """A simulated 3 Ah cell that drives laps of a profile, from full until it is empty.

    A profile is `urban`, `rural`, `highway` or `aggressive`, which are made up anew for each
    recording, or the name of a speed table, such as `udds`. `urban+udds` alternates between two.

    Args:
        root: The folder of speed tables. By default `$BATLIGHT_DATA/drive_cycles`.
        temperatures: Ambient temperatures in °C.
        train_profiles: Profiles to train on.
        val_profiles: Profiles that choose the checkpoint.
        test_profiles: Profiles that are only scored.
        unseen_profiles: Profiles that only the stress suite scores.
        score_period_s: How often the estimate is scored. It must divide `period_s`.
    """

    description = "a simulated cell"

    def __init__(
        self,
        *,
        root: str | Path | None = None,
        temperatures: Sequence[float] = (-10, 10, 25, 45),
        train_profiles: Sequence[str] = (
            "urban+highway",
            "highway+urban",
            "aggressive+urban",
            "urban+urban+aggressive",
            "highway+aggressive",
        ),
        val_profiles: Sequence[str] = ("urban+aggressive+highway",),
        test_profiles: Sequence[str] = ("urban", "aggressive"),
        unseen_profiles: Sequence[str] = ("rural",),
        score_period_s: float | None = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            rated_capacity_ah=RATED_CAPACITY_AH, score_period_s=score_period_s, **kwargs
        )
        if len(set(temperatures)) < len(temperatures) or not all(
            -30 <= celsius <= 80 for celsius in temperatures
        ):
            raise BatlightError("data.temperatures must differ, and lie from -30 to 80 degC.")
        self.root, self.temperatures = root, temperatures
        self.profiles: dict[Role, Sequence[str]] = {
            "train": train_profiles,
            "val": val_profiles,
            "test": test_profiles,
            "unseen": unseen_profiles,
        }
        check_disjoint(self.profiles, "profile")

    def simulate(
        self, current_a: np.ndarray, celsius: float, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, np.ndarray]:
        return discharge(current_a, celsius, rng)

    def load_recordings(self) -> Iterator[Recording]:
        for celsius in self.temperatures:
            for role, profiles in self.profiles.items():
                for profile in profiles:
                    name = f"{celsius:g}degC/{profile}"
                    rng = np.random.default_rng(list(name.encode()))
                    laps = np.concatenate([speeds(p, rng, self.root) for p in profile.split("+")])
                    current_a = -battery_watt(np.resize(laps, _MAX_S)) / _WATT_PER_AMPERE
                    table, soc_percent = self.simulate(current_a, celsius, rng)
                    yield Recording(
                        name=name,
                        role=role,
                        table=table,
                        soc_percent=soc_percent,
                        group=f"{celsius:g} degC",
                    )
