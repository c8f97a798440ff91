"""Estimates from a cell table."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

import pandas as pd
import torch

from batlight.data.discharges import PREPROCESSING, find_discharges, to_batch
from batlight.errors import BatlightError
from batlight.io import CYCLE
from batlight.nn.network import Network
from batlight.runs.checkpoint import Checkpoint

_BATCH_SIZE = 32


class Estimator:
    """A trained network with the preprocessing that it was trained on."""

    def __init__(self, network: Network) -> None:
        if network.spec.preprocessing != PREPROCESSING:
            raise BatlightError(f"The preprocessing {network.spec.preprocessing!r} is unknown.")
        self.network = network

    def estimate(self, table: pd.DataFrame) -> pd.DataFrame:
        """`cycle_count` and `soh_percent` for each discharge in one cell's BDF table.

        Cycles without a usable discharge are left out and named in a warning.
        """
        spec = self.network.spec
        discharges, unusable = find_discharges(table, spec)
        if not discharges:
            raise BatlightError(f"The table has no usable discharge. {_explain(unusable)}".strip())
        if unusable:
            warnings.warn(f"Some cycles were left out. {_explain(unusable)}", stacklevel=2)
        with torch.inference_mode():
            estimates = [
                self.network(to_batch(discharges[start : start + _BATCH_SIZE], spec))
                for start in range(0, len(discharges), _BATCH_SIZE)
            ]
        soh_percent = torch.cat(estimates).double().numpy()
        return pd.DataFrame({CYCLE: [d.cycle for d in discharges], "soh_percent": soh_percent})

    def stream(self) -> NoReturn:
        raise BatlightError("This model reads whole discharges and cannot stream. Use estimate().")


def _explain(unusable: dict[int, str]) -> str:
    by_reason = defaultdict(list)
    for cycle, reason in unusable.items():
        by_reason[reason].append(str(cycle))
    return " ".join(f"Cycle {', '.join(cycles)}: {why}." for why, cycles in by_reason.items())


def load(model: str | Path, *, allow: Iterable[type] = ()) -> Estimator:
    """Open a run folder or a checkpoint. `allow` lists classes it may use that are no plugins."""
    return Estimator(Checkpoint.read(model).build_network(allow))
