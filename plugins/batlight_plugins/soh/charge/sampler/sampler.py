"""The sampler: one sample for each charge."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight.data import Batch, DataSpec, Firmware, Sample, Sampler
from batlight.errors import BatlightError
from batlight.io import AMBIENT_TEMPERATURE, CYCLE, SURFACE_TEMPERATURE, TIME
from batlight_plugins.common.cycle_lists import by_reason
from batlight_plugins.soh.charge.sampler import pieces
from batlight_plugins.soh.charge.sampler.curves import cut
from batlight_plugins.soh.charge.sampler.finding import NO_REST, REST_FROM_S, Charge, find_charges
from batlight_plugins.soh.charge.sampler.firmware import firmware, made_up_log
from batlight_plugins.soh.charge.sampler.pieces import (
    CHARGED,
    MIN_PERCENT,
    SETTLING_PERCENT,
    Limits,
    Piece,
)


class ChargeSampler(Sampler):
    """A sample is whatever piece of a charge the log has, with the rest after it if it was full."""

    unit = "charges"

    def __init__(self, spec: DataSpec) -> None:
        super().__init__(spec)
        temperatures = (SURFACE_TEMPERATURE, AMBIENT_TEMPERATURE)
        if spec.channels not in map(pieces.channels, temperatures) or not spec.max_gap_s:
            wanted = ", ".join(pieces.channels(SURFACE_TEMPERATURE))
            raise BatlightError(f"The sampler 'charges' needs data.max_gap_s, and reads {wanted}.")
        if not 4 <= spec.length <= 32:
            raise BatlightError(f"data.length must be from 4 to 32, not {spec.length}.")
        self.temperature, self.max_gap_s = spec.channels[pieces.AT_CELSIUS], spec.max_gap_s

    def charges(self, table: pd.DataFrame) -> tuple[list[Charge], list[str]]:
        return find_charges(table, self.temperature, self.spec.rated_capacity_ah, self.max_gap_s)

    def find(self, table: pd.DataFrame) -> tuple[list[Sample], list[str]]:
        return self.find_in_use(table, {})

    def find_in_use(
        self, table: pd.DataFrame, ranges: Mapping[str, Sequence[float]]
    ) -> tuple[list[Sample], list[str]]:
        """Each charge is cut to the voltages and the lengths of training."""
        (charges, notes), limits = self.charges(table), Limits.of(ranges)
        samples, unusable = [], []
        for charge in charges:
            piece = Piece.whole(_within(charge, limits))
            if piece.percent or piece.rested_s:
                samples.append(sample_of(piece))
            else:
                unusable.append((charge.cycle, _why_unusable(charge, limits)))
        if not samples:
            cause = by_reason(unusable) or "Its current is never positive for long."
            raise BatlightError(f"The log has no usable charge. {cause}")
        if unusable:
            notes.append(f"Some charges get no estimate. {by_reason(unusable)}")
        return samples, notes

    def batch(self, samples: Sequence[Sample]) -> Batch:
        return pieces.as_batch(pieces.inputs_of([s.data for s in samples], self.spec.length))

    def measured(self, inputs: Any) -> Any:
        channels = list(torch.as_tensor(inputs).split(1, -1))
        curve_places = [pieces.AT_VOLT, pieces.AT_AMPERE, pieces.AT_CHARGED]
        for places in (curve_places, [pieces.AT_RELAXATION, pieces.AT_RESTED]):
            absent = channels[places[-1]] == 0
            for place in places:
                channels[place] = torch.where(absent, torch.nan, channels[place])
        measured = torch.cat(channels, -1)
        return measured if torch.is_tensor(inputs) else measured.numpy()

    def made_up_batch(self, ranges: Mapping[str, Sequence[float]]) -> Batch:
        log = made_up_log(ranges, self.temperature, self.spec.rated_capacity_ah)
        return self.batch(self.find(log)[0])

    def describe(self) -> dict[str, Any]:
        return {
            "curve": "Each row is one of equal parts of the charge, and of the rest after it. "
            f"{CHARGED} and {pieces.RESTED} give the end of the part, and the others the mean "
            f"over it. The rest is counted from {REST_FROM_S:g} s after the current has stopped. "
            "Without a rest, its two columns are 0. Without a charge, all others but the "
            "temperature are 0."
        }

    def firmware(self, ranges: Mapping[str, Sequence[float]]) -> Firmware:
        return firmware(self.spec, ranges)


def sample_of(piece: Piece) -> Sample:
    keys = {CYCLE: piece.charge.cycle, TIME: piece.charge.end_s, CHARGED: piece.percent}
    return Sample(keys, piece)


def _within(charge: Charge, limits: Limits) -> Charge:
    """Cut the charge from where its voltage enters the range of training to where it leaves it."""
    curve, rest = charge.curve, charge.rest
    if len(curve) and charge.start_seen:
        curve = cut(curve, SETTLING_PERCENT, np.inf)
    if len(curve):
        start, stop = (_first_over(curve, volt) for volt in limits.volt)
        curve = cut(curve, start, min(stop, start + limits.percent))
    if len(rest):
        low, high = limits.relaxation_volt
        fits = low <= rest[0, 1] <= high
        rest = cut(rest, 0, REST_FROM_S + limits.rested_s) if fits else NO_REST
    return replace(charge, curve=curve, rest=rest)


def _first_over(curve: np.ndarray, volt: float) -> float:
    if not (over := curve[:, 1] > volt).any():
        return np.inf
    rows = curve[max(over.argmax() - 1, 0) : over.argmax() + 1]
    return float(np.interp(volt, rows[:, 1], rows[:, 0]))


def _why_unusable(charge: Charge, limits: Limits) -> str:
    if not (len(charge.curve) and limits.percent):
        return "no rest after a full charge is like those of training"
    if charge.percent < MIN_PERCENT + SETTLING_PERCENT * charge.start_seen:
        return (
            f"too short, as {MIN_PERCENT:g} % of the rated capacity must pass at a settled voltage"
        )
    return (
        "too little lies between {:.2f} and {:.2f} V, the range of training; ".format(*limits.volt)
        + "if all charges are so, this is another type of cell"
    )
