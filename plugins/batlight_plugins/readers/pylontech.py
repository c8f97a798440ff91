"""Pylontech: the daily logs of Pollak's Solar-Control-Program, and the console's history."""

import io
import re
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError
from batlight.io import CURRENT, UNIX_TIME, VOLTAGE, Reader

_SIGNALS = {  # the name in the table, and the divisor that converts the unit
    "SoC": ("soc_percent", 1),
    "Voltage": (VOLTAGE, 1000),
    "Current": (CURRENT, 1000),
    "Temperature": ("temperature_celsius", 1000),
}
_HISTORY_HEADER = re.compile(r"(?m)^Item[, ]+Time[, ]+Vo\(mV\)[, ]+Cu\(mA\).*")
_HISTORY_ROW = re.compile(r"(?m)^(\d+)[, ]+(\d\d-\d\d-\d\d)[, ]+([\d:]+)(.*)")
_HISTORY_NAMES = {"BVlow": "Lowest cell (mV)", "BVhigh": "Highest cell (mV)"}


class Pylontech(Reader):
    """Modules in parallel, as `module1_voltage_volt` and so on. The date is in the file's name.

    The pack's voltage and `soc_percent` are the modules' means, and its current is their sum.
    """

    names = {"temperature": "none"}
    signed = False

    def claims(self, path: Path, head: bytes) -> bool:
        return b"Time,SoC_1,Voltage_1,Current_1,Temperature_1" in head[:60]

    def load(self, path: Path) -> pd.DataFrame:
        if not (day := re.search(r"\d{4}-\d\d-\d\d", path.name)):
            raise BatlightError("Its name must hold its date, as in 2021-03-01.csv. Rename it.")
        try:
            log = pd.read_csv(io.BytesIO(path.read_bytes().replace(b"\0", b"")))
            time_s = log.pop("Time").str.split(":", expand=True).astype(float) @ [3600, 60]
            log = log.dropna(axis=1, how="all").astype(float)
            midnight_s = pd.Timestamp(day[0]).timestamp()
        except (AttributeError, ValueError) as error:
            raise BatlightError(f"It is damaged ({error}). Restore it.") from error
        time_s += 86400 * (time_s.diff() < -43200).cumsum()  # its last rows may be the next day's
        modules = {}
        for label in log:
            signal, _, number = label.partition("_")
            name, per_unit = _SIGNALS.get(signal, (signal, 1))
            modules[f"module{number}_{name}"] = log[label] / per_unit
        table = pd.DataFrame(modules)
        pack = {
            UNIX_TIME: midnight_s + time_s,
            VOLTAGE: table.filter(like=VOLTAGE).mean(axis=1, skipna=False),
            CURRENT: table.filter(like=CURRENT).sum(axis=1, skipna=False),
            "soc_percent": table.filter(like="soc_percent").mean(axis=1, skipna=False),
        }
        return pd.DataFrame(pack | modules)


class PylontechHistory(Reader):
    """What a Pylontech battery's console prints for `datalist history`."""

    names = {"voltage": "vo", "current": "cu", "temperature": "tempr", "state": "base st"}
    units = {"temperature": "mdegC"}

    def claims(self, path: Path, head: bytes) -> bool:
        return bool(_HISTORY_HEADER.search(head.decode("latin-1")))

    def load(self, path: Path) -> pd.DataFrame:
        text = path.read_text("latin-1")
        header = next(_HISTORY_HEADER.finditer(text))[0]
        names = [_HISTORY_NAMES.get(name, name) for name in re.findall(r"[^,\s]+", header)]
        # The time has two fields, and its date is yy-mm-dd.
        rows = [
            dict(
                zip(names, [item, f"20{day} {clock}", *re.findall(r"[^,\s]+", rest)], strict=False)
            )
            for item, day, clock, rest in _HISTORY_ROW.findall(text)
        ]
        table = pd.DataFrame(rows)
        table.attrs["container"] = "text"
        return table
