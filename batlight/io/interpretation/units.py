"""Find each column's unit, and convert to those of the cell table."""

import re
from collections.abc import Iterator

import numpy as np

from batlight.errors import BatlightError
from batlight.io.checks import dropouts, scales
from batlight.io.column_names import unit_in
from batlight.io.interpretation.columns import Source
from batlight.io.interpretation.rows import Rows
from batlight.io.parsing.units import Unit, parse_unit

SIGNALS = ("voltage", "current", "temperature", "ambient_temperature")

_COUNTER = re.compile(r"(?i)((dis)?charge[ _]?)?(capacity|cap\.?)")  # without a unit
_TICKS_TO_OVERRULE = 10  # of the dates, before they overrule the unit in a header


def convert_units(rows: Rows, sources: dict[str, Source], time_role: str, notes: list[str]) -> None:
    """A missing unit follows from the values, the dates or a charge counter; else it is assumed."""
    values, time, current = rows.values, sources[time_role], sources["current"]
    for role in filter(values.__contains__, SIGNALS):
        source = sources[role]
        values[role] = dropouts.blank_overloads(values[role], source.label, rows.where, notes)
        if role == "voltage" and not source.stated:
            source.unit = scales.voltage_unit(values[role], source.label, source.unit, notes)
        elif "temperature" in role and not source.unit:
            source.unit = scales.temperature_unit(values[role], source.label, notes)
        if role != "current":
            assert source.unit is not None
            values[role] = source.unit.convert(values[role])

    found = None
    if "date" in values and time_role != "date" and not time.stated:
        ticks = _TICKS_TO_OVERRULE if time.unit else 2
        found = scales.time_unit_by_dates(values["time"], values["date"], ticks)
        if found and found != time.unit:
            if time.unit or found.scale != 1:
                notes.append(f"Read {time.label!r} as {found.name}, as the dates show.")
            time.unit = found
    if not (time.unit and current.unit):
        _units_from_counters(rows, time, current, notes)
    elif not (found or time.stated or time_role == "date"):
        _check_against_counters(rows, time, current)
    if not time.unit:
        scales.assume_seconds(values["time"], values["voltage"], time.label)
        time.unit = scales.unit_named("time", "s")
        notes.append(f"{time.label!r} names no unit. It is read as s; --unit time=UNIT states one.")
    if not current.unit:
        milli = sources["voltage"].unit != scales.unit_named("voltage", "V")
        scales.assume_amperes(values["current"], values["voltage"], current.label, milli)
        current.unit = scales.unit_named("current", "A")
        notes.append(
            f"{current.label!r} names no unit. It is read as A; --unit current=UNIT states one."
        )
    values["time"] = time.unit.convert(values["time"])
    values["current"] = current.unit.convert(values["current"])


def _counters(rows: Rows) -> Iterator[tuple[str, Unit | None, float]]:
    """Each counter of charge: its name, its unit if it has one, and `counted_per_integral`."""
    for column in rows.raw.columns:
        unit = unit_in(column.label, "charge") or parse_unit("charge", column.unit_text)
        if (unit or _COUNTER.fullmatch(column.label)) and isinstance(column.values, np.ndarray):
            counter = rows.of(column.values) * (unit.scale if unit else 1)
            time, current = rows.values["time"], rows.values["current"]
            yield column.label, unit, scales.counted_per_integral(time, current, counter)


def _units_from_counters(rows: Rows, time: Source, current: Source, notes: list[str]) -> None:
    for label, unit, scale in _counters(rows):
        if not unit:  # it may be in Ah or in mAh, so it can show only minutes and hours
            if time.unit or not (found := scales.slow_time_unit(scale)):
                continue
            time.unit = found
            notes.append(f"Read {time.label!r} as {found.name}, as the counter {label!r} shows.")
            return
        if time.unit:
            names: tuple[str, ...] = ("A", "mA", "uA")
            current.unit = scales.nearest_unit("current", scale / time.unit.scale, names)
        elif current.unit:
            names = ("ms", "s", "min", "h")
            time.unit = scales.nearest_unit("time", scale / current.unit.scale, names)
        elif found := scales.nearest_unit("time", scale, ("s", "min", "h")):
            time.unit, current.unit = found, scales.unit_named("current", "A")
        if time.unit and current.unit:
            notes.append(
                f"Read {time.label!r} as {time.unit.name} and {current.label!r} as "
                f"{current.unit.name}, as the counter {label!r} shows."
            )
            return


def _check_against_counters(rows: Rows, time: Source, current: Source) -> None:
    """Refuse a unit of time that every counter contradicts. It is for files without dates."""
    assert time.unit is not None
    assert current.unit is not None
    by_counter: dict[str, Unit] = {}
    for label, unit, scale in _counters(rows):
        found = scales.exact_time_unit(scale / current.unit.scale) if unit else None
        if found and found.scale == time.unit.scale:
            return
        by_counter |= {label: found} if found else {}
    for label, found in by_counter.items():
        raise BatlightError(
            f"{time.label!r} is in {time.unit.name} by the file's header or its format, "
            f"but in {found.name} by the counter {label!r}. "
            f"Say which with --unit time={found.name} or --unit time={time.unit.name}."
        )
