"""Read a file's columns of time and date."""

import re
from collections.abc import Iterable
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
from batlight.io.parsing.times import (
    DAY_S,
    parse_clocks,
    parse_dates,
    timestamp_seconds,
    zone_after,
)
from batlight.io.parsing.units import parse_unit
from batlight.io.parsing.zones import HOURS_BY_NAME, SHARED_NAMES, in_utc, zone_in

# Dates as numbers: the range that the years 1990 to 2100 have, the unit, and the value in 1970.
_SERIALS = (
    *((6e8 * per_s, 4.1e9 * per_s, 1 / per_s, 0) for per_s in (1, 1e3, 1e6, 1e9)),
    (32874, 73051, DAY_S, 25569),  # spreadsheets
    (726834, 767011, DAY_S, 719529),  # MATLAB
)
_FIRST_PART = {"dmy": "day", "mdy": "month", "ymd": "year"}
_MAX_USUAL_STEP_S = 600.0
_UNSET_S = 365 * DAY_S  # a clock that is not yet set counts from 1970
NO_UNIX_TIME = "The table gets no Unix time."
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
    elif dates:
        _require_times(sources["date"], next(iter(dates.values())))
    if dates:
        of_day = sources.get("time") if role == "date" else None
        dates = _without_jumps(_in_zone(dates, sources["date"], of_day, options, notes))
    if len(dates) > 1:
        doubt = _doubt(sources["date"], dates)
        first, *others = dates.values()
        if times is None and any(np.nanmax(first - s) - np.nanmin(first - s) > 1 for s in others):
            raise BatlightError(doubt)
        notes.append(f"{NO_UNIX_TIME} {doubt}")
    elif (
        "dmy" in dates and not options.date_order and _one_short_day(sources["date"], dates["dmy"])
    ):
        notes.append(
            f"In {sources['date'].label!r}, the dots are taken to mean that the day comes first. "
            "If the year does, add --date-order ymd."
        )
    date_s = next(iter(dates.values()), None)
    if times is None:
        assert date_s is not None
        times = np.round(date_s - date_s[np.isfinite(date_s).argmax()], 6)
        sources["date"].unit = unit_named("time", "s")
    return Clocks(
        role=role, times=times, is_clock=is_clock, date_s=date_s, date_is_certain=len(dates) == 1
    )


def _require_times(source: Source, date_s: np.ndarray) -> None:
    known = date_s[np.isfinite(date_s)]
    if not (known % DAY_S).any() and len(known) > 2 * len(np.unique(known)):
        raise BatlightError(
            f"{source.label!r} has only days, with many rows on each. Name the column with the "
            "time of day, as in --column time=NAME."
        )


def _doubt(source: Source, orders: Iterable[str]) -> str:
    *parts, last = (f"the {_FIRST_PART[order]}" for order in sorted(orders))
    flags = " or ".join(f"--date-order {order}" for order in sorted(orders))
    example = f"{source.label!r} ({source.texts()[0].strip()})"
    return f"In {example}, {', '.join(parts)} or {last} may come first. Say which with {flags}."


def _one_short_day(source: Source, date_s: np.ndarray) -> bool:
    """Whether all dates are one such as 25.04.17."""
    is_short = any(re.match(r"\s*\d\d\.\d\d\.\d\d(?!\d)", text) for text in source.texts())
    return is_short and bool(np.nanmax(date_s) // DAY_S == np.nanmin(date_s) // DAY_S)


def _in_zone(
    dates: dict[str, np.ndarray],
    date: Source,
    of_day: Source | None,
    options: ReadOptions,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """Move local dates to UTC, if the user or the column's name gives their zone."""
    written = next(filter(None, map(zone_after, date.texts())), "")
    if of_day and any(map(zone_after, of_day.texts())):
        return dates
    if written in ("UTC", "GMT", "Z") and not (written == "GMT" and options.time_zone):
        return dates
    if written and not options.time_zone:
        if written in SHARED_NAMES or written not in HOURS_BY_NAME:
            notes.append(
                f"Took the time zone {written} for UTC{HOURS_BY_NAME.get(written, 0):+g} h. "
                "If it is another, state it as in --time-zone Asia/Shanghai."
            )
        return dates
    zone = options.time_zone or zone_in(date.label)
    if not zone or _is_universal(date.column):
        return dates
    return {order: in_utc(date_s, zone) for order, date_s in dates.items()}


def _is_universal(column: RawColumn) -> bool:
    """Whether it is a Unix time, or says that it is in UTC."""
    if re.search(r"(?i)(?<![a-z])utc\W*$", f"{column.label} {column.unit_text}"):
        return True
    if column.is_date or not isinstance(column.values, np.ndarray):
        return False
    typical = _typical(column.values)
    return any(low < typical < high and not epoch for low, high, _, epoch in _SERIALS)


def _typical(values: np.ndarray) -> float:
    """Of the first or the last rows, because at one end a logger's clock may not be set."""
    present = values[np.isfinite(values)]
    return float(max(np.median(present[:9]), np.median(present[-9:]))) if len(present) else 0.0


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
    first, steps = np.median(values[:9]), np.diff(values)
    if (jumps := steps > 1e9).sum() == 1 and np.nanmedian(steps) < _MAX_USUAL_STEP_S:
        first = values[jumps.argmax() + 1]  # the logger's clock was set here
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
        if not source.holds_dates():
            return {}
        dates = parse_dates(values, options.date_order, by_name=not options.time_zone)
        return {order: _once_set(s) for order, s in dates.items() if np.isfinite(s).any()}
    if source.column.is_date:
        return {"": _once_set(values)}
    typical = _typical(values)
    if 1990e10 < typical < 2100e10:
        texts = pd.Series(values).round().astype("Int64").astype("str")
        stamps = pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce")
        return {"": timestamp_seconds(pa.array(stamps))}
    for low, high, unit_s, epoch in _SERIALS:
        fits = unit_s < DAY_S or "dat" in source.label.lower() or _steps_like_days(values)
        if low < typical < high and fits:
            # Other values are cut off, or come from a clock that is not yet set.
            dated = np.where((values > low) & (values < high), values, np.nan)
            return {"": np.round((dated - epoch) * unit_s, 3 if unit_s == DAY_S else 6)}
    return {}


def _once_set(date_s: np.ndarray) -> np.ndarray:
    """Without the dates of 1970, if the log goes on in our time."""
    return np.where(date_s < _UNSET_S, np.nan, date_s) if _typical(date_s) > 1e9 else date_s


def calendar_dates(column: RawColumn, options: ReadOptions) -> np.ndarray:
    """Unix time, for dates that may lie far apart. NaN where there is none."""
    source = Source(column, None)
    if len(dates := _dates(source, options)) > 1:
        raise BatlightError(_doubt(source, dates))
    dates = _in_zone(dates, source, None, options, [])
    return next(iter(dates.values()), np.full(len(column.values), np.nan))


def _without_jumps(dates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Prefer the orders of day and month in which the dates do not jump at midnight."""
    unbroken = {
        order: s
        for order, s in dates.items()
        if len(dates) > 1 and not (np.abs(np.diff(s[np.isfinite(s)])) > _SHORT_BREAK_S).any()
    }
    return unbroken or dates
