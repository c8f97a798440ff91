"""Cars, and the motor controllers of light vehicles."""

import re
from collections.abc import Mapping

import numpy as np

from batlight.io import Reader


class LeafSpy(Reader):
    """Leaf Spy's logs."""

    known_by = ("gids, pack volts, pack amps",)
    names = {"voltage": "pack volts", "current": "pack amps", "temperature": "pack t1 c"}
    units = {"voltage": "V", "current": "A", "temperature": "degC"}
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        """A minus on a cell's voltage says that it is balanced."""
        cells = {int(k[2:]): (k, v) for k, v in columns.items() if re.fullmatch(r"(?i)CP\d+", k)}
        flags = {f"cell_{n:02}_balancing": (v < 0).astype(float) for n, (_, v) in cells.items()}
        return {label: np.abs(values) for label, values in cells.values()} | flags


class CarScanner(Reader):
    """Car Scanner's CSV with a row for each signal and time."""

    known_by = ("seconds, pid, value, units",)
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

    known_by = ("hv_voltage, hv_current, bcell_soc",)
    names = {"voltage": "hv_voltage", "current": "hv_current"}
    units = {"voltage": "V", "current": "A"}
    # The two highest codes of a field mean "abnormal" and "invalid". An export has them as they
    # are, or with the field's scale and offset.
    placeholders = {
        "*": (65534, 65535),
        "hv_voltage": (6553.4, 6553.5),
        "hv_current": (5553.4, 5553.5),
        "vhc_speed": (6553.4, 6553.5),
        "bcell_*voltage": (65.534, 65.535),
        "bcell_*temp": (254, 255, 214, 215),
        "bcell_soc": (254, 255),
        "charging_signal": (254, 255),
    }
    discharge_positive = True


class Vesc(Reader):
    """VESC motor controllers: the CSV of VESC Tool, and JSON lines."""

    known_by = ("ms_today, input_voltage", "inpVoltage, avgInputCurrent")
    names = {
        "time": "ms_today",
        "voltage": "input_voltage, inpVoltage",
        "current": "current_in, avgInputCurrent",
    }
    units = {"ms_today": "ms", "voltage": "V", "current": "A"}
    time_of_day = "ms_today"
    discharge_positive = True

    def amend(self, columns: Mapping[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
        if "current_in_setup" not in columns or not np.any(columns.get("num_vescs", 1) > 1):
            return {}
        notes.append("It has several controllers, so the current is 'current_in_setup'.")
        return {"current_in": columns["current_in_setup"]}


class WheelLog(Reader):
    """WheelLog, for electric unicycles. The phone may set its clock back during a ride."""

    known_by = ("date, time, speed, voltage, phase_current, current, battery_level",)
    units = {"voltage": "V", "current": "A"}
    discharge_positive = True
    backwards = "join"
