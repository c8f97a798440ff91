"""BioLogic's EC-Lab and BT-Lab."""

import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader

_EXPORT = "In EC-Lab, export it as text (.mpt)."
_MAGIC = b"BIO-LOGIC MODULAR FILE"
_FIRST_MODULE = 52  # byte offset
_FLAGS = (1, 2, 3, 21, 31, 65)  # columns that share one byte
_REST = 3  # the mode, in the lowest two bits of that byte
# The name and the type of the columns that battery techniques write, by their number.
_COLUMNS = {
    4: ("time/s", "f8"), 5: ("control/V/mA", "f4"), 6: ("Ewe/V", "f4"), 7: ("dq/mA.h", "f8"),
    8: ("I/mA", "f4"), 9: ("Ece/V", "f4"), 11: ("<I>/mA", "f8"), 13: ("(Q-Qo)/mA.h", "f8"),
    16: ("Analog IN 1/V", "f4"), 17: ("Analog IN 2/V", "f4"), 19: ("control/V", "f4"),
    20: ("control/mA", "f4"), 23: ("dQ/mA.h", "f8"), 24: ("cycle number", "f8"),
    32: ("freq/Hz", "f4"), 33: ("|Ewe|/V", "f4"), 34: ("|I|/A", "f4"), 35: ("Phase(Z)/deg", "f4"),
    36: ("|Z|/Ohm", "f4"), 37: ("Re(Z)/Ohm", "f4"), 38: ("-Im(Z)/Ohm", "f4"), 39: ("I Range", "u2"),
    69: ("R/Ohm", "f4"), 70: ("P/W", "f4"), 74: ("|Energy|/W.h", "f8"), 76: ("<I>/mA", "f4"),
    77: ("<Ewe>/V", "f4"), 123: ("Energy charge/W.h", "f8"), 124: ("Energy discharge/W.h", "f8"),
    125: ("Capacitance charge/uF", "f8"), 126: ("Capacitance discharge/uF", "f8"),
    131: ("Ns", "u2"), 169: ("Cs/uF", "f4"), 172: ("Cp/uF", "f4"), 174: ("<Ewe>/V", "f4"),
    434: ("(Q-Qo)/C", "f4"), 435: ("dQ/C", "f4"), 438: ("step time/s", "f8"),
    462: ("Temperature/degC", "f4"), 467: ("Q charge/discharge/mA.h", "f8"),
    468: ("half cycle", "u4"), 469: ("z cycle", "u4"),
}  # fmt: skip
# By the data module's version: the type of the column numbers, where they begin, and the rows.
_LAYOUTS = {0: ("u1", 5, 100), 2: ("<u2", 5, 405), 3: ("<u2", 5, 406)}
_NEW_LAYOUT = ("<u2", 6, 1007)
_START_AT = 585  # byte offset of the start date in the log module, as a spreadsheet's date
_SPREADSHEET_1970 = 25569
_PER_MAH = {"dq/mA.h": 1.0, "dQ/mA.h": 1.0, "dQ/C": 1 / 3.6}


class BioLogic(Reader):
    """BioLogic's text exports (.mpt and .txt), with or without their preamble."""

    marks: ClassVar[str | None] = r"^(ec|bt)-lab ascii file|(^|,)<?e(we|cell)>?/m?v>?(,|$)"
    names = {"voltage": "ecell, ewe", "step": "ns", "state": "none", "temperature": "temperature c"}
    units = {"temperature": "degC"}  # also in exports that have lost the degree sign

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        milliampere = next((columns[k] for k in ("I/mA", "<I>/mA") if k in columns), None)
        if milliampere is None:
            return _current_from_charge(columns, notes)
        if "<Ewe>/V" not in columns or "P/W" not in columns:
            return {}
        volt, watt = columns["<Ewe>/V"], columns["P/W"]
        if not (lost := (volt == 0) & (milliampere != 0) & (np.abs(watt) > 0)).any():
            return {}
        notes.append(
            f"EC-Lab exported {lost.sum():,} values of '<Ewe>/V' as 0, which is a known "
            "fault of it. Took those voltages from 'P/W' over the current."
        )
        sign = np.sign(np.nansum(volt)) or 1  # the power has no sign in some versions
        from_power = sign * np.abs(1e3 * watt / np.where(lost, milliampere, 1))
        return {"<Ewe>/V": np.where(lost, from_power, volt)}


def _current_from_charge(
    columns: Mapping[str, np.ndarray], notes: list[str]
) -> dict[str, np.ndarray]:
    name = next((name for name in _PER_MAH if name in columns), None)
    has_current = any(label.startswith(("I/", "<I>/")) for label in columns)
    if name is None or has_current or "time/s" not in columns:
        return {}
    charge = _PER_MAH[name] * columns[name]
    hours = np.diff(columns["time/s"], prepend=np.nan) / 3600
    current = pd.Series(np.where(charge == 0, 0, charge / np.where(hours > 0, hours, np.nan)))
    notes.append(f"It has no current, so that is {name!r} over the time since the row before.")
    return {"I/mA": current.ffill().bfill().to_numpy()}


class BioLogicBinary(BioLogic):
    """BioLogic's .mpr files."""

    marks = None

    def claims(self, path: Path, head: bytes) -> bool:
        return head.startswith(_MAGIC)

    def load(self, path: Path) -> pd.DataFrame:
        try:
            modules = {name: (data, layout) for name, data, layout in _modules(path.read_bytes())}
            table = _records(*modules[b"VMP data"])
        except (KeyError, ValueError, struct.error) as error:
            raise BatlightError(
                f"It is a BioLogic .mpr file that is cut short or damaged. {_EXPORT}"
            ) from error
        log = modules.get(b"VMP LOG", (b"", None))[0]
        if len(log) > _START_AT + 8 and "time/s" in table:
            (days,) = struct.unpack_from("<d", log, _START_AT)
            if 35000 < days < 75000:
                table["Unix Time / s"] = (days - _SPREADSHEET_1970) * 86400 + table["time/s"]
        return table


def _modules(content: bytes) -> Iterator[tuple[bytes, bytes, tuple[str, int, int] | None]]:
    """Yield the name and the content of each module, and the layout for a data module."""
    at = _FIRST_MODULE
    while content[at : at + 6] == b"MODULE":
        is_new = content[at + 41 : at + 45] == b"\xff" * 4
        length, version = struct.unpack_from("<II", content, at + (45 if is_new else 41))
        start = at + (65 if is_new else 57)
        layout = _NEW_LAYOUT if is_new else _LAYOUTS.get(version)
        yield content[at + 6 : at + 16].strip(), content[start : start + length], layout
        at = start + length


def _records(data: bytes, layout: tuple[str, int, int] | None) -> pd.DataFrame:
    if layout is None:
        raise BatlightError(f"It is a BioLogic .mpr file of an unknown version. {_EXPORT}")
    (kind, numbers_at, rows_at), (rows, count) = layout, struct.unpack_from("<IB", data)
    numbers, fields = np.frombuffer(data, kind, count, numbers_at).tolist(), dict[str, str]()
    known = next((k for k, n in enumerate(numbers) if n not in (*_FLAGS, *_COLUMNS)), count)
    for number in numbers[:known]:
        name, form = _COLUMNS.get(number, ("flags", "u1"))
        if name in fields and name != "flags":
            name = f"{name} ({len(fields)})"
        fields[name] = f"<{form}"
    size, spare = divmod(len(data) - rows_at, max(rows, 1))
    known_size = np.dtype(list(fields.items())).itemsize
    if rows and (spare or size < known_size or (known == count and size != known_size)):
        raise ValueError("its rows do not fill it")
    record = np.dtype(
        {"names": list(fields), "formats": list(fields.values()), "itemsize": max(size, known_size)}
    )
    table = pd.DataFrame(np.frombuffer(data, record, rows, rows_at))
    if "flags" in table and _FLAGS[0] in numbers and not {"I/mA", "<I>/mA", *_PER_MAH} & set(table):
        table = table.assign(**{"I/mA": 0.0}) if (table["flags"] & 3 == _REST).all() else table
    table = table.drop(columns="flags", errors="ignore")
    if known < count:  # the size of an unknown column hides where the later ones begin
        needed = (["time/s"], ["Ewe/V", "<Ewe>/V"], ["I/mA", "<I>/mA", *_PER_MAH])
        if not all(set(names) & set(table) for names in needed):
            raise BatlightError(
                f"It is a BioLogic .mpr file with the unknown column {numbers[known]}. {_EXPORT}"
            )
        table.attrs["notes"] = [
            f"Left out its last {count - known} columns, from the unknown column {numbers[known]}."
        ]
    return table
