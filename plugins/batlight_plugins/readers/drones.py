"""Flight controllers and radio controls."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader


class Px4(Reader):
    """PX4's `battery_status`, as ulog2csv writes it."""

    marks: ClassVar[str | None] = r"^timestamp,(.*,)?voltage_v,(.*,)?discharged_mah(,|$)"
    names = {"time": "timestamp", "voltage": "voltage_v", "current": "current_a", "cycle": "none"}
    units = {"time": "us"}
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        ampere = columns.get("current_a", np.empty(0))
        if not (unknown := ampere == -1).any():
            return {}
        notes.append(f"Emptied {unknown.sum():,} currents of -1, which PX4 writes for unknown.")
        return {"current_a": np.where(unknown, np.nan, ampere)}


class Px4Binary(Px4):
    """PX4's .ulg files. With several batteries, each is a `cell`."""

    marks = None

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

    marks: ClassVar[str | None] = r"(^|,)timeus,(.*,)?volt,(.*,)?curr(,|$)"
    names = {"time": "timeus", "voltage": "volt", "current": "curr", "cell": "instance, inst"}
    units = {"time": "us", "voltage": "V", "current": "A", "temperature": "degC"}
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        if "Temp" not in columns or columns["Temp"].any():
            return {}
        notes.append("Emptied 'Temp'. It is always 0, so the battery has no sensor.")
        return {"Temp": np.full(len(columns["Temp"]), np.nan)}


class ArduPilotBinary(ArduPilot):
    """ArduPilot's .bin files."""

    marks = None

    def claims(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"\xa3\x95\x80")

    def load(self, path: Path) -> pd.DataFrame:
        try:
            from pymavlink.DFReader import DFReader_binary
        except ImportError as error:
            raise BatlightError(
                "An ArduPilot log needs the extra ardupilot. Run: pip install pymavlink"
            ) from error
        with DFReader_binary(str(path)) as log:
            rows = [row.to_dict() for row in iter(lambda: log.recv_match(type="BAT"), None)]
        if not rows:
            raise BatlightError("This ArduPilot log has no `BAT` message.")
        return pd.DataFrame(rows).drop(columns="mavpackettype")


class Ethos(Reader):
    """Telemetry from FrSky's Ethos, EdgeTX and OpenTX, with a sensor on the flight pack."""

    marks = r"^date,time,(.*,)?vfas ?\(v\)"
    names = {"voltage": "vfas", "current": "current, curr", "temperature": "none"}
    discharge_positive = True
