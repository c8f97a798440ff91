"""Durations and dates written as text, in seconds."""

import re
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batlight.io.values.numbers import to_floats

DAY_S = 86400.0

_CLOCK = (
    r"(?i)^(?:(?P<days>\d+)(?:\s*d(?:ays?)?,?\s*|[.:-]))??(?P<a>\d+):(?P<b>\d\d?(?:[.,]\d+)?)"
    r"(?::(?P<c>\d\d?(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<zone_h>[-+]\d\d):?(?P<zone_m>\d\d)?)?$"
)
_DATE_AND_CLOCK = r"^(?P<day>.*?)(?:[\sT,_]+(?P<clock>\d\d?:\d.*))?$"
_DATE = re.compile(r"\d+[-/.年] ?\d+[-/.月] ?\d+(?![\d:])|[a-z]{3}.* \d{4}|\d[- ][a-z]{3}", re.I)
_MONTHS = ("%b", "%B")
_FORMATS = {
    "ymd": ["%Y %m %d", *(f"%Y {month} %d" for month in _MONTHS)],
    "dmy": [f"%d {month} {year}" for month in ("%m", *_MONTHS) for year in ("%Y", "%y")],
    "mdy": [f"{month} %d {year}" for month in ("%m", *_MONTHS) for year in ("%Y", "%y")],
}


def is_date(text: str) -> bool:
    return bool(_DATE.search(text))


def parse_clocks(texts: pa.Array, two_part_s: float = 1.0) -> np.ndarray:
    """`h:mm:ss` with any days before it, or a time of day. NaN for anything else.

    Of two parts, as in `12:30`, the second counts `two_part_s`.
    """
    texts = pc.utf8_trim_whitespace(texts)
    with suppress(pa.ArrowInvalid):  # the common spellings, several times faster than the pattern
        parts = pc.split_pattern(pc.replace_substring(texts, "d ", ":"), ":")
        fewest, most = pc.min_max(pc.list_value_length(parts)).values()
        plain = not pc.any(pc.match_substring_regex(texts, r"\..*:|:\d\d\d|-")).as_py()
        if plain and not parts.null_count and fewest == most and most.as_py() in (3, 4):
            numbers = to_floats(parts.flatten()).reshape(len(texts), -1)
            return numbers @ np.array([DAY_S, 3600, 60, 1])[-numbers.shape[1] :]
    found = pc.extract_regex(pc.replace_substring_regex(texts, r":(\d{3})$", r".\1"), _CLOCK)

    def part(name: str) -> np.ndarray:
        digits = pc.replace_substring(pc.struct_field(found, name), ",", ".")
        return to_floats(pc.if_else(pc.equal(digits, ""), None, digits))

    def half(letter: str) -> np.ndarray:
        same = pc.equal(pc.utf8_lower(pc.struct_field(found, "half")), letter)
        return same.fill_null(False).to_numpy(zero_copy_only=False)

    a, b, c, days, morning, evening = *map(part, ("a", "b", "c", "days")), half("a"), half("p")
    a = np.where(morning | evening, a % 12 + 12 * evening, a)
    minutes = 60 * a + b
    seconds = np.where(np.isnan(c), minutes * two_part_s, 60 * minutes + c)
    zone_h, zone_m = np.nan_to_num(part("zone_h")), np.nan_to_num(part("zone_m"))
    return DAY_S * np.nan_to_num(days) + seconds - 3600 * zone_h - 60 * np.copysign(zone_m, zone_h)


def timestamp_seconds(stamps: pa.Array) -> np.ndarray:
    return to_floats(pc.cast(pc.cast(stamps, pa.timestamp("us"), safe=False), pa.int64())) / 1e6


def parse_dates(texts: pa.ChunkedArray, order: str | None) -> dict[str, np.ndarray]:
    """Unix time under each order of day, month and year that fits. No zone means UTC."""
    days, clocks = [], []
    for chunk in map(pc.utf8_trim_whitespace, texts.chunks):
        day, clock_s = _split(chunk)
        days.append(day.fill_null("").dictionary_encode())
        clocks.append(clock_s)
    unified = pa.chunked_array(days).unify_dictionaries()
    spelled = unified.chunk(0).dictionary.to_pylist()
    orders = [order] if order else list(_FORMATS)
    # A date that starts with its year fits every stated order.
    starts = {
        name: np.array([_day_start(text, name, bool(order)) for text in spelled]) for name in orders
    }
    most = max(np.isfinite(start).sum() for start in starts.values())
    fitting = [name for name, start in starts.items() if np.isfinite(start).sum() == most]
    if "dmy" in fitting and any(re.match(r"\d+\.\d", text) for text in spelled):
        fitting = ["dmy"]  # by convention, where the parts are between dots
    distinct = {starts[name].tobytes(): name for name in fitting}.values()
    index = np.concatenate([chunk.indices.to_numpy() for chunk in unified.chunks])
    clock_s = np.concatenate(clocks)
    return {name: starts[name][index] + clock_s for name in distinct}


def _split(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The text of each day, and the seconds since its midnight."""
    with suppress(pa.ArrowInvalid):
        parts = pc.split_pattern(pc.replace_substring(texts, "T", " "), " ", max_splits=1)
        day, clock_s = pc.list_element(parts, 0), parse_clocks(pc.list_element(parts, 1), 60)
        if np.isfinite(clock_s).all():
            return day, clock_s
    found = pc.extract_regex(texts, _DATE_AND_CLOCK)
    clock = pc.struct_field(found, "clock")
    clock_s = parse_clocks(pc.if_else(pc.equal(clock, ""), "0:0:0", clock), 60)
    return pc.struct_field(found, "day"), clock_s


def _day_start(text: str, order: str, stated: bool) -> float:
    words = re.findall(r"\d+|[a-z]{3,}", re.sub(r"(?i)^[a-z]+,? +(?=\w+ \w+,? \d)", "", text), re.I)
    formats = _FORMATS[order] + (_FORMATS["ymd"] if stated else [])
    for pattern in formats + ["%y %m %d"] * (stated and order == "ymd"):
        with suppress(ValueError):
            day = datetime.strptime(" ".join(words), pattern).date()
            return (day - date(1970, 1, 1)).total_seconds()
    return np.nan
