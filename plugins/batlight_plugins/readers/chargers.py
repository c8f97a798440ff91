"""Hobby chargers and testers."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader, ReadOptions, Wanted, read_columns

_ICHARGER_FIELDS = (
    *("channel", "kind", "Time (ms)", "control", "cycles", "Current (10mA)", "supply_mv"),
    *("Voltage (mV)", "counted_mah", "internal_decidegree", "external_decidegree"),
)
_RESISTANCES = 128  # a kind of row
_EB_COLUMNS = {"Time(S)": Wanted("time", "s"), "Cur(A)": Wanted("cur", "a")}


class ICharger(Reader):
    """Junsi's iCharger. With two channels, each is a `cell`."""

    names = {"cell": "channel"}

    def claims(self, path: Path, head: bytes) -> bool:
        return bool(re.search(rb"(^|[\r\n])\$[12];\d+;\d+;(-?\d+;){10}", head))

    def load(self, path: Path) -> pd.DataFrame:
        lines = (re.fullmatch(rb"\$([-\d;]+)", line) for line in path.read_bytes().split())
        rows = [line[1].split(b";") for line in lines if line]
        samples = [row[:-1] for row in rows if len(row) > 12 and row[1] != b"%d" % _RESISTANCES]
        if not samples:
            raise BatlightError("This iCharger log has no samples. Export it again.")
        width = max(map(len, samples))
        whole = [list(map(int, row)) for row in samples if len(row) == width and all(row)]
        cells = [f"Cell {n + 1} (mV)" for n in range(width - len(_ICHARGER_FIELDS))]
        table = pd.DataFrame(whole, columns=[*_ICHARGER_FIELDS, *cells])
        table = table if table["channel"].nunique() > 1 else table.drop(columns="channel")
        if cut := len(samples) - len(whole):
            table.attrs["notes"] = [f"Left out {cut:,} rows that are cut off."]
        table.attrs["container"] = "text"
        return table


class Zketech(Reader):
    """ZKETECH's EB Tester. The current has no sign, so the list of steps gives it one."""

    names = {"current": "cur", "voltage": "vol"}
    charge_positive = False

    def claims(self, path: Path, head: bytes) -> bool:
        return b"EB Tester Software" in head[:100]

    def load_with(self, path: Path, options: ReadOptions) -> pd.DataFrame:
        found = read_columns(path, _EB_COLUMNS, replace(options, columns={}))
        if "Cur(A)" not in (table := found.table):
            raise BatlightError("This EB Tester log has no column Cur(A). Save it again.")
        loaded = table["Cur(A)"].fillna(0).to_numpy() != 0
        steps = re.findall(rb"\b([CD])-[A-Z]|WAIT", path.read_bytes().upper())
        modes = b"".join(step or b" " for step in steps).split()
        signs = np.array([1 if b"C" in between_rests else -1 for between_rests in modes])
        stretch = (np.diff(loaded.astype(int), prepend=0) > 0).cumsum()
        one_way = len(set(b"".join(modes))) == 1
        if one_way or (
            len(modes) == stretch.max(initial=0) and {len(set(k)) for k in modes} == {1}
        ):
            table["Cur(A)"] = signs[0 if one_way else stretch - 1] * table["Cur(A)"].abs() + 0.0
        elif modes and not (table["Cur(A)"] < 0).any():
            raise BatlightError(
                "Its current has no sign, and its rests do not show where each step begins. Put "
                "a Wait between a charge and a discharge, or give the discharges a minus sign."
            )
        table.attrs = {"container": found.container, "notes": found.notes}
        return table
