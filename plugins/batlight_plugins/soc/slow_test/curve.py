"""The curve that a slow test or a table gives, once it has passed the checks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.cell.chemistry import Chemistry
from batlight.cell.regression import Series
from batlight.cell.smooth import SOC_KNOTS
from batlight.data import ASSUMED_CELSIUS, REST_C_RATE, StepSampler, charge_steps
from batlight.errors import BatlightError
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.soc.data.slow_test import (
    FILLING_C_RATE,
    SlowTest,
    last_charging_ampere,
    slow_test_labels,
)


class _Volts(NamedTuple):
    """What marks a chemistry's curve."""

    middle: tuple[float, float]  # its median lies between these
    rise: float  # the most between its quartiles
    empty: float  # a test that gets under this has emptied the cell
    full: float  # and one that passes this has filled it


_VOLTS = {
    "lfp": _Volts((3.05, 3.45), 0.25, 3.0, 3.36),
    "nmc": _Volts((3.45, 4.3), 0.7, 3.3, 4.13),
}
_MIN_PACK_VOLT = 5.0
_MIN_POINTS, _MAX_POINTS = 70.0, 125.0  # that a test covers; beyond these, it is refused
_USUAL_POINTS = 90.0, 108.0  # and beyond these, it gets a note
_NEARLY_FULL = 95.0
_MISMATCH = 4.0  # in points; more gets a note
_ROOM_CELSIUS = 15.0, 40.0
_MAX_REST_S = 7200.0  # the later part of a rest adds nothing
_TABLE_ROWS = 1000


class Curve(NamedTuple):
    kind: str  # such as "a discharge at C/20"
    chemistry: str
    series: Series  # what the cell model is fitted to
    points: pd.DataFrame | None  # a table's own `soc` and `voltage`
    lowest_percent: float
    complete: bool  # whether it reaches empty; if not, the chemistry gives the rest
    notes: list[str]


def curve_of_test(test: SlowTest, sampler: StepSampler, stated: str | None) -> Curve:
    rated_ah, (table, notes) = sampler.spec.rated_capacity_ah, sampler.with_temperature(test.table)
    time_s, volt, ampere = (table[name].to_numpy(float) for name in (TIME, VOLTAGE, CURRENT))
    notes = [note.partition(" For a colder")[0] for note in notes]
    steps = charge_steps(time_s, ampere, max(abs(sweep.charge_ah) for sweep in test.sweeps))
    if steps.unknown.any():
        raise BatlightError(
            f"The log pauses under load before {time_s[steps.unknown][0]:.0f} s, so the charge in "
            "that time is not known. Use a complete test."
        )
    name = _chemistry(volt, np.abs(steps.charge_ah), stated)
    labels = slow_test_labels(table, rated_ah)
    points, empty = float(np.ptp(labels)), volt.min() <= _VOLTS[name].empty
    notes += _about_full(volt.max(), name, trusted=points >= _NEARLY_FULL)
    notes += _about_capacity(points, rated_ah, empty)
    if (scaled := abs(labels[-1] - labels[0] - 100 * steps.charge_ah.sum() / rated_ah)) > _MISMATCH:
        notes.append(
            f"The charge and the discharge differ by {scaled:.1f} points, as if the current had an "
            "offset. The charge is scaled to end at 100 %."
        )
    if [sweep.kind for sweep in test.sweeps] == ["charge"] and (
        last_charging_ampere(ampere) > FILLING_C_RATE * rated_ah
    ):
        notes.append(
            "The charge ends with no hold at constant voltage. That end is taken as 100 %, "
            "although the cell may take a few points more."
        )
    if test.left_out:
        notes.append(f"Other charges and discharges are left out: {test.left_out}.")

    celsius = pd.to_numeric(table[SURFACE_TEMPERATURE], errors="coerce")
    celsius = celsius.where(celsius.between(-70, 150)).interpolate(limit_direction="both")
    celsius = celsius.fillna(ASSUMED_CELSIUS).to_numpy(float)
    if not _ROOM_CELSIUS[0] <= np.median(celsius) <= _ROOM_CELSIUS[1]:
        notes.append(
            f"The test ran at {np.median(celsius):z.0f} degC. One near 25 degC is more exact."
        )
    series = _in_steps(time_s, steps.charge_ah, (volt, celsius, labels), sampler)
    kind = " and ".join(f"a {s.kind} at C/{rated_ah / s.ampere:.0f}" for s in test.sweeps)
    return Curve(kind, name, series, None, float(labels.min()), empty or labels.min() < 3, notes)


def curve_of_table(points: pd.DataFrame, stated: str | None) -> Curve:
    soc, volt = points["soc"].to_numpy(), points["voltage"].to_numpy()
    if not (soc[0] >= -25 and _NEARLY_FULL <= soc[-1] <= 110 and soc[0] <= 100 - _MIN_POINTS):
        raise BatlightError(
            f"Its SOC runs from {soc[0]:.3g} to {soc[-1]:.3g} %. Give a table from about 0 to "
            "100 %, or from 0 to 1."
        )
    name = _chemistry(volt, np.gradient(soc), stated)
    grid = np.linspace(min(soc[0], 0), max(soc[-1], 100), _TABLE_ROWS)
    series = at_rest(grid, shaped_like(name, soc, volt, grid))
    notes = _about_full(series.volt[-1], name, trusted=True)
    if soc[0] > 3:
        notes.append(f"The table ends at {soc[0]:.0f} %. Under that, the curve is the chemistry's.")
    return Curve(f"a table of {len(soc)} points", name, series, points, soc[0], True, notes)


def shaped_like(chemistry: str, soc: np.ndarray, volt: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The voltage on `grid`. Between the points and beyond them, it has the chemistry's shape."""
    usual = Chemistry.named(chemistry).ocv_volt + 1e-5 * SOC_KNOTS  # it rises strictly
    given, wanted = (np.interp(own, SOC_KNOTS, usual) for own in (soc, grid))
    return np.interp(wanted, given, volt) + wanted - wanted.clip(given[0], given[-1])


def at_rest(soc_percent: np.ndarray, volt: np.ndarray) -> Series:
    return Series(volt, np.zeros_like(volt), np.full_like(volt, ASSUMED_CELSIUS), soc_percent)


def _chemistry(volt: np.ndarray, weights: np.ndarray, stated: str | None) -> str:
    low, middle, high = np.quantile(volt, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    if middle > _MIN_PACK_VOLT:
        raise BatlightError(
            f"Its voltage, about {middle:.3g} V, is that of several cells in series. Divide it by "
            "their number. Give that number to `batlight estimate` with --series."
        )
    fits = (
        k for k, v in _VOLTS.items() if v.middle[0] <= middle < v.middle[1] and high - low < v.rise
    )
    if not (found := next(fits, None)):
        raise BatlightError(
            f"Its curve, around {middle:.3g} V, is not that of an NMC, NCA, LCO or LFP cell. Check "
            "the voltage's column and unit. Other chemistries need logs of several cells."
        )
    if stated not in (None, found):
        raise BatlightError(
            f"data.chemistry is {stated}, but its curve, around {middle:.3g} V, is that of "
            f"{found}. Check the file, or remove data.chemistry."
        )
    return found


def _about_full(top_volt: float, chemistry: str, trusted: bool) -> list[str]:
    """`trusted`: something else than the voltage says that the cell was full."""
    volts, found = _VOLTS[chemistry], f"Its highest voltage is {top_volt:.2f} V"
    if top_volt < volts.full and not trusted:
        raise BatlightError(
            f"{found}, so the cell is never full, and nothing fixes 100 %. Use a test that begins "
            "or ends with a full cell."
        )
    note = f"{found}, which is low for a full cell. It is taken as 100 %."
    return [note] if top_volt < volts.full else []


def _about_capacity(points: float, rated_ah: float, empty: bool) -> list[str]:
    held_ah = points * rated_ah / 100
    found = (
        f"The test covers {held_ah:.3g} Ah, which is {points:.1f} % of the rated {rated_ah:g} Ah"
    )
    if points > _MAX_POINTS or (empty and points < _MIN_POINTS):
        raise BatlightError(
            f"{found}{', from full to empty' * bool(empty)}. Give data.rated_capacity_ah in Ah, "
            "and check the units of current and time with `batlight inspect`."
        )
    if points < _MIN_POINTS:
        raise BatlightError(
            f"{found}. It must cover {_MIN_POINTS:g} %. Use a test from full to empty, or check "
            "data.rated_capacity_ah."
        )
    if points > _USUAL_POINTS[1]:
        return [f"{found}, so the SOC is 0 before the cell is empty. Check data.rated_capacity_ah."]
    if points >= _USUAL_POINTS[0]:
        return []
    if empty:
        return [
            f"{found}, so the cell is empty at {100 - points:.0f} %. Check data.rated_capacity_ah."
        ]
    return [f"{found}. Under {100 - points:.0f} %, the curve is the chemistry's, and less sure."]


def _in_steps(
    time_s: np.ndarray, charge_ah: np.ndarray, signals: tuple[np.ndarray, ...], sampler: StepSampler
) -> Series:
    """A cycler may log a slow test only every few minutes, so no pause is taken for a gap."""
    pause_s, period_s = np.diff(time_s, prepend=time_s[0]), sampler.period_s
    rests = np.abs(charge_ah) * 3600 <= REST_C_RATE / 10 * sampler.spec.rated_capacity_ah * pause_s
    rested_s = pd.Series(pause_s).groupby((~rests).cumsum()).cumsum().to_numpy()
    allowed_s = (_MAX_REST_S - (rested_s - pause_s)).clip(0)
    time_s = np.where(rests, np.minimum(pause_s, allowed_s), pause_s).cumsum()
    grid = np.arange(0, time_s[-1], period_s)
    volt, celsius, soc_percent = (np.interp(grid, time_s, values) for values in signals)
    ampere = np.diff(np.interp(grid, time_s, charge_ah.cumsum()), prepend=0) * 3600 / period_s
    rows = soc_percent >= SOC_KNOTS[0]
    return Series(volt[rows], ampere[rows], celsius[rows], soc_percent[rows])
