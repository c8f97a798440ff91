"""Read a file's columns of time and date."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from batlight.errors import BatlightError
from batlight.io.checks.scales import time_unit_by_dates, unit_named
from batlight.io.column_names import unit_in
from batlight.io.formats.raw import RawColumn
from batlight.io.interpretation.columns import Source, numbers_of
from batlight.io.options import ReadOptions
from batlight.io.parsing.packed_clock import unpack
from batlight.io.parsing.times import DAY_S, parse_clocks, parse_dates, timestamp_seconds
from batlight.io.parsing.units import parse_unit

# Dates as numbers: the range that the years 1990 to 2100 have, the unit, and the value in 1970.
_SERIALS = (
    *((6e8 * per_s, 4.1e9 * per_s, 1 / per_s, 0) for per_s in (1, 1e3, 1e6, 1e9)),
    (32874, 73051, DAY_S, 25569),  # spreadsheets
    (726834, 767011, DAY_S, 719529),  # MATLAB
)
_SHORT_BREAK_S = 6 * 3600.0


@dataclass(kw_only=True)
class Clocks:
    role: str  # of the column from which the test time comes
    times: np.ndarray  # in that column's unit, which may not be known yet
    is_clock: bool  # written as dates or as h:mm:ss
    date_s: np.ndarray | None  # checks the times, even if day and month are ambiguous
    date_is_certain: bool


def read_clocks(sources: dict[str, Source], options: ReadOptions, notes: list[str]) -> Clocks:
    """Read the times and dates. A column may change its role, because "Time" may hold dates."""
    packed = _unpack_clock(sources, notes)
    time = sources.get("time")
    if time and "time" not in options.columns and _is_coarser(time, sources.get("date")):
        del sources["time"]
    elif not packed and time and (time.holds_dates() or _is_epoch(time)):
        sources["date"] = sources.pop("time")
    dates = _dates(sources["date"], options) if "date" in sources else {}
    if "date" in sources and not dates:
        unknown = sources.pop("date")
        if not sources.keys() & {"time", "step_time"}:
            stated = parse_unit("time", options.units.get("time", ""))
            unit = stated or unit_in(unknown.label, "time")
            sources["time"] = Source(unknown.column, unit, bool(stated))

    roles = ("time", "step_time", "date")
    if options.columns.get("time", "none") != "none":  # the stated column, also if it holds dates
        roles = ("time", "date", "step_time")
    role = next(role for role in roles if role in sources)
    times, is_clock = None, True
    if role != "date":
        source = sources[role]
        is_clock = packed or any(":" in text for text in source.texts())
        days_alone = bool(dates) and not any(np.nansum(date_s % DAY_S) for date_s in dates.values())
        times = _durations(source, role, options, dates, days_alone)
        if days_alone and is_clock and np.nanmax(times) < DAY_S:  # a date and a time of day
            dates, role, times = {k: date_s + times for k, date_s in dates.items()}, "date", None
        elif days_alone:
            del sources["date"]
            dates = {}
    dates = _without_jumps(dates)
    if len(dates) > 1:
        example = f"{sources['date'].label!r} ({sources['date'].texts()[0].strip()})"
        remedy = f"Say which with {' or '.join(f'--date-order {order}' for order in dates)}."
        part = "year" if "ymd" in dates else "month"
        first, second, *_ = dates.values()
        if times is None and np.nanmax(first - second) != np.nanmin(first - second):
            raise BatlightError(f"In {example}, the day or the {part} may come first. {remedy}")
        notes.append(f"{example} gives no Unix time, as day or {part} may come first. {remedy}")
    date_s = next(iter(dates.values()), None)
    if times is None:
        assert date_s is not None
        times = np.round(date_s - date_s[np.isfinite(date_s).argmax()], 6)
        sources["date"].unit = unit_named("time", "s")
    return Clocks(
        role=role, times=times, is_clock=is_clock, date_s=date_s, date_is_certain=len(dates) == 1
    )


def _unpack_clock(sources: dict[str, Source], notes: list[str]) -> bool:
    """If the time, or a date in its place, is a packed clock, it becomes seconds."""
    role = "time" if "time" in sources else "date"
    source = sources.get(role)
    if not source or source.stated or source.column.is_date:
        return False
    values = source.column.values
    if not (isinstance(values, np.ndarray) and (found := unpack(values))):
        return False
    seconds, form = found
    source.column.values = seconds - seconds[np.isfinite(seconds).argmax()]
    del sources[role]
    sources["time"] = Source(source.column, unit_named("time", "s"), stated=True)
    notes.append(
        f"Read {source.label!r} as a packed clock, {form}; --unit time=s takes it as it is."
    )
    return True


def _is_coarser(time: Source, date: Source | None) -> bool:
    """Whether the time is a date in whole minutes, beside a Unix time."""
    minutes = time.holds_dates() and all(text.count(":") == 1 for text in time.texts())
    return bool(minutes and time.texts() and date and _is_epoch(date))


def _is_epoch(source: Source) -> bool:
    values = source.column.values
    if source.stated or not isinstance(values, np.ndarray):
        return False
    first = np.median(values[:9])
    if source.unit:
        return bool(first * source.unit.scale > 1e9)
    return bool(first > 1e9 or (first > 3e4 and _steps_like_days(values)))


def _steps_like_days(values: np.ndarray) -> bool:
    """A time of 45000 is a count of seconds, unless its steps are tiny and not round."""
    steps = np.diff(values[:1000])
    step = np.median(steps[steps > 0]) if (steps > 0).any() else 1
    return bool(step < 0.05 and abs(2000 * step - round(2000 * step)) > 0.01)


def _durations(
    source: Source, role: str, options: ReadOptions, dates: dict[str, np.ndarray], of_day: bool
) -> np.ndarray:
    colons = [text.count(":") for text in source.texts()]
    if not any(colons):
        return numbers_of(source, "time", options.decimal)
    two_part_s = 60.0 if of_day or (source.unit and source.unit.name in ("h", "h:min")) else 1.0
    times = _clocks(source, two_part_s)
    if max(colons) == 1 and not (source.unit or of_day or (times % 1 > 0).any()):
        shown = time_unit_by_dates(times, next(iter(dates.values())), 2) if dates else None
        if not shown:
            raise BatlightError(
                f"{source.label!r} ({source.texts()[0].strip()}) may be hours and minutes, or "
                f"minutes and seconds. Say which with --unit {role}=h:min or --unit {role}=min:s."
            )
        times = shown.convert(times)
    source.unit, source.stated = unit_named("time", "s"), True
    return times


def _clocks(source: Source, two_part_s: float = 1.0) -> np.ndarray:
    texts = source.column.values
    assert isinstance(texts, pa.ChunkedArray)
    return np.concatenate([parse_clocks(chunk, two_part_s) for chunk in texts.chunks])


def step_seconds(source: Source, like: Source, options: ReadOptions) -> np.ndarray:
    """The step time in seconds. If it names no unit, it has that of the test time, `like`."""
    if any(":" in text for text in source.texts()):
        source.unit = unit_named("time", "s")
        return _clocks(source)
    values = numbers_of(source, "time", options.decimal)
    source.unit = source.unit or like.unit
    assert source.unit is not None
    return source.unit.convert(values)


def _dates(source: Source, options: ReadOptions) -> dict[str, np.ndarray]:
    """Unix time for each order of day and month that fits. Empty if these are not dates."""
    values = source.column.values
    if isinstance(values, pa.ChunkedArray):
        dates = parse_dates(values, options.date_order) if source.holds_dates() else {}
        return {order: s for order, s in dates.items() if np.isfinite(s).any()}
    if source.column.is_date:
        return {"": values}
    typical = np.median(values[np.isfinite(values)][:1000]) if np.isfinite(values).any() else 0
    if 1990e10 < typical < 2100e10:
        texts = pd.Series(values).round().astype("Int64").astype("str")
        stamps = pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce")
        return {"": timestamp_seconds(pa.array(stamps))}
    for low, high, unit_s, epoch in _SERIALS:
        fits = unit_s < DAY_S or "dat" in source.label.lower() or _steps_like_days(values)
        if low < typical < high and fits:
            return {"": np.round((values - epoch) * unit_s, 3 if unit_s == DAY_S else 6)}
    return {}


def calendar_dates(column: RawColumn, options: ReadOptions) -> np.ndarray:
    """Unix time, for dates that may lie far apart. NaN where there is none."""
    source = Source(column, None)
    first, *others = _dates(source, options).values() or [np.full(len(column.values), np.nan)]
    if others:
        raise BatlightError(
            f"In {source.label!r} ({source.texts()[0].strip()}), the day or the month may come "
            "first. Say which with --date-order dmy or --date-order mdy."
        )
    return first


def _without_jumps(dates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Prefer the orders of day and month in which the dates do not jump at midnight."""
    unbroken = {
        order: s
        for order, s in dates.items()
        if len(dates) > 1 and not (np.abs(np.diff(s[np.isfinite(s)])) > _SHORT_BREAK_S).any()
    }
    return unbroken or dates
