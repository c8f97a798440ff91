"""The filter that learns a cell: its states, its noise levels, and the estimate that it gives."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from batlight.cell.chemistry import MODES
from batlight.cell.model import CellModel, History, cold_factor
from batlight_plugins.soc.heads.adaptive.curve_filter import System
from batlight_plugins.soc.heads.bms.tracker import GAIN, OFFSET, SOC, Belief

LEVELS_FILE = Path(__file__).with_name("levels.json")
UNKNOWN_POINTS = 30.0  # the deviation of an SOC that is not known

_GIVEN_POINTS = 5.0  # that of an initial SOC that the user gives
_GAIN_PER_CYCLE = 0.008  # how far the capacity may wander while 100 points are counted
_OFFSET_LIFE_H = 10_000.0
# The learned curve returns to the expected one. Else it and the capacity drift off together.
_MODE_LIFE_CYCLES = 10.0
_LOW_POINTS = 12.0  # the model's errors grow over this range above empty
_COLD_KELVIN = 30.0
_MIN_SPREAD = 0.3  # in points; a counted reference is itself no better
_MIN_GAIN_ERROR, _LARGE_GAIN = 0.02, 0.2
_NORMAL_90 = 1.645


class Levels(NamedTuple):
    """Standard deviations, unless a comment says otherwise. Resistances are shares of the model's.

    These defaults are where `benchmarks/any_cell` starts to tune. LEVELS_FILE has its results.
    Checkpoints and saved states depend on the order of the fields, so never change it.
    """

    # Of the states after the SOC, at a cold start. The first four are as in the head `bms`.
    offset: Any = 2.5  # of the current sensor, in points per hour
    gain: Any = 0.18  # the SOC moves by 1 + gain times the counted charge
    fast: Any = 0.6  # the series resistance and the Butler-Volmer term
    rest_bias: Any = 0.004  # an error of the OCV that changes with the SOC, in V
    middle: Any = 0.6  # the first RC pair
    slow: Any = 0.6  # the other pairs
    cold: Any = 0.3  # all resistances, for each 30 K under 25 °C
    bend: Any = 0.3  # the fast ones, at a high current
    low: Any = 0.5  # all resistances near empty
    charging: Any = 0.2  # the fast ones, in a charge against a discharge
    hysteresis: Any = 0.007  # in V
    silicon: Any = 0.05  # the hysteresis near empty, in V
    cold_hysteresis: Any = 0.01  # what a discharge leaves at rest, for each 30 K under 25 °C
    first_load: Any = 0.3  # the C-rate before a start under load
    first_hysteresis: Any = 0.5  # the state of the hysteresis before the start
    load_bias: Any = 0.1  # an error of the resistance that changes with time
    curve: Any = 0.7  # of each of the OCV's modes
    first_share: Any = 0.5  # the load before the start is taken as this share of the first
    usual_cold_hysteresis: Any = 0.01  # the mean of that state
    # How quickly things change.
    rest_bias_points: Any = 5.0  # the charge in which that bias changes
    load_bias_h: Any = 0.2  # the time in which that bias changes
    resistance_per_cycle: Any = 0.3
    count_per_hour: Any = 0.07  # in points
    count_per_cycle: Any = 0.2
    # The noise of a step's voltage.
    rest_noise: Any = 0.025  # in V; with less, the noise of field sensors lets the capacity drift
    load_noise: Any = 0.05
    cold_noise: Any = 0.1
    usual_innovation: Any = 0.5  # in deviations; larger ones raise the noise
    # The evidence, in deviations, from which the estimate accepts an offset or a gain.
    offset_evidence: Any = 2.0
    gain_evidence: Any = 3.0
    # The weights of the parts of the spread.
    narrow_share: Any = 1.0
    wide_share: Any = 0.5
    shift_share: Any = 0.5
    depth_points: Any = 1.0  # the least error of an empty cell; that of a full one is 0

    @classmethod
    def tuned(cls, chemistry: str, source: str) -> "Levels":
        return cls(**json.loads(LEVELS_FILE.read_bytes())[chemistry][source])


_OWN = Levels._fields.index("load_bias") + 1
STATES = 1 + _OWN + MODES
FAST, REST_BIAS, MIDDLE, SLOW, COLD = (
    1 + Levels._fields.index(name) for name in ("fast", "rest_bias", "middle", "slow", "cold")
)
COLD_HYSTERESIS, FIRST_LOAD, LOAD_BIAS = (
    1 + Levels._fields.index(name) for name in ("cold_hysteresis", "first_load", "load_bias")
)


class Observed(NamedTuple):
    """What each step tells. Each field but the first is (batch, length)."""

    curves: Tensor  # (batch, length, states, SOC knots), as `curves_of` gives them
    volt: Tensor
    volt_variance: Tensor  # what sparse or failed readings add
    counted: Tensor  # the charge, in points
    count_variance: Tensor
    awake_h: Tensor
    gap_h: Tensor
    alert: Tensor  # whether the SOC may have changed unseen a short time ago
    forgets: Tensor  # whether a fault has spoiled all that was learned


def curves_of(
    cell: CellModel, ocv_modes: Tensor, c_rate: Tensor, celsius: Tensor, history: History
) -> Tensor:
    """The expected voltage at each SOC knot, and then what a unit of each other state adds."""
    load, weights = cell.stack_load(c_rate, celsius, history), cell.temperature_weights(celsius)
    ocv, *tables, hysteresis = cell.tables.split(cell.table_rows)
    ohms, factors = [weights @ table for table in tables], cell.terms(load)[..., None].unbind(-2)
    drops = [ohm * factor for ohm, factor in zip(ohms, factors[1:-1], strict=True)]
    fast, middle, slow = drops[0] + drops[1], drops[2], sum(drops[4:], drops[3])
    factor = cold_factor(celsius, cell.per_kelvin)[..., None]
    cold = (25 - celsius[..., None]) / _COLD_KELVIN
    drop, steady = fast + middle + slow, sum(ohms[1:], ohms[0])
    low = torch.exp(-cell.soc_knots.clamp(min=0) / _LOW_POINTS)
    unknown, rough = (1 - history.known)[..., None].unbind(-2), 1 + 1.5 * low
    # At the start, a cell was probably discharged last, unless it is nearly full.
    side = factors[-1] + unknown[-1] * (
        1.7 * torch.exp((cell.soc_knots.clamp(max=100) - 100) / 10) - 0.7
    )
    curves = [
        ocv + drop + hysteresis * side,
        steady * (factor / -100),
        torch.zeros_like(drop),
        fast,
        rough.expand_as(drop),
        middle,
        slow,
        drop * cold,
        fast * (torch.tanh(c_rate[..., None].abs() / 2) - 0.5),
        drop * low,
        fast.abs(),
        1 + side,  # the curve after a discharge is the better known one
        low * (1 + side),
        (side - 1) / 2 * rough * cold.clamp(min=0),
        steady * (factor * unknown[-2]),
        unknown[-1] * (hysteresis + 0.005),
        steady * rough * cell.load_size(load),
    ]
    return torch.stack([*curves, *(mode.expand_as(drop) for mode in ocv_modes)], -2)


def _deviations(levels: Levels) -> Tensor:
    own = torch.stack(levels[:_OWN])
    return torch.cat([own.new_full((1,), UNKNOWN_POINTS), own, levels.curve.expand(MODES)])


def _unit(state: int | slice, like: Tensor) -> Tensor:
    return torch.eye(STATES, device=like.device)[state].reshape(-1, STATES).sum(0)


def prior(levels: Levels, reading: Tensor, given: Tensor, c_rate: Tensor) -> Belief:
    """At a cold start, from the first step: (batch, 1). A cell at rest has often rested long."""
    first, unknown = _unit(SOC, reading), given.isnan()[..., None]
    deviations = _deviations(levels)
    deviations = torch.where((first > 0) & ~unknown, _GIVEN_POINTS, deviations)
    rested = 0.9 - torch.tanh(5 * c_rate.abs())[..., None]
    deviations = deviations * (1 - rested * _unit(FIRST_LOAD, reading))
    mean = first * torch.where(unknown, reading[..., None], given[..., None])
    mean = mean + _unit(FIRST_LOAD, reading) * (levels.first_share * c_rate.tanh())[..., None]
    mean = mean + _unit(COLD_HYSTERESIS, reading) * levels.usual_cold_hysteresis
    return Belief(mean, torch.eye(STATES, device=mean.device) * deviations.square()[..., None])


def system_of(levels: Levels, seen: Observed) -> System:
    def of(state: int | slice, values: Tensor) -> Tensor:
        return _unit(state, seen.volt) * values[..., None]

    hours, points = seen.awake_h + seen.gap_h, seen.counted.abs()
    lives = (  # how many lifetimes of each state pass in this step
        of(OFFSET, hours / _OFFSET_LIFE_H)
        + of(REST_BIAS, points / levels.rest_bias_points + hours / 10)
        + of(LOAD_BIAS, hours / levels.load_bias_h)
        + of(slice(-MODES, None), points / (100 * _MODE_LIFE_CYCLES))
    )
    renewed = seen.forgets[..., None] & (_unit(SOC, hours) == 0)
    transition = torch.where(renewed, 0.0, torch.exp(-lives))
    drift = levels.count_per_hour**2 * hours + levels.count_per_cycle**2 * points / 100
    resistances = sum(_unit(state, hours) for state in (FAST, MIDDLE, SLOW))
    per_cycle = levels.resistance_per_cycle**2 * resistances + _GAIN_PER_CYCLE**2 * _unit(
        GAIN, hours
    )
    variance = _deviations(levels).square() * torch.where(renewed, 1.0, -(-2 * lives).expm1())
    noise = of(REST_BIAS, levels.rest_noise) + of(LOAD_BIAS, levels.load_noise)
    noise = noise + of(COLD, levels.cold_noise)
    return System(
        transition=transition,
        coupling=of(GAIN, seen.counted) - of(OFFSET, seen.awake_h),
        process_variance=variance
        + of(SOC, drift + seen.count_variance)
        + per_cycle * (points[..., None] / 100),
        noise=noise.expand_as(transition),
        curves=seen.curves,
        drive=seen.counted,
        measured=seen.volt,
        measured_variance=seen.volt_variance,
        usual_square=levels.usual_innovation.square().expand_as(hours),
        jump_variance=torch.where(seen.alert, UNKNOWN_POINTS**2, 0.0),
    )


def soc_of(levels: Levels, belief: Belief) -> tuple[Tensor, Tensor]:
    """The estimate, and half of its 90 % interval.

    A wrong curve can look like a wrong capacity. So the estimate assumes the rated capacity and an
    exact sensor, until the filter's evidence against them is strong.
    """
    mean, covariance = belief.mean[..., : GAIN + 1], belief.covariance[..., : GAIN + 1, : GAIN + 1]
    for state, needed in ((GAIN, levels.gain_evidence), (OFFSET, levels.offset_evidence)):
        value, variance = mean[..., state], covariance[..., state, state] + 1e-6
        pull = 1 / (1 + (value.square() / variance / needed**2).square())
        gain = covariance[..., state] * (pull / variance)[..., None]
        mean = mean - gain * value[..., None]
        covariance = covariance - gain[..., None] * covariance[..., state, None, :]
    soc = mean[..., SOC]
    variance = (
        levels.narrow_share**2 * covariance[..., SOC, SOC].abs()
        + levels.wide_share**2 * belief.covariance[..., SOC, SOC].abs()
        + (levels.shift_share * (soc - belief.mean[..., SOC])).square()
        + (levels.depth_points * (1 - soc / 100)).square()
    )
    return soc, (_NORMAL_90**2 * variance + _MIN_SPREAD**2).sqrt()


def soh_of(levels: Levels, belief: Belief, highest: float) -> list[Tensor]:
    """In percent: the estimate, and the bounds of a 90 % interval."""
    gain, variance = belief.mean[..., GAIN], belief.covariance[..., GAIN, GAIN].abs()
    # The learned curve takes up a part of a large loss.
    variance = variance + (levels.depth_points / 100).square() * (1 + (gain / _LARGE_GAIN).square())
    reach = _NORMAL_90 * (variance + _MIN_GAIN_ERROR**2).sqrt()
    return [
        100 / (1 + value).clamp(min=100 / highest) for value in (gain, gain + reach, gain - reach)
    ]
