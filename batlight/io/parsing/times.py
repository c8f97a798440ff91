"""Durations and dates written as text, in seconds.

A column holds millions of values but few shapes, such as `0d 00:00:00.00`. So a pattern is matched
once for each shape, and the digits are then read from their places for all rows at once.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batlight.io.parsing.numbers import to_floats
from batlight.io.parsing.zones import HOURS_BY_NAME

DAY_S = 86400.0

_CLOCK = (
    rb"(?P<a>0+):(?P<b>00?)(?::(?P<c>00?))?(?:(?:[.,]|:(?=000$))(?P<fraction>0+))?"
    rb"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<name>z|utc|gmt|(?-i:[A-Z][A-Za-z][A-Z]{1,3}))?"
    rb"(?:(?P<west>[-+])(?P<zone>00):?(?P<zone_m>00)?)?"
)
_DURATION = re.compile(rb"(?:(?P<days>0+)(?:\s*d(?:ays?)?,?\s*|[.:-]))??" + _CLOCK, re.I)
_DATE_AND_CLOCK = re.compile(rb"(?P<day>[^:]*?)(?:[\sT,_]+" + _CLOCK + rb")?", re.I)
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_MAX_LENGTH = 80
_DATE = re.compile(r"\d+[-/.年] ?\d+[-/.月] ?\d+(?![\d:])|[a-z]{3}.* \d{4}|\d[- ][a-z]{3}", re.I)
_JAVA_DATE = r"^\s*[A-Z]\w\w (\w+ +\d+) ([\d:.]+) (\S+ )?(\d{4})\s*$"
_JAVA_IN_ORDER = r"\1 \4 \2 \3"
_MONTHS = ("%b", "%B")
_FORMATS = {
    "ymd": ["%Y %m %d", *(f"%Y {month} %d" for month in _MONTHS)],
    "dmy": [f"%d {month} {year}" for month in ("%m", *_MONTHS) for year in ("%Y", "%y")],
    "mdy": [f"{month} %d {year}" for month in ("%m", *_MONTHS) for year in ("%Y", "%y")],
}


def is_date(text: str) -> bool:
    return bool(_DATE.search(text))


def zone_after(text: str) -> str:
    """The zone that follows a time of day: a name such as EDT, or UTC if it has an offset."""
    shape = re.sub(_JAVA_DATE, _JAVA_IN_ORDER, text).strip().encode().translate(_DIGITS_TO_ZERO)
    if not (found := _DATE_AND_CLOCK.fullmatch(shape) or _DURATION.fullmatch(shape)):
        return ""
    return "UTC" if found["zone"] else (found["name"] or b"").decode().upper()


def past_midnight(time_s: np.ndarray) -> np.ndarray:
    """Continue a time of day. Where it falls by more than half a day, the next day begins."""
    return time_s + DAY_S * (np.diff(time_s, prepend=np.nan) < -DAY_S / 2).cumsum()


def _by_shape(
    texts: pa.Array, pattern: re.Pattern[bytes]
) -> Iterator[tuple[np.ndarray, re.Match[bytes], np.ndarray]]:
    """For each shape that fits: its rows, its match, and their bytes as (rows, length)."""
    texts = pc.utf8_trim_whitespace(texts).fill_null("").cast(pa.binary())
    _, offsets, content = texts.buffers()
    zeroed = pa.py_buffer(content.to_pybytes().translate(_DIGITS_TO_ZERO) if content else b"")
    shapes = pa.Array.from_buffers(
        pa.binary(), len(texts), [None, offsets, zeroed], 0, texts.offset
    )
    coded = shapes.dictionary_encode()
    codes = coded.indices.to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum())
    for shape, rows in zip(coded.dictionary.to_pylist(), groups, strict=False):
        if 0 < len(shape) < _MAX_LENGTH and (match := pattern.fullmatch(shape)):
            chars = np.frombuffer(texts.take(rows).buffers()[2], np.uint8, len(rows) * len(shape))
            yield rows, match, chars.reshape(len(rows), -1)


def _clock_seconds(
    match: re.Match[bytes], letters: np.ndarray, two_part_s: float, by_name: bool = True
) -> np.ndarray:
    def number(name: str) -> np.ndarray:
        digits = letters[:, slice(*match.span(name))] - np.float64(ord("0"))
        return digits @ 10.0 ** np.arange(digits.shape[1])[::-1]

    first = number("a")
    if match["half"]:
        first = first % 12 + (12 if match["half"].lower() == b"p" else 0)
    minutes = 60 * first + number("b")
    fraction = number("fraction") / 10.0 ** len(match["fraction"] or b"")
    seconds = (
        60 * minutes + number("c") + fraction if match["c"] else (minutes + fraction) * two_part_s
    )
    if match["zone"]:
        zone_s = 3600 * number("zone") + 60 * number("zone_m")
        seconds += zone_s if match["west"] == b"-" else -zone_s
    elif by_name and match["name"]:
        seconds -= 3600 * HOURS_BY_NAME.get(match["name"].decode(), 0)
    return seconds + DAY_S * number("days") if match.groupdict().get("days") else seconds


def parse_clocks(texts: pa.Array, two_part_s: float = 1.0) -> np.ndarray:
    """`h:mm:ss` with any days before it, or a time of day. NaN for anything else.

    In a value with two parts, such as `12:30`, one unit of the second part is `two_part_s`.
    """
    seconds = np.full(len(texts), np.nan)
    for rows, match, letters in _by_shape(texts, _DURATION):
        seconds[rows] = _clock_seconds(match, letters, two_part_s)
    return seconds


def timestamp_seconds(stamps: pa.Array) -> np.ndarray:
    return to_floats(pc.cast(pc.cast(stamps, pa.timestamp("us"), safe=False), pa.int64())) / 1e6


def parse_dates(texts: pa.ChunkedArray, order: str | None, by_name: bool) -> dict[str, np.ndarray]:
    """Unix time under each order of day, month and year that fits.

    No zone means UTC. The name of a zone, such as EDT, counts only if `by_name` is true.
    """
    if any(re.match(_JAVA_DATE, text or "") for text in texts[:20].to_pylist()):
        texts = pc.replace_substring_regex(texts, _JAVA_DATE, _JAVA_IN_ORDER)
    numbers: dict[bytes, int] = defaultdict(lambda: len(numbers))  # of each day, by its text
    day, clock_s, start = np.full(len(texts), numbers[b""], np.int32), np.zeros(len(texts)), 0
    for chunk in texts.chunks:
        for rows, match, letters in _by_shape(chunk, _DATE_AND_CLOCK):
            days = letters[:, slice(*match.span("day"))]
            changes = np.append(True, (days[1:] != days[:-1]).any(axis=1))
            day_numbers = np.array([numbers[text.tobytes()] for text in days[changes]])
            day[start + rows] = day_numbers[changes.cumsum() - 1]
            clock_s[start + rows] = _clock_seconds(match, letters, 60, by_name)
        start += len(chunk)
    spelled = [text.decode() for text in numbers]
    starts = {
        name: np.array([_day_start(text, name, bool(order)) for text in spelled])
        for name in ([order] if order else _FORMATS)
    }
    most = max(np.isfinite(start_s).sum() for start_s in starts.values())
    fitting = [name for name, start_s in starts.items() if np.isfinite(start_s).sum() == most]
    has_dots = any(re.match(r"\d+\.\d", text) for text in spelled)
    if "dmy" in fitting and has_dots:
        fitting = ["dmy"]  # by convention
    if not order and "ymd" not in fitting:
        # Such as 25-04-17. The year may be first, unless that spreads the days further apart.
        starts["ymd"] = np.array([_day_start(text, "ymd", True) for text in spelled])
        if np.isfinite(starts["ymd"]).sum() >= most > 0:
            spans = {k: np.nanmax(starts[k]) - np.nanmin(starts[k]) for k in [*fitting, "ymd"]}
            own_s, other_s = spans.pop("ymd"), min(spans.values())
            if 10 * own_s < other_s or (own_s <= other_s and not has_dots):
                fitting.append("ymd")
    distinct = {starts[name].tobytes(): name for name in fitting}.values()
    return {name: starts[name][day] + clock_s for name in distinct}


def _day_start(text: str, order: str, stated: bool) -> float:
    words = re.findall(r"\d+|[a-z]{3,}", re.sub(r"(?i)^[a-z]+,? +(?=\w+ \w+,? \d)", "", text), re.I)
    formats = _FORMATS[order] + (_FORMATS["ymd"] if stated else [])
    for pattern in [*formats, "%y %m %d"] if stated and order == "ymd" else formats:
        with suppress(ValueError):
            day = datetime.strptime(" ".join(words), pattern).date()
            return (day - date(1970, 1, 1)).total_seconds()
    return np.nan
