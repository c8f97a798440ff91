"""Flight controllers and radio controls."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader

_INSTANCE = {"Inst": "Instance"}  # the name differs between messages and versions


class Px4(Reader):
    """PX4's `battery_status`, as ulog2csv writes it."""

    known_by: ClassVar[tuple[str, ...]] = ("timestamp, voltage_v, discharged_mah",)
    names = {"time": "timestamp", "voltage": "voltage_v", "current": "current_a", "cycle": "none"}
    units = {"time": "us"}
    discharge_positive = True
    placeholders = {"current_a": (-1,)}


class Px4Binary(Px4):
    """PX4's .ulg files. With several batteries, each is a `cell`."""

    known_by = ()

    def claims(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"ULog\x01\x12\x35")

    def load(self, path: Path) -> pd.DataFrame:
        try:
            from pyulog import ULog
        except ImportError as error:
            raise BatlightError(
                "It is a ULog file, which needs the extra px4. Run: pip install pyulog"
            ) from error
        try:
            topics = ULog(str(path), ["battery_status"]).data_list
        except (TypeError, ValueError, KeyError, struct.error) as error:
            raise BatlightError(f"It is a damaged ULog file ({error}). Copy it again.") from error
        used = {str(t.multi_id): pd.DataFrame(t.data) for t in topics if t.data["voltage_v"].any()}
        if not used:
            raise BatlightError("This ULog file has no voltage in `battery_status`.")
        table = pd.concat(used, names=["cell"]).reset_index(level="cell").reset_index(drop=True)
        return table if len(used) > 1 else table.drop(columns="cell")


class ArduPilot(Reader):
    """ArduPilot's `BAT` messages as CSV. With several batteries, each is a `cell`."""

    known_by: ClassVar[tuple[str, ...]] = ("timeus, volt, curr",)
    names = {"time": "timeus", "voltage": "volt", "current": "curr", "cell": "instance, inst"}
    units = {"time": "us", "voltage": "V", "current": "A", "temperature": "degC"}
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        if "Temp" not in columns or columns["Temp"].any():
            return {}
        notes.append("Emptied 'Temp'. It is always 0, so the battery has no sensor.")
        return {"Temp": np.full(len(columns["Temp"]), np.nan)}


class ArduPilotBinary(ArduPilot):
    """ArduPilot's .bin files: `BAT`, and the voltages of the cells from `BCL` and `BCL2`."""

    known_by = ()

    def claims(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"\xa3\x95\x80")

    def load(self, path: Path) -> pd.DataFrame:
        try:
            from pymavlink.DFReader import DFReader_binary
        except ImportError as error:
            raise BatlightError(
                "An ArduPilot log needs the extra ardupilot. Run: pip install pymavlink"
            ) from error
        rows: dict[str, list[dict[str, float]]] = {"BAT": [], "BCL": [], "BCL2": []}
        with DFReader_binary(str(path)) as log:
            while message := log.recv_match(type=list(rows)):
                rows[message.get_type()].append(message.to_dict())
        if not rows["BAT"]:
            raise BatlightError("This ArduPilot log has no `BAT` message. Log a battery monitor.")
        table, *cells = (pd.DataFrame(own).rename(columns=_INSTANCE) for own in rows.values())
        keys = [key for key in ("TimeUS", "Instance") if key in table]
        # In old logs, BCL2 is a second battery and starts with V1.
        for own, first in zip(cells, ("V1", "V13"), strict=True):
            if {*keys, first} <= set(own):
                written = own.drop_duplicates(keys).set_index(keys).filter(regex=r"^V\d+$")
                millivolt = written.where(written > 0) - 1  # it adds 1 mV, so that 0 means no cell
                table = table.join(millivolt.dropna(axis=1, how="all"), on=keys)
        return table.drop(columns="mavpackettype")


class Ethos(Reader):
    """Telemetry from FrSky's Ethos, EdgeTX and OpenTX, with a sensor on the flight pack."""

    known_by = ("date, time, vfas",)
    names = {"voltage": "vfas", "current": "current, curr", "temperature": "none"}
    discharge_positive = True
