"""Kollmeyer's drive cycles on an LG HG2 and a Panasonic 18650PF cell."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from batlight.data import check_disjoint
from batlight.errors import AbsentError, suggest
from batlight.io import PublicDataset, cached_table, files_signature
from batlight_plugins.datasets.kollmeyer_files import COUNTED_AH, Test, find_tests, read_test
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.stretches import Recording, Role

_TABLE_VERSION = 1  # raise it when the table changes, to retire cached ones
_MIN_DELIVERED_AH = 1.0  # a file with less is a fragment of a test


class _DriveCycles(WindowDataModule):
    """Discharges from full. SOC = 100 × (1 + Ah / rated capacity), by the cycler's own counter.

    Args:
        root: A folder or zip. By default in `$BATLIGHT_DATA`, else in the cache folder.
        temperatures: The chamber temperatures to use, in °C. By default all.
        val_temperatures: Those whose training profiles validate instead, to see how a model fares
            in conditions that it has not met.
        train_profiles: Profiles to train on. By default the data set's, less those named below.
        val_profiles: Profiles that choose the checkpoint.
        test_profiles: Profiles that are only scored.
        unseen_profiles: Other kinds of load, which only the stress suite scores.
        score_period_s: How often the estimate is scored. It must divide `period_s`.
    """

    dataset: PublicDataset
    rated_capacity_ah: float
    default_profiles: dict[Role, Sequence[str]]

    def __init__(
        self,
        *,
        root: str | Path | None = None,
        temperatures: Sequence[int] | None = None,
        val_temperatures: Sequence[int] = (),
        train_profiles: Sequence[str] | None = None,
        val_profiles: Sequence[str] | None = None,
        test_profiles: Sequence[str] | None = None,
        unseen_profiles: Sequence[str] | None = None,
        score_period_s: float | None = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            rated_capacity_ah=self.rated_capacity_ah, score_period_s=score_period_s, **kwargs
        )
        self.root, self.temperatures, self.val_temperatures = root, temperatures, val_temperatures
        options = (train_profiles, val_profiles, test_profiles, unseen_profiles)
        self.named = [name for names in options for name in names or ()]
        profiles = {}
        for (role, usual), names in zip(self.default_profiles.items(), options, strict=True):
            profiles[role] = [n for n in usual if n not in self.named] if names is None else names
        check_disjoint(profiles, "profile")
        self.roles = {name: role for role, names in profiles.items() for name in names}

    def setup(self, stage: str) -> None:
        with self.dataset.explaining(self.root):
            super().setup(stage)

    def load_recordings(self) -> Iterator[Recording]:
        root = self.dataset.locate(self.root)
        signature = files_signature(root)
        for test in self._select(find_tests(root), root):
            key = f"kollmeyer {_TABLE_VERSION} {signature} {test.name}"
            table = cached_table(key, partial(read_test, test.file))
            counter = table.pop(COUNTED_AH)
            counted_ah = counter - counter.dropna().head(1).sum()
            if not -counted_ah.min() >= _MIN_DELIVERED_AH:
                self.dropped[test.name][f"files under {_MIN_DELIVERED_AH:g} Ah"] += 1
                continue
            role = self.roles[test.profile]
            yield Recording(
                name=test.name,
                role="val" if role == "train" and test.celsius in self.val_temperatures else role,
                table=table,
                soc_percent=100 * (1 + counted_ah.to_numpy() / self.rated_capacity_ah),
                group=f"{test.celsius} degC",
            )

    def _select(self, tests: list[Test], root: Path) -> list[Test]:
        profiles, temperatures = {t.profile for t in tests}, sorted({t.celsius for t in tests})
        for name in self.named:
            if name not in profiles:
                raise AbsentError(f"{root} has no profile {name!r}. {suggest(name, profiles)}")
        wanted = temperatures if self.temperatures is None else self.temperatures
        if absent := {*wanted, *self.val_temperatures} - set(temperatures):
            raise AbsentError(
                f"data.temperatures: {root} has no tests at {min(absent)} degC. "
                f"Choose from {temperatures}."
            )
        return [test for test in tests if test.profile in self.roles and test.celsius in wanted]


class LgHg2(_DriveCycles):
    """A 3 Ah LG HG2 cell at six temperatures, by Kollmeyer, Vidal, Naguib and Skells."""

    description = "LG HG2 drive cycles"
    dataset = PublicDataset("lg_hg2")
    rated_capacity_ah = 3.0
    default_profiles = {  # noqa: RUF012
        "train": [f"Mixed{number}" for number in range(1, 8)],
        "val": ["Mixed8"],
        "test": ["UDDS", "LA92", "US06"],
        "unseen": ["Cap_1C"],
    }


class Panasonic18650pf(_DriveCycles):
    """A 2.9 Ah Panasonic 18650PF cell at five temperatures, by Kollmeyer."""

    description = "Panasonic 18650PF drive cycles"
    dataset = PublicDataset("panasonic_18650pf")
    rated_capacity_ah = 2.9
    default_profiles = {  # noqa: RUF012
        "train": ["Cycle_1", "Cycle_2", "Cycle_3", "NN"],
        "val": ["Cycle_4"],
        "test": ["UDDS", "LA92", "US06"],
        "unseen": [],
    }
