"""Logs of a CAN bus, and ASAM's measurement files. Each signal has its own times."""

import re
import struct
from array import array
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader, ReadOptions

_COLUMNS = {"time": "Time (s)", "signal": "signal", "value": "value", "unit": "unit"}
_CAN_FORMATS = {  # by the start of the file, the class of python-can
    rb"LOGG": "BLFReader",
    rb"date .*\n(.*\n)?base +(hex|dec)": "ASCReader",
    rb"\(\d+\.\d+\) +\w+ +[0-9A-Fa-f]+#": "CanutilsLogReader",
    rb";\$FILEVERSION": "TRCReader",
}


class _Signal(NamedTuple):
    name: str
    unit: str
    bus: str
    time_s: Any  # both are arrays of numbers
    values: Any


def _long_table(signals: list[_Signal]) -> pd.DataFrame:
    """If the voltage comes on several buses, each is a `cell`."""
    names, units, buses, times_s, values = zip(*signals, strict=True)
    counts = list(map(len, values))
    texts = {"signal": names, "unit": units} | ({"cell": buses} if len(set(buses)) > 1 else {})
    numbers = {_COLUMNS["time"]: times_s, "value": values}
    return pd.DataFrame(
        {label: np.concatenate(parts, dtype=float) for label, parts in numbers.items()}
        | {label: pd.Categorical(own).repeat(counts) for label, own in texts.items()},
        copy=False,
    )


def _can_format(head: bytes) -> str | None:
    return next((name for start, name in _CAN_FORMATS.items() if re.match(start, head)), None)


class Can(Reader):
    """Vector's .asc and .blf, candump's log and PEAK's .trc, with the user's DBC file."""

    long_form = _COLUMNS
    charge_positive = False

    def claims(self, path: Path, head: bytes) -> bool:
        return _can_format(head) is not None

    def load_with(self, path: Path, options: ReadOptions) -> pd.DataFrame:
        if not options.dbc:
            raise BatlightError("It is a log of a CAN bus. Name its DBC file with --dbc FILE.")
        try:
            import can
            import cantools
        except ImportError as error:
            raise BatlightError(
                "A CAN log needs the extra can. Run: pip install cantools python-can"
            ) from error
        try:
            messages = cantools.database.load_file(options.dbc, "dbc", strict=False).messages
        except cantools.database.Error as error:
            raise BatlightError(f"{options.dbc} is no valid DBC file: {error}") from error
        known = {(message.frame_id, message.is_extended_frame): message for message in messages}
        uses = Counter(signal.name for message in messages for signal in message.signals)
        with path.open("rb") as file:
            kind = getattr(can, str(_can_format(file.read(4096))))
        signals, undecoded = dict[tuple[int, Any, str], _Signal](), 0
        try:
            with kind(path) as frames:
                for frame in frames:
                    message = known.get((frame.arbitration_id, frame.is_extended_id))
                    if message is None or frame.is_remote_frame or frame.is_error_frame:
                        continue
                    try:
                        values = message.decode(frame.data, decode_choices=False)
                    except cantools.database.DecodeError:
                        undecoded += 1
                        continue
                    for name, value in values.items():
                        if (key := (id(message), frame.channel, name)) not in signals:
                            label = name if uses[name] == 1 else f"{message.name}.{name}"
                            unit = message.get_signal_by_name(name).unit or ""
                            bus = f"bus {frame.channel}"
                            signals[key] = _Signal(label, unit, bus, array("d"), array("d"))
                        signals[key].time_s.append(frame.timestamp)
                        signals[key].values.append(value)
        except (ValueError, struct.error, can.io.blf.BLFParseError) as error:
            raise BatlightError(f"This CAN log is damaged ({error}). Save it again.") from error
        if not signals:
            raise BatlightError(f"None of its frames is described in {options.dbc}. Name another.")
        table = _long_table(list(signals.values()))
        notes = [f"Left out {undecoded:,} frames that do not fit the DBC file."] * bool(undecoded)
        table.attrs = {"container": "CAN frames", "notes": notes}
        return table


class Mdf(Reader):
    """ASAM's MDF and MF4 files. If one holds CAN frames, it needs the user's DBC file."""

    long_form = _COLUMNS
    charge_positive = False

    def claims(self, path: Path, head: bytes) -> bool:
        return head.startswith((b"MDF     ", b"UnFinMF "))

    def load_with(self, path: Path, options: ReadOptions) -> pd.DataFrame:
        try:
            from asammdf import MDF
            from asammdf.blocks.utils import MdfException
        except ImportError as error:
            raise BatlightError(
                "An MDF file needs the extra mdf. Run: pip install asammdf"
            ) from error
        try:
            with MDF(path) as file:
                has_frames = "CAN_DataFrame" in file.channels_db
                if has_frames and not options.dbc:
                    raise BatlightError("It holds CAN frames. Name their DBC file with --dbc FILE.")
                own = file.extract_bus_logging({"CAN": [(options.dbc, 0)]}) if has_frames else file
                signals = [s.validate() for s in own.iter_channels() if s.samples.ndim == 1]
        except (MdfException, ValueError, struct.error) as error:
            raise BatlightError(f"This MDF file is damaged ({error}). Save it again.") from error
        signals = [s for s in signals if s.samples.dtype.kind in "fiu" and len(s.samples)]
        if not signals:
            raise BatlightError("It has no signal with numbers.")
        uses = Counter(signal.name for signal in signals)
        names = (
            s.name if uses[s.name] == 1 else f"group {s.group_index}.{s.name}" for s in signals
        )
        named = zip(names, signals, strict=True)
        return _long_table([_Signal(k, s.unit, "", s.timestamps, s.samples) for k, s in named])
