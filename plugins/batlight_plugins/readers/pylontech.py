"""Pylontech: the daily logs of Pollak's Solar-Control-Program, and the console's history."""

import csv
import io
import re
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError
from batlight.io import CURRENT, UNIX_TIME, VOLTAGE, Reader, open_text

_SIGNALS = {  # the name in the table, and the divisor that converts the unit
    "SoC": ("soc_percent", 1),
    "Voltage": (VOLTAGE, 1000),
    "Current": (CURRENT, 1000),
    "Temperature": ("temperature_celsius", 1000),
}
_HISTORY_HEADER = re.compile(r'(?im)^"?Item"?([,;\t]| )\W*Time\W+Vo\W*mV\W+Cu\W*mA.*')
_HISTORY_NAMES = {"bvlow": "Lowest cell (mV)", "bvhigh": "Highest cell (mV)"}
_THOUSANDS = re.compile(r"(?<=\d)[.,](?=\d{3})")  # the console prints only whole numbers
_HISTORY_NUMBERS = 10  # the fields of a row before its states


class Pylontech(Reader):
    """Modules in parallel, as `module1_voltage_volt` and so on. The date is in the file's name.

    The pack's voltage and `soc_percent` are the modules' means, and its current is their sum.
    """

    names = {"temperature": "none"}
    signed = False
    time_of_day = UNIX_TIME  # its last rows may be the next day's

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
        return bool(_HISTORY_HEADER.search(head.decode(errors="replace").replace("\r", "\n")))

    def load(self, path: Path) -> pd.DataFrame:
        with path.open("rb") as content, open_text(content) as file:
            text = file.read()
        header = next(_HISTORY_HEADER.finditer(text), None)
        if not header:
            raise BatlightError("Its header cannot be read. Save it as UTF-8.")
        lines = text[header.start() :].splitlines()
        split = (
            map(str.split, lines) if header[1] == " " else csv.reader(lines, delimiter=header[1])
        )
        labels, *rows = ([_THOUSANDS.sub("", field.strip()) for field in row] for row in split)
        names = [_HISTORY_NAMES.get(label.lower(), label) for label in labels if label]
        # The time has two fields, and its date is yy-mm-dd.
        rows = [row for row in rows if re.match(r"\d+ \d\d-\d\d-\d\d", " ".join(row))]
        whole = [row for row in rows if len(row) > _HISTORY_NUMBERS]
        fields = ([item, f"20{day} {clock}", *rest] for item, day, clock, *rest in whole)
        table = pd.DataFrame([dict(zip(names, row, strict=False)) for row in fields])
        table.attrs["container"] = "text"
        if cut := len(rows) - len(whole):
            table.attrs["notes"] = [f"Left out {cut:,} rows that are cut off."]
        return table
