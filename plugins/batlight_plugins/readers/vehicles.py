"""Cars, and the motor controllers of light vehicles."""

import re
from collections.abc import Mapping

import numpy as np

from batlight.io import Reader


class LeafSpy(Reader):
    """Leaf Spy's logs."""

    marks = r"(^|,)gids,.*pack volts,pack amps"
    names = {"voltage": "pack volts", "current": "pack amps", "temperature": "pack t1 c"}
    units = {"voltage": "V", "current": "A", "temperature": "degC"}
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        """A minus on a cell's voltage says that it is balanced."""
        cells = {int(k[2:]): (k, v) for k, v in columns.items() if re.fullmatch(r"CP\d+", k)}
        flags = {f"cell_{n:02}_balancing": (v < 0).astype(float) for n, (_, v) in cells.items()}
        return {label: np.abs(values) for label, values in cells.values()} | flags


class CarScanner(Reader):
    """Car Scanner's CSV with a row for each signal and time."""

    marks = r"^seconds,pid,value,units"
    long_form = {"time": "SECONDS", "signal": "PID", "value": "VALUE", "unit": "UNITS"}
    names = {
        "time": "seconds",
        "voltage": "* total voltage, * pack voltage, * hv battery voltage, * battery dc voltage",
        "current": "* total current, * pack current, * hv battery current",
    }
    units = {"time": "s"}
    charge_positive = False  # each make of car has its own sign


class Gbt32960(Reader):
    """Telematics by the Chinese standard GB/T 32960."""

    marks = r"(^|,)hv_voltage,hv_current,bcell_soc"
    names = {"voltage": "hv_voltage", "current": "hv_current"}
    units = {"voltage": "V", "current": "A"}
    placeholders = (65534, 65535)
    discharge_positive = True


class Vesc(Reader):
    """VESC motor controllers: the CSV of VESC Tool, and JSON lines."""

    marks = r"^ms_today,input_voltage|(^|,)inpvoltage,(.*,)?avginputcurrent"
    names = {"voltage": "input_voltage, inpVoltage", "current": "current_in, avgInputCurrent"}
    units = {"voltage": "V", "current": "A"}
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        if (today_ms := columns.get("ms_today")) is None:
            return {}
        day_ms = 86_400_000
        midnights = (np.diff(today_ms, prepend=np.nan) < -day_ms / 2).cumsum()
        added = {"Test time / ms": today_ms + day_ms * midnights}
        if "current_in_setup" in columns and (columns.get("num_vescs", np.ones(1)) > 1).any():
            notes.append("It has several controllers, so the current is 'current_in_setup'.")
            added["current_in"] = columns["current_in_setup"]
        return added


class WheelLog(Reader):
    """WheelLog, for electric unicycles. The phone may set its clock back during a ride."""

    marks = r"^date,time,(.*,)?speed,voltage,phase_current,current"
    units = {"voltage": "V", "current": "A"}
    discharge_positive = True
    backwards = "join"
