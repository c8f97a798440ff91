"""A clock whose fields are written side by side as one number, such as 233500 for 23:35."""

import numpy as np

from batlight.io.parsing.times import DAY_S

_MONTH_STARTS = np.cumsum([0, 0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # by month, from 1
_FORMS = {1e6: "hhmmss", 1e8: "DDhhmmss", 1e10: "MMDDhhmmss", 1e12: "YYMMDDhhmmss"}
_SAMPLE_ROWS = 100_000


def unpack(values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The seconds and the form, if these numbers are such a clock.

    No field may pass its limit, and the unpacked steps must be more even than the written ones.
    """
    sample = values[:_SAMPLE_ROWS][np.isfinite(values[:_SAMPLE_ROWS])]
    form = next((name for limit, name in _FORMS.items() if 0 < sample.max(initial=0) < limit), None)
    if not form or len(sample) < 3 or (seconds := _seconds(sample, form)) is None:
        return None
    written, unpacked = np.diff(sample), np.diff(seconds)
    carries, usual = (written != unpacked) & (written > 0), np.median(unpacked)
    # In a count of seconds, the step over a "carry" is as long as any other.
    if (
        not carries.any()
        or np.median(unpacked[carries]) > 2 * usual
        or np.median(written[carries]) <= np.median(written)
    ):
        return None
    present, whole = np.isfinite(values), np.full(len(values), np.nan)
    if (seconds := _seconds(values[present], form)) is None:
        return None
    whole[present] = seconds
    return whole, form


def _seconds(values: np.ndarray, form: str) -> np.ndarray | None:
    second, minute, hour = values % 100, values // 100 % 100, values // 1e4 % 100
    day, month, year = (values // 10.0**power % 100 for power in (6, 8, 10))
    fields = [(second, 0, 59.999), (minute, 0, 59), (hour, 0, 23 if "D" in form else 99)]
    fields += [(day, 1, 31)] * ("D" in form) + [(month, 1, 12)] * ("MM" in form)
    if values.min() < 0 or any(((v < low) | (v > high)).any() for v, low, high in fields):
        return None
    if "Y" in form:
        months = (12 * (30 + year) + month - 1).astype(int).astype("datetime64[M]")
        day = day + months.astype("datetime64[D]").astype(int)
    elif "MM" in form:  # no year: 29 February marks a leap year, and January follows December
        leap = ((month == 2) & (day == 29)).any()
        years = np.cumsum(np.diff(month, prepend=month[0]) < -6)
        day = day + _MONTH_STARTS[month.astype(int)] + leap * (month > 2) + 365 * years
    return second + 60 * minute + 3600 * hour + DAY_S * day
