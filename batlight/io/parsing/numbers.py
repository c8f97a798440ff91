"""Numbers as cyclers, spreadsheets and people write them."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batlight.io.parsing.units import fold

_MISSING = ("", "-", "--", "---", "n/a", "na", "nan", "-nan", "nat", "null", "none", "#n/a")
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d?\d?(?:\{mark}\d\d\d)+") for mark in ".,"}
_WITH_MARK = re.compile(r"[-+]?[\d.,' ]*?([.,])\d+(?:e[-+]?\d+)?")
_OTHER = {".": ",", ",": "."}


def _tidy(text: str) -> str:
    """Remove what spreadsheets put around a number, and move its sign to the front."""
    text = fold(text).replace("\u2212", "-").replace("\u2013", "-").lstrip("'=").strip('" ')
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        return f"-{negative[1] or negative[2]}"
    return text


def decimal_votes(texts: Iterable[str]) -> Counter[str]:
    """How many values show "." or "," to be the decimal mark. One like 1,234 counts for "?,"."""
    votes: Counter[str] = Counter()
    for text in map(_tidy, texts):
        if found := _WITH_MARK.fullmatch(text):
            mark = found[1]
            if _GROUPED[mark].fullmatch(text):
                votes["?" + mark if text.count(mark) == 1 else _OTHER[mark]] += 1
            elif text.count(mark) == 1:
                votes[mark] += 1
    return votes


def parse_number(text: str, decimal: str = ".") -> float | None:
    """None if `text` is not a number. `decimal` decides only what could be read both ways."""
    text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", _tidy(text))
    if not (found := _WITH_MARK.fullmatch(text)):
        return float(text) if re.fullmatch(_PLAIN, text) else None
    mark = found[1]
    if _GROUPED[mark].fullmatch(text) and (mark != decimal or text.count(mark) > 1):
        return float(text.replace(mark, ""))
    whole, fraction = text.rsplit(mark, 1)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    return float(text) if re.fullmatch(_PLAIN, text := f"{whole}.{fraction}") else None


def is_missing(text: str) -> bool:
    return fold(text) in _MISSING


def to_floats(values: pa.Array) -> np.ndarray:
    return pc.cast(values, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def parse_numbers(texts: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN where there is none, and the rows that hold something else."""
    plain = texts
    if decimal == ",":  # swapped, so that a point fails the quick conversion
        plain = pc.replace_substring(pc.replace_substring(texts, ".", "_"), ",", ".")
    with suppress(pa.ArrowInvalid):
        return to_floats(plain), np.empty(0, int)
    plain = pc.utf8_trim_whitespace(plain)
    plain = pc.if_else(pc.is_in(pc.utf8_lower(plain), pa.array(_MISSING)), None, plain)
    with suppress(pa.ArrowInvalid):
        return to_floats(plain), np.empty(0, int)
    simple = pc.match_substring_regex(plain, _PLAIN).fill_null(True)
    values = to_floats(pc.if_else(simple, plain, None)).copy()
    rows = np.flatnonzero(~simple.to_numpy(zero_copy_only=False))
    rest = texts.take(rows).dictionary_encode()
    parsed = np.array([parse_number(text, decimal) for text in rest.dictionary.to_pylist()], float)
    values[rows] = parsed[rest.indices.to_numpy()]
    return values, rows[np.isnan(values[rows])]
