"""Units in any spelling, and their place in a column's name."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Unit(NamedTuple):
    name: str
    scale: float  # to seconds, volts, amperes, degrees Celsius or ampere-hours
    offset: float = 0.0

    def convert(self, values: np.ndarray) -> np.ndarray:
        if (self.scale, self.offset) == (1, 0):
            return values
        # Dividing keeps 3700 mV at exactly 3.7 V.
        scaled = values / round(1 / self.scale, 9) if self.scale < 1 else values * self.scale
        return scaled + self.offset


EXAMPLES = {
    "time": "ms, s, min, h or d",
    "voltage": "V or mV",
    "current": "A, mA or uA",
    "temperature": "degC, degF or K",
}

_PREFIXES = {
    "": ("", 1.0),
    "m|milli": ("m", 1e-3),
    "u|micro|\u03bc": ("u", 1e-6),
    "n|nano": ("n", 1e-9),
    "k|kilo": ("k", 1e3),
}
_DEGREE = "(?:deg(?:rees?)?|grad|°|o|\u030a|度)?"  # `fold` turns º into o, and ˚ into U+030A

_CYRILLIC = {"с": "s", "в": "v", "мв": "mv", "а": "a", "ма": "ma", "°с": "°c"}  # noqa: RUF001


def _prefixed(pattern: str, symbol: str, scale: float = 1.0) -> dict[str, Unit]:
    return {
        f"(?:{prefix})(?:{pattern})": Unit(letter + symbol, factor * scale)
        for prefix, (letter, factor) in _PREFIXES.items()
    }


_UNITS = {
    "time": {
        **_prefixed("s|sec|secs|seconds?", "s"),
        "m|mins?|minutes?": Unit("min", 60),
        "h|hrs?|hours?": Unit("h", 3600),
        "d|days?": Unit("d", 86400),
        "(?:mm|min):(?:s|ss|sec)": Unit("min:s", 1),
        "(?:h|hh):(?:m|mm|min)": Unit("h:min", 60),
    },
    "voltage": _prefixed("v|vdc|volts?|vvs.+", "V"),
    "current": _prefixed("a|adc|amps?|amperes?", "A"),
    "charge": _prefixed("ah|ahr|amphrs?|amphours?|amperehours?", "Ah")
    | _prefixed("as", "As", 1 / 3600),
    "temperature": {
        f"{_DEGREE}(?:c|celsius)": Unit("degC", 1),
        f"m{_DEGREE}c": Unit("mdegC", 1e-3),
        f"{_DEGREE}(?:f|fahrenheit)": Unit("degF", 5 / 9, -160 / 9),
        "k|kelvin": Unit("K", 1, -273.15),
    },
}
# A unit with a factor, such as 10mA or 0.1V. "10V" and "0.1C" are more often a rating or a C-rate.
_FACTOR = re.compile(r"[(\[]?(100?(?= ?m[avs]\b)|0\.0{0,2}1(?! ?c\b)) ?([^\d\s].*)")
_CLOCK_FORMAT = re.compile(r"(?:.*\W)?d*\W*h+\]?:m(?:in|m)?:s.*|.*yy.*|utc")
_NOT_ASCII = "[^ ->@-~]"  # or the "?" that replaces such a character
# A short unit at the end of a name. Two Chinese characters are a word, and not a unit.
_UNREADABLE = re.compile(
    r"[(\[{/#_ ,-](?![\u4e00-\u9fff]{2})"
    rf"(m?{_NOT_ASCII}(?:\d?{_NOT_ASCII}\d?)*+(?: ?[A-Za-z])?)[)\]}} ]*$"
)


def fold(text: str) -> str:
    """Text without differences of case or of width."""
    return unicodedata.normalize("NFKC", text).lower().strip()


def name_key(text: str) -> str:
    return re.sub(r"[^\w|]|_", "", fold(text))


@lru_cache(4096)
def parse_unit(quantity: str, text: str) -> Unit | None:
    if (scaled := _FACTOR.fullmatch(fold(text))) and (unit := parse_unit(quantity, scaled[2])):
        return Unit(scaled[1] + unit.name, float(scaled[1]) * unit.scale, unit.offset)
    bare = re.sub(r"[\s()\[\]{}._*·-]", "", fold(text))
    bare = _CYRILLIC.get(bare, bare)
    return next((u for p, u in _UNITS[quantity].items() if re.fullmatch(p, bare)), None)


@lru_cache(4096)
def spellings(label: str) -> list[tuple[str, str | None]]:
    """The ways to read a column's name as a `name_key` and what may be its unit."""
    text = fold(re.sub(r"(?<=[a-z]{3})(?=m?[VA]$)", " ", label.strip()))
    text = text[1:-1] if re.fullmatch("<[^<>]+>", text) else text  # a mean, such as <Ewe/V>
    ways: list[tuple[str, str | None]] = [(name_key(text), None)]
    if bracketed := re.fullmatch(r"(.+?)[(\[{](.*)[)\]}]", text):
        unit = bracketed[2].strip()
        return [*ways, (name_key(bracketed[1]), None if is_format(unit) else unit)]
    for cut in re.finditer(r" in |[/#_ ,-]+", text):
        unit = text[cut.end() :]
        ways.append((name_key(text[: cut.start()]), None if is_format(unit) else unit))
    return ways


def unreadable_unit(text: str) -> str | None:
    """The end of `text`, if it looks like a unit in a wrong encoding. Ask `parse_unit` first."""
    return found[1] if (found := _UNREADABLE.search(text)) else None


def is_format(text: str) -> bool:
    """Whether text in the place of a unit is only a format, such as hh:mm:ss."""
    bare = fold(text).strip("()[]{} ")
    return bare in ("", "-") or bool(_CLOCK_FORMAT.fullmatch(bare))
