"""The roles that a column can have, and their common names in files."""

from batlight.io import table

# The column of the cell table that each role becomes. The state keeps the file's own name.
NAME_BY_ROLE = {
    "time": table.TIME,
    "voltage": table.VOLTAGE,
    "current": table.CURRENT,
    "date": table.UNIX_TIME,
    "cycle": table.CYCLE,
    "step": "step_index",
    "step_time": "step_time_second",
    "temperature": table.SURFACE_TEMPERATURE,
    "ambient_temperature": table.AMBIENT_TEMPERATURE,
    "cell": table.CELL,
}
ROLE_BY_NAME = {name: role for role, name in NAME_BY_ROLE.items()}
ROLES = (*NAME_BY_ROLE, "state")
CLOCKS = ("time", "step_time", "date")

QUANTITIES = {
    "time": "time",
    "step_time": "time",
    "voltage": "voltage",
    "current": "current",
    "temperature": "temperature",
    "ambient_temperature": "temperature",
}

# Best first. Case, spaces, punctuation and a unit after the name do not count.
COMMON_NAMES = {
    "time": (
        "test time, total time, run time, elapsed time, time elapsed, elapsed, time, zeit, temps, "
        "time of day, uhrzeit, heure, hora, tijd, t"
    ),
    "step_time": "step time, t step, relative time",
    "date": (
        "unix time, epoch time, epoch seconds, date time, date and time, absolute time, "
        "real time, time stamp, epoch, date, datum"
    ),
    "voltage": (
        "voltage, cell voltage, battery voltage, terminal voltage, pack voltage, voltage measured, "
        "measured voltage, potential, spannung, tension, v cell, u cell, v bat, v batt, v tot, "
        "v pack, u, v"
    ),
    "current": (
        "current, cell current, battery current, pack current, current measured, measured current, "
        "strom, courant, i cell, i bat, i batt, i inst, i pack, i"
    ),
    "temperature": (
        "surface temperature, cell temperature, temperature cell, battery temperature, cell temp, "
        "battery temp, temperature measured, temperature, temperatur, temp, temperature t1, "
        "temperature 1, temp 1, aux temperature 1, aux temperature, t1, t"
    ),
    "ambient_temperature": (
        "ambient temperature, ambient temp, chamber temperature, temperature chamber, "
        "chamber temp, environment temperature, t amb, t env"
    ),
    "cycle": "cycle count, cycle index, cycle number, cycle no, cycle id, cycle, cyc, zyklus",
    "step": "step index, step number, step no, step id, step count, step",
    "state": "state, status, step type, step name, step mode, mode, direction",
    "cell": "cell, cell id, cell name, battery id",
}
