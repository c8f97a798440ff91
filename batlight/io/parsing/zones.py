"""Time zones: from the time on a local clock to Unix time."""

import re

import numpy as np
import pandas as pd

_NAMES_BY_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT BRT",
    0: "Z UTC GMT WET",
    1: "CET MEZ BST WEST",
    2: "CEST MESZ EET SAST",
    3: "EEST MSK",
    5.5: "IST",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
HOURS_BY_NAME = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
SHARED_NAMES = ("AST", "CST", "IST")  # also those of Arabia, China, and Ireland or Israel


def is_zone(text: str) -> bool:
    """Such as Europe/Berlin or +02:00."""
    try:
        pd.Timestamp("2000", tz=text)
    except (KeyError, OSError, ValueError):
        return False
    return True


def zone_in(label: str) -> str | None:
    """The zone that the name of a column holds."""
    return next(filter(is_zone, re.findall(r"[A-Z]\w+(?:/[\w+-]+)+", label)), None)


def in_utc(local_s: np.ndarray, zone: str) -> np.ndarray:
    """In the hour that comes twice in autumn, the rows after the clock fell are in winter time."""
    rows = np.flatnonzero(np.isfinite(local_s))
    rows = rows[::-1] if len(rows) and local_s[rows[0]] > local_s[rows[-1]] else rows
    clock = pd.to_datetime(local_s[rows].astype("int64"), unit="s")

    def offsets_s(is_summer: bool) -> np.ndarray:
        zoned = clock.tz_localize(zone, np.full(len(rows), is_summer), pd.Timedelta(hours=1))
        return (clock - zoned.tz_convert(None)).total_seconds().to_numpy()

    summer_s, winter_s = offsets_s(True), offsets_s(False)
    falls = pd.Series(local_s[rows]).diff() < -60
    twice = summer_s != winter_s
    has_fallen = (falls & twice).groupby((~twice).cumsum()).cummax()
    utc_s = local_s.copy()
    utc_s[rows] -= np.where(has_fallen, winter_s, summer_s)
    return utc_s
