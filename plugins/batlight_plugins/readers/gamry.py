"""Gamry's Framework."""

import re
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader, open_text

_TABLE = re.compile(r"^(\w*CURVE\d*)\tTABLE.*\n((?:\t.*\n)+)", re.MULTILINE)


class Gamry(Reader):
    """Gamry's .DTA files. A table's rows begin with a tab, and its second row holds the units."""

    names = {"time": "t", "voltage": "vf", "current": "im", "temperature": "temp"}

    def claims(self, path: Path, head: bytes) -> bool:
        return bool(re.match(rb"(\xef\xbb\xbf)?EXPLAIN\s+TAG\t", head))

    def load(self, path: Path) -> pd.DataFrame:
        curves, notes = [], []
        with path.open("rb") as file:
            text = open_text(file).read()
        for name, body in _TABLE.findall(text + "\n"):
            names, *rows = (line[1:].split("\t") for line in body.removesuffix("\n").split("\n"))
            if not (name.startswith("CURVE") and {"T", "Vf", "Im"} <= set(names) and len(rows) > 1):
                notes.append(f"Left out the table {name}, which has no time, voltage and current.")
                continue
            units, *rows = rows
            labels = [n if u == "#" else f"{n} ({u})" for n, u in zip(names, units, strict=False)]
            whole = [row for row in rows if len(row) == len(labels)]
            if len(whole) < len(rows):
                notes.append(f"Left out {len(rows) - len(whole):,} cut-off rows.")
            curves.append(pd.DataFrame(whole, columns=labels))
        if not curves:
            raise BatlightError(
                "It is a Gamry .DTA file without a CURVE of T, Vf and Im. An impedance spectrum "
                "has none."
            )
        table = pd.concat(curves, ignore_index=True)
        for label in table.filter(regex=r"^Temp \("):
            celsius = pd.to_numeric(table[label].str.replace(",", "."), errors="coerce")
            if (celsius.abs() > 200).all():
                notes.append(f"{label!r} is not a temperature, because no probe was connected.")
                table = table.rename(columns={label: f"Unconnected {label}"})
        table.attrs = {"container": "text, Gamry's tables", "notes": notes}
        return table
