"""Find the units that a file does not state, and check those that it states."""

import numpy as np

from batlight.errors import BatlightError
from batlight.io.parsing.units import Unit, parse_unit

PACK_VOLT = 6.0  # a log with a higher voltage is that of a pack

_MAX_VOLT = 1500.0  # no battery system has more
_MAX_PLAIN_VOLT = 100.0
_MAX_PLAIN_AMPERE = {"cell": 200.0, "pack": 1000.0}
_MAX_PLAIN_STEP_S = 7200.0
_TOLERANCE = 2.5  # a factor: well under the 24 between the nearest two units
_SAMPLE_ROWS = 1_000_000


def unit_named(quantity: str, name: str) -> Unit:
    unit = parse_unit(quantity, name)
    assert unit is not None
    return unit


def _typical(values: np.ndarray) -> float:
    thinned = values[:: 1 + len(values) // _SAMPLE_ROWS]
    present = thinned[np.isfinite(thinned) & (thinned != 0)]
    return float(np.median(present)) if len(present) else 0.0


def voltage_unit(values: np.ndarray, label: str, named: Unit | None, notes: list[str]) -> Unit:
    unit, typical = named or unit_named("voltage", "V"), abs(_typical(values))
    if typical * unit.scale > _MAX_VOLT:
        unit = unit_named("voltage", "mV" if typical < 1000 * _MAX_VOLT else "uV")
        notes.append(f"Read {label!r} as {unit.name}: its values lie around {typical:.0f}.")
    elif (not named and typical > _MAX_PLAIN_VOLT) or (unit.name == "mV" and 2 < typical < 4.5):
        raise BatlightError(
            f"{label!r} lies around {typical:.4g}, which could be V or mV. "
            "Say which with --unit voltage=V or --unit voltage=mV."
        )
    return unit


def temperature_unit(values: np.ndarray, label: str, notes: list[str]) -> Unit:
    """The unit of a column that names none, from its values."""
    typical = _typical(values)
    name = "K" if 220 < typical < 400 else "mdegC" if abs(typical) > 2000 else "degC"
    if name != "degC":
        notes.append(f"Read {label!r} as {name}: its values lie around {typical:.0f}.")
    return unit_named("temperature", name)


def nearest_unit(quantity: str, scale: float, names: tuple[str, ...]) -> Unit | None:
    units = (unit_named(quantity, name) for name in names)
    return next((u for u in units if 1 / _TOLERANCE < scale / u.scale < _TOLERANCE), None)


def exact_time_unit(scale: float) -> Unit | None:
    """The unit among s, min and h that is `scale` seconds long, to within 10 %."""
    units = (unit_named("time", name) for name in ("s", "min", "h"))
    return next((unit for unit in units if abs(scale / unit.scale - 1) < 0.1), None)


def slow_time_unit(scale: float) -> Unit | None:
    """Minutes or hours, if `scale` is their seconds, or a thousand times more or less."""
    units = (exact_time_unit(scale * factor) for factor in (1, 1e3, 1e-3))
    return next((unit for unit in units if unit and unit.scale > 1), None)


def time_unit_by_dates(times: np.ndarray, date_s: np.ndarray, min_ticks: int) -> Unit | None:
    """The unit in which `times` agree with the dates, from one change of the date to the next."""
    steps, dated_s = np.diff(times[:_SAMPLE_ROWS]), np.diff(date_s[:_SAMPLE_ROWS])
    forward = (steps >= 0) & (dated_s >= 0)
    ticks = dated_s[forward] > 0
    passed = np.diff(steps[forward].cumsum()[ticks])
    ratios = dated_s[forward][ticks][1:][passed > 0] / passed[passed > 0]
    if len(ratios) < min_ticks:
        return None
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    steady = high < _TOLERANCE * low
    return nearest_unit("time", middle, ("us", "ms", "s", "min", "h", "d")) if steady else None


def counted_per_integral(times: np.ndarray, current: np.ndarray, counter_ah: np.ndarray) -> float:
    """The product of the scales of time and current, by a cycler's charge counter; else NaN."""
    rows = slice(_SAMPLE_ROWS)
    integral = np.abs(current[rows][1:]) * np.diff(times[rows]) / 3600
    counted = np.abs(np.diff(counter_ah[rows]))
    loaded = (integral > 0) & np.isfinite(counted)
    # A rounded counter stands still between most rows, so sums over blocks are compared.
    blocks = zip(*(np.array_split(ah[loaded], 15) for ah in (counted, integral)), strict=True)
    ratios = [a.sum() / b.sum() for a, b in blocks if a.sum() > 0]
    if len(ratios) < 3 or np.ptp(np.log(np.percentile(ratios, [25, 75]))) > np.log(_TOLERANCE):
        return np.nan
    return float(np.median(ratios))


def assume_amperes(current: np.ndarray, voltage_v: np.ndarray, label: str, milli: bool) -> None:
    """Refuse a current without a unit if it may be in mA. `milli`: the voltage is in mV."""
    largest = np.nanmax(np.abs(current))
    kind = "cell" if abs(_typical(voltage_v)) < PACK_VOLT else "pack"
    if largest > _MAX_PLAIN_AMPERE[kind] or (milli and largest > 10):
        raise BatlightError(
            f"{label!r} has no unit and reaches {largest:.4g}, which could be A or mA. "
            "Say which with --unit current=A or --unit current=mA."
        )


def assume_seconds(times: np.ndarray, voltage_v: np.ndarray, label: str) -> None:
    """Refuse a time without a unit in which the cell would run empty or full within minutes,
    or in which hours lie between two rows."""
    if len(times) > 2 and (step := np.nanmedian(np.abs(np.diff(times)))) > _MAX_PLAIN_STEP_S:
        raise BatlightError(
            f"{label!r} has no unit and rises by {step:,.0f} in each row, too much for seconds. "
            "Say what it is with --unit time=us, --unit time=ms or --unit time=s."
        )
    rows = np.isfinite(voltage_v) & (voltage_v != 0)
    if rows.sum() < 20:
        return
    low, high = np.percentile(voltage_v[rows], [5, 95])
    gradual = np.nanmax(np.abs(np.diff(voltage_v[rows]))) < 0.7 * np.ptp(voltage_v[rows])
    swings = np.abs(np.diff(voltage_v[rows][:: 1 + rows.sum() // 2000])).sum() / (high - low or 1)
    span = np.nanmax(times) - np.nanmin(times)
    brief = span < 200 and np.nanmedian(np.abs(np.diff(times))) < 1
    if high - low > 0.08 * high and gradual and (brief or span / swings < 0.5):
        raise BatlightError(
            f"{label!r} has no unit and spans only {span:.4g}, too little for seconds. "
            "Say what it is with --unit time=h, --unit time=min or --unit time=s."
        )
