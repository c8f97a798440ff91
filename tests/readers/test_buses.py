"""CAN, MF4 and ArduPilot logs, as their own libraries write them."""

import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from batlight import BatlightError
from batlight.io import CURRENT, TIME, VOLTAGE, ReadOptions, by_cell, read_file

DBC = """VERSION ""
BU_: BMS
BO_ 256 Volts: 2 BMS
 SG_ PackVoltage : 0|16@1+ (0.1,0) [0|1000] "V" BMS
BO_ 257 Amps: 2 BMS
 SG_ PackCurrent : 0|16@1- (0.1,0) [-1000|1000] "A" BMS
"""
SECONDS = np.arange(60.0)
AMPERE = np.tile([10.0, 50.0], 30)  # positive discharges
VOLT = 400 - AMPERE / 10


def write_can(name, channels=(0,)):
    import can

    Path("bms.dbc").write_text(DBC)
    with can.Logger(name) as log:
        for second, volt, ampere in zip(SECONDS, VOLT, AMPERE, strict=True):
            frames = (0, 256, volt), (0.01, 257, ampere), (0.2, 999, 7), (0.4, 257, 0)
            for late_s, number, value in frames:
                for channel in channels:
                    fields = {"arbitration_id": number, "is_extended_id": False, "channel": channel}
                    data = struct.pack("<h", round(10 * value))
                    log(can.Message(timestamp=1.7e9 + second + late_s, data=data, **fields))


def check(table):
    expected = np.c_[SECONDS, VOLT, -AMPERE]
    np.testing.assert_allclose(
        table[[TIME, VOLTAGE, CURRENT]] - [table[TIME][0], 0, 0], expected, atol=1e-3
    )


@pytest.mark.parametrize("name", ["a.asc", "a.blf", "a.log", "a.trc", "a.mf4"])
def test_a_can_log_is_decoded_with_its_dbc(name):
    write_can(name)
    check(read_file(name, ReadOptions(dbc="bms.dbc")).table)
    with pytest.raises(BatlightError, match="--dbc FILE"):
        read_file(name)


def test_each_bus_with_a_voltage_is_a_cell():
    write_can("a.log", channels=(0, 1))
    batteries = by_cell(read_file("a.log", ReadOptions(dbc="bms.dbc")).table)
    assert list(batteries) == ["bus can0", "bus can1"]
    for table in batteries.values():
        check(table)


def test_a_wrong_dbc_and_a_missing_extra_are_named(monkeypatch):
    write_can("a.log")
    Path("other.dbc").write_text(DBC.replace("BO_ 25", "BO_ 35"))
    Path("broken.dbc").write_text("no DBC")
    messages = {"other": "None of its", "broken": "no valid DBC"}
    for name, message in (messages | {"absent": "does not exist"}).items():
        with pytest.raises(BatlightError, match=message):
            read_file("a.log", ReadOptions(dbc=f"{name}.dbc"))
    monkeypatch.setitem(sys.modules, "cantools", None)
    with pytest.raises(BatlightError, match="extra can"):
        read_file("a.log", ReadOptions(dbc="bms.dbc"))


def test_the_signals_of_an_mf4_file_have_their_own_times():
    from asammdf import MDF, Signal

    with MDF() as file:
        file.append(Signal(VOLT, SECONDS, name="HV_Voltage", unit="V"))
        file.append(
            Signal(1e3 * AMPERE.repeat(4), np.arange(240) / 4, name="HV_Current", unit="mA")
        )
        file.save("a.mf4")
    check(read_file("a.mf4").table)


def described(*fields):
    return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *fields)


FORMATS = described(128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns")


def test_ardupilot_logs_its_battery_among_other_messages():
    content = FORMATS
    content += described(10, 20, b"BAT", b"QBff", b"TimeUS,Inst,Volt,Curr")
    content += described(11, 15, b"BARO", b"Qf", b"TimeUS,Alt")
    for second, volt, ampere in zip(SECONDS, VOLT, AMPERE, strict=True):
        content += b"\xa3\x95\x0a" + struct.pack("<QBff", int(1e6 * second) + 5, 0, volt, ampere)
        content += b"\xa3\x95\x0b" + struct.pack("<Qf", int(1e6 * second) + 9, 100)
    Path("1.bin").write_bytes(content)
    check(read_file("1.bin").table)


def test_ardupilot_adds_a_millivolt_to_each_cell_and_has_a_second_message_for_more():
    twelve = b",".join(b"V%d" % n for n in range(1, 13))
    content = FORMATS + described(10, 20, b"BAT", b"QBff", b"TimeUS,Inst,Volt,Curr")
    content += described(11, 40, b"BCL", b"QBf" + b"H" * 12, b"TimeUS,Instance,Volt," + twelve)
    content += described(12, 16, b"BCL2", b"QBHH", b"TimeUS,Instance,V13,V14")
    for time_us in range(10**6, 10**7, 10**6):
        for number, cells in enumerate([[*range(3901, 3914), 0], [4001] * 13 + [0]]):
            content += b"\xa3\x95\x0a" + struct.pack("<QBff", time_us, number, 51, 2)
            content += b"\xa3\x95\x0b" + struct.pack("<QBf12H", time_us, number, 51, *cells[:12])
            content += b"\xa3\x95\x0c" + struct.pack("<QB2H", time_us, number, *cells[12:])
    Path("1.bin").write_bytes(content)
    volts = read_file("1.bin").table.groupby("cell").last().filter(like="cell_")
    np.testing.assert_allclose(volts, [np.arange(3900, 3913) / 1000, [4.0] * 13])
