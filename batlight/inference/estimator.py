"""Estimates from a cell table."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import torch

from batlight.data import discharges, steps
from batlight.errors import BatlightError
from batlight.inference.stream import Stream
from batlight.inference.tracker import Tracker
from batlight.io import CYCLE, TIME
from batlight.nn import Network
from batlight.runs.checkpoint import Checkpoint

_BATCH_SIZE = 32


class Estimator:
    """A trained network with the preprocessing that it was trained on."""

    def __init__(self, network: Network) -> None:
        if network.spec.preprocessing not in (discharges.PREPROCESSING, steps.PREPROCESSING):
            raise BatlightError(f"The preprocessing {network.spec.preprocessing!r} is unknown.")
        self.network = network

    def estimate(
        self, table: pd.DataFrame, *, initial_soc_percent: float | None = None
    ) -> pd.DataFrame:
        """Estimate from one cell's BDF table. A warning names whatever was left out.

        An SOH model gives `cycle_count` and `soh_percent` for each discharge. An SOC model gives
        `test_time_second` and `soc_percent` for each of its steps, and takes a guess at the SOC of
        the first row.
        """
        if self.network.spec.per_step:
            return self._estimate_soc(table, initial_soc_percent)
        if initial_soc_percent is not None:
            raise BatlightError("This model estimates SOH, and takes no initial SOC.")
        return self._estimate_soh(table)

    def stream(self, *, initial_soc_percent: float | None = None) -> Stream:
        """A new stream for one cell, optionally with a guess at the SOC of its first sample."""
        if not self.network.spec.per_step:
            raise BatlightError(
                "This model reads whole discharges and cannot stream. Use estimate()."
            )
        for key, slot in self.network.slots.items():
            if "streaming" not in slot.capabilities:
                raise BatlightError(
                    f"This model cannot stream, as its {key} {self.network.slot_name(key)!r} "
                    "does not. Use estimate()."
                )
        return Stream(self.network, initial_soc_percent)

    def _estimate_soh(self, table: pd.DataFrame) -> pd.DataFrame:
        spec = self.network.spec
        curves, unusable = discharges.find_discharges(table, spec)
        if not curves:
            raise BatlightError(f"The table has no usable discharge. {_explain(unusable)}".strip())
        if unusable:
            warnings.warn(f"Some cycles were left out. {_explain(unusable)}", stacklevel=3)
        with torch.inference_mode():
            estimates = [
                self.network(discharges.to_batch(curves[start : start + _BATCH_SIZE], spec))
                for start in range(0, len(curves), _BATCH_SIZE)
            ]
        soh_percent = torch.cat(estimates).double().numpy()
        return pd.DataFrame({CYCLE: [curve.cycle for curve in curves], "soh_percent": soh_percent})

    def _estimate_soc(self, table: pd.DataFrame, initial: float | None) -> pd.DataFrame:
        spec, tracker = self.network.spec, Tracker(self.network, initial)
        found = steps.new_resampler(spec).push(steps.raw_samples(table, spec))
        if not len(found.time_s):
            names = ", ".join([TIME, *steps.signal_names(spec)])
            raise BatlightError(f"No row of the table has a number for each of {names}.")
        notes = [f"Rows left out because {why}: {n}." for why, n in found.skipped().items()]
        if gaps := len(found.stretches()) - 1:
            notes.append(f"Fresh starts after a gap of over {spec.max_gap_s:g} s: {gaps}.")
        if notes:
            warnings.warn(" ".join(notes), stacklevel=3)
        return pd.DataFrame({TIME: found.time_s, "soc_percent": tracker.run(found)})


def _explain(unusable: dict[int, str]) -> str:
    by_reason = defaultdict(list)
    for cycle, reason in unusable.items():
        by_reason[reason].append(str(cycle))
    return " ".join(f"Cycle {', '.join(cycles)}: {why}." for why, cycles in by_reason.items())


def load(model: str | Path, *, allow: Iterable[type] = ()) -> Estimator:
    """Open a run folder or a checkpoint. `allow` lists classes it may use that are no plugins."""
    return Estimator(Checkpoint.read(model).build_network(allow))
