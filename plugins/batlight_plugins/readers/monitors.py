"""BMSs and battery monitors."""

from batlight.io import Reader


class Orion(Reader):
    """The Orion BMS utility's logs."""

    known_by = ("pack voltage, pack current, pack ccl", "pack voltage, pack current, pack dcl")
    units = {"voltage": "V", "current": "A"}
    discharge_positive = True


class Jbd(Reader):
    """A logger for JBD's BMSs. Each name stands twice, first for the reading under load."""

    marks = r"^loaded reading unix time,"
    names = {"date": "loaded reading unix time"}
    repeats_names = True


class Victron(Reader):
    """Victron's VRM portal. The battery monitor is read, and not a charger."""

    marks = r"(^|,)battery monitor \[\d+\]"
    header_height = 3  # the device, the quantity and the unit
    names = {
        "date": "timestamp *",
        "voltage": "battery monitor {n} voltage",
        "current": "battery monitor {n} current",
        "temperature": "battery monitor {n} battery temperature",
    }


class HomeAssistant(Reader):
    """Home Assistant's history. It has no units, and each integration has its own sign."""

    known_by = ("entity_id, state, last_changed",)
    long_form = {"time": "last_changed", "signal": "entity_id", "value": "state"}
    names = {
        "date": "last_changed",
        "voltage": "* total voltage, * pack voltage",
        "current": "* total current, * pack current",
    }
    charge_positive = False
