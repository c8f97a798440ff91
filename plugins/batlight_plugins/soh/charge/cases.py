"""The pieces that are scored: of several lengths, with sensor noise, and with their rests."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from batlight_plugins.soh.charge.sampler.curves import cut
from batlight_plugins.soh.charge.sampler.pieces import Piece

_NOISE_VOLT = 0.002  # the standard deviation of the noise in the noisy cases
_STEP_VOLT = 0.001  # the resolution of their sensor
_OFFSET_VOLT = 0.005  # its largest offset

# A case turns the scored piece of a charge into another piece, or None if the charge has none.
Case = Callable[[Piece, np.random.Generator], Piece | None]


def generator(cell: str) -> np.random.Generator:
    """Seed by the cell's name, so that the scored pieces depend on nothing else."""
    return np.random.default_rng(zlib.crc32(cell.encode()))


def random_piece(percent: float, piece: Piece, rng: np.random.Generator) -> Piece | None:
    """Cut a piece of this length from a uniformly random place in the charge."""
    charge, place = piece.charge, rng.random()
    if charge.percent < percent:
        return None
    return Piece(charge, charge.curve[0, 0] + place * (charge.percent - percent), percent, 0.0)


def _with_rest(piece: Piece, rng: np.random.Generator) -> Piece | None:
    both = piece.percent and piece.charge.rested_s
    return piece._replace(rested_s=piece.charge.rested_s) if both else None


def _rest_alone(piece: Piece, rng: np.random.Generator) -> Piece | None:
    joined = _with_rest(piece, rng)
    return joined and joined._replace(percent=0.0)


def _noisy(one_c_ampere: float | None, piece: Piece, rng: np.random.Generator) -> Piece:
    """Add noise to the log's rows. Given the current of 1C, resample to 1 Hz first."""
    curve, rest = piece.charge.curve.astype(float), piece.charge.rest.astype(float)
    if one_c_ampere and piece.percent:
        curve = cut(curve, piece.start, piece.start + piece.percent)
        steps_s = 72 * one_c_ampere * np.diff(curve[:, 0]) / (curve[1:, 2] + curve[:-1, 2])
        curve = _every_second(curve, np.r_[0, steps_s.cumsum()])
    elif one_c_ampere:
        rest = _every_second(rest, rest[:, 0])
    offset = rng.uniform(-_OFFSET_VOLT, _OFFSET_VOLT)
    for rows in (curve, rest):
        noisy_volt = rng.normal(rows[:, 1] + offset, _NOISE_VOLT)
        rows[:, 1] = (noisy_volt / _STEP_VOLT).round() * _STEP_VOLT
    return piece._replace(charge=replace(piece.charge, curve=curve, rest=rest))


def _every_second(rows: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    seconds = np.linspace(time_s[0], time_s[-1], int(np.ptp(time_s)) + 2)
    return np.column_stack([np.interp(seconds, time_s, column) for column in rows.T])


def cases(rated_ah: float, noisy: bool) -> dict[str, Case]:
    named: dict[str, Case] = {"scored": lambda piece, rng: piece}
    named |= {f"piece_{percent}": partial(random_piece, percent) for percent in (5, 10, 30)}
    if noisy:
        named |= {"noisy": partial(_noisy, None), "noisy_1_hz": partial(_noisy, rated_ah)}
    named |= {"with_rest": _with_rest, "rest_alone": _rest_alone}
    return named | {"whole": lambda piece, rng: Piece.whole(piece.charge)}
