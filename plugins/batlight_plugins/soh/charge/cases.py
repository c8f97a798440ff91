"""The pieces that are scored: of several lengths, with sensor noise, and with their rests."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from batlight.data import LabelledSample
from batlight_plugins.soh.charge.sampler.curves import cut
from batlight_plugins.soh.charge.sampler.pieces import Piece, inputs_of

_NOISE_VOLT, _STEP_VOLT, _OFFSET_VOLT = 0.002, 0.001, 0.005
_AT_ONCE = 256

# From the scored piece of a charge, another piece; None if the charge has no such piece.
Case = Callable[[Piece, np.random.Generator], Piece | None]


def generator(cell: str) -> np.random.Generator:
    """The same pieces are scored with every seed, and whichever other cells there are."""
    return np.random.default_rng(zlib.crc32(cell.encode()))


def of_length(percent: float, piece: Piece, rng: np.random.Generator) -> Piece | None:
    """It starts at a uniformly random charge."""
    charge, place = piece.charge, rng.random()
    if charge.percent < percent:
        return None
    return Piece(charge, charge.curve[0, 0] + place * (charge.percent - percent), percent, 0.0)


def _whole(piece: Piece, rng: np.random.Generator) -> Piece:
    return Piece.whole(piece.charge)


def _with_rest(piece: Piece, rng: np.random.Generator) -> Piece | None:
    both = piece.percent and piece.charge.rested_s
    return piece._replace(rested_s=piece.charge.rested_s) if both else None


def _rest_alone(piece: Piece, rng: np.random.Generator) -> Piece | None:
    joined = _with_rest(piece, rng)
    return joined and joined._replace(percent=0.0)


def _noisy(one_c_ampere: float | None, piece: Piece, rng: np.random.Generator) -> Piece:
    """On the log's own rows; or, given the current of 1C, on a row for each second."""
    curve, rest = piece.charge.curve.astype(float), piece.charge.rest.astype(float)
    if one_c_ampere and piece.percent:
        curve = cut(curve, piece.start, piece.start + piece.percent)
        steps_s = 72 * one_c_ampere * np.diff(curve[:, 0]) / (curve[1:, 2] + curve[:-1, 2])
        curve = _every_second(curve, np.r_[0, steps_s.cumsum()])
    elif one_c_ampere:
        rest = _every_second(rest, rest[:, 0])
    offset = rng.uniform(-_OFFSET_VOLT, _OFFSET_VOLT)
    for rows in (curve, rest):
        rows[:, 1] = (
            rng.normal(rows[:, 1] + offset, _NOISE_VOLT) / _STEP_VOLT
        ).round() * _STEP_VOLT
    return piece._replace(charge=replace(piece.charge, curve=curve, rest=rest))


def _every_second(rows: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    seconds = np.linspace(time_s[0], time_s[-1], int(np.ptp(time_s)) + 2)
    return np.column_stack([np.interp(seconds, time_s, column) for column in rows.T])


def cases(rated_ah: float, noisy: bool) -> dict[str, Case]:
    named: dict[str, Case] = {"scored": lambda piece, rng: piece}
    named |= {f"piece_{percent}": partial(of_length, percent) for percent in (5, 10, 30)}
    if noisy:
        named |= {"noisy": partial(_noisy, None), "noisy_1_hz": partial(_noisy, rated_ah)}
    return named | {"with_rest": _with_rest, "rest_alone": _rest_alone, "whole": _whole}


def case_inputs(
    case: Case, samples: Sequence[LabelledSample], parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the samples that have this case, and their inputs."""

    def chunks() -> Iterator[tuple[list[int], np.ndarray]]:
        rng = np.random.default_rng(0)
        for first in range(0, len(samples), _AT_ONCE):
            numbers = range(len(samples))[first : first + _AT_ONCE]
            found = {n: piece for n in numbers if (piece := case(samples[n].sample.data, rng))}
            if found:
                yield list(found), inputs_of(list(found.values()), parts)

    numbers, inputs = zip(([], np.empty((0, parts, 6), np.float32)), *chunks(), strict=True)
    return np.concatenate(numbers).astype(int), np.concatenate(inputs)
