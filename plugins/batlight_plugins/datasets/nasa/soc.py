"""NASA's ageing cells as an SOC task."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from batlight.data import check_disjoint, counted_ah, evenly_spaced
from batlight.errors import require_fraction, require_positive
from batlight.io import CURRENT, CYCLE, TIME
from batlight_plugins.datasets.nasa.datamodule import RATED_CAPACITY_AH, read_cell
from batlight_plugins.datasets.nasa.files import NasaFiles
from batlight_plugins.datasets.nasa.source import DATASET
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.stretches import Recording, Role

_GROUP_POINTS = 10  # recordings are grouped by SOH, in bands of this width


class NasaSoc(WindowDataModule):
    """Each discharge is a recording. SOC is the share of that cycle's capacity that remains.

    A model sees neither the capacity nor earlier cycles, so it must tell the age from the curve.

    Args:
        root: A folder, zip or .mat file. By default `$BATLIGHT_DATA/nasa`, else the cache folder.
        train_cells: Cells to train on.
        test_cells: Cells that are only scored.
        val_fraction: The share of each training cell's cycles, evenly spaced, to validate on.
    """

    description = "NASA discharges"

    def __init__(
        self,
        *,
        root: str | Path | None = None,
        train_cells: Sequence[str] = ("B0005",),
        test_cells: Sequence[str] = ("B0006",),
        val_fraction: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(rated_capacity_ah=RATED_CAPACITY_AH, **kwargs)
        require_positive(val_fraction=val_fraction)
        require_fraction(val_fraction=val_fraction)
        self.root, self.val_fraction = root, val_fraction
        self.cells: dict[Role, Sequence[str]] = {"train": train_cells, "test": test_cells}
        check_disjoint(self.cells)

    def load_recordings(self) -> Iterator[Recording]:
        files = NasaFiles(DATASET.locate(self.root))
        for role, names in self.cells.items():
            for name in names:
                cell = read_cell(files, name)
                self.dropped[name].update({why: n for why, n in cell.dropped.items() if n})
                cycles, labels = cell.table.groupby(CYCLE), cell.soh_percent
                validates = evenly_spaced(len(labels), self.val_fraction) & (role == "train")
                for (cycle, soh_percent), held_out in zip(labels.items(), validates, strict=True):
                    table = cycles.get_group(cycle).dropna()
                    charge_ah = counted_ah(table[TIME].to_numpy(), table[CURRENT].to_numpy())
                    soc_percent = 100 + 1e4 * charge_ah / (soh_percent * RATED_CAPACITY_AH)
                    # The capacity ends at 2.7 V, but some cells were discharged further.
                    rows = 1 + np.argmin(np.maximum(soc_percent, 0.01))
                    band = _GROUP_POINTS * int(soh_percent // _GROUP_POINTS)
                    yield Recording(
                        name=f"{name}/{cycle}",
                        role="val" if held_out else role,
                        table=table[:rows].drop(columns=CYCLE),
                        soc_percent=soc_percent[:rows],
                        group=f"SOH {band} to {band + _GROUP_POINTS} %",
                    )
