"""Text in the usual encodings is read. A unit that cannot be read is refused by name."""

import re

import pytest

from batlight import BatlightError
from batlight.io.formats import encodings

ENGLISH = "Time (s),Voltage (V)"
CHINESE = "总时间(s),电压(V)"


def log(header, rows=3):
    """Every column after the voltage holds 25."""
    further = ",25" * (header.rpartition("\n")[2].count(",") - 1)
    return header + "\r\n" + "".join(f"{row},3.7{further}\r\n" for row in range(rows))


@pytest.mark.parametrize("rows", [3, 3000])
@pytest.mark.parametrize(
    ("encoding", "header", "current_a"),
    [
        ("cp1252", f"{ENGLISH},Current (A),Temperature (°C)", 25),
        ("cp1252", f"{ENGLISH},Current (A),Temperature (ºC)", 25),
        ("cp1252", f"{ENGLISH},Current (µA),Temperature (C)", 25e-6),
        ("cp1252", "t/s,U/V,I/µA,T/°C,Q/µAh", 25e-6),
        ("cp1252", "Zeit [s],Spannung [V],Strom [mA],Temperatur [°C],Kapazität", 0.025),
        ("cp1252", "Temps (s),Tension (V),Courant (A),Temp (C),Énergie,Capacité", 25),
        ("cp1251", f"{ENGLISH},Current (A),Temp (°C),Ёмкость", 25),
        ("cp1251", f"{ENGLISH},Current (\u043c\u0410),Temp (°\u0421),Ёмкость", 0.025),
        ("utf-8", "Time (\u0441),Voltage (\u0412),Current (\u0410),Temp (°\u0421)", 25),
        ("gb18030", f"{CHINESE},电流(mA),温度(C),容量", 0.025),
        ("gb18030", f"{CHINESE},电流(\u03bcA),温度(℃),内阻(mΩ)", 25e-6),
        ("gb18030", f"{ENGLISH},Current(\u03bcA),Temp(C)", 25e-6),
        ("shift_jis", f"{ENGLISH},Current(A),Temp(℃)", 25),
        ("shift_jis", f"{ENGLISH},Current(\u03bcA),Temp(C),試験番号", 25e-6),
        *(
            (name, header, 25e-6)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
            for header in (f"{ENGLISH},I (uA),T (C)", f"{CHINESE},电流(µA),温度(°C),上限")
        ),
    ],
)
def test_an_ordinary_file_needs_no_stated_encoding(reading, encoding, header, current_a, rows):
    result = reading(log(header, rows).encode(encoding))
    assert len(result.table) == rows
    assert result.table.current_ampere[0] == pytest.approx(current_a)
    assert result.table.surface_temperature_celsius[0] == 25
    assert set(header.split(",")[4:]) <= set(result.table)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_first_letter_outside_ascii_may_come_late(reading, monkeypatch, encoding):
    monkeypatch.setattr(encodings, "_BLOCK_BYTES", 1000)
    rows = "".join(f"{row},3.7,0,ok\n" for row in range(3000))
    text = f"{ENGLISH},Current (A),Remark\n{rows}3000,3.7,0,Prüfung"
    assert reading(text.encode(encoding)).table.Remark.iloc[-1] == "Prüfung"


def test_a_sign_that_several_code_pages_share_is_taken_as_cp1252(reading):
    assert "cp1252" in reading(log(f"{ENGLISH},Current (µA)").encode("cp1252")).container


def test_a_file_may_be_cut_inside_a_character(reading):
    content = f"{CHINESE},状态,电流(A)\n0,3.7,搁置,0\n1,3.7,搁置,0\n2,3.7,搁".encode()
    assert reading(content[:-1]).notes == ["Left out line 4, which is cut off."]


def test_zeros_after_a_crash_are_not_taken_for_utf_16(reading):
    content = log(f"{ENGLISH},Current (µA)").encode("cp1252") + bytes(4001)
    assert reading(content).table.current_ampere.tolist() == [25e-6] * 3


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("Current (?A)", "?A"),
        ("Current (±A)", "±A"),
        ("Current (ÂµA)", "ÂµA"),
        ("Current (ï¿½A)", "ï¿½A"),
        ("I/\ufffdA", "\ufffdA"),
        ("Current_?A", "?A"),
        ("DUT current [?A]", "?A"),
    ],
)
def test_an_unreadable_unit_of_current_is_refused_until_it_is_stated(reading, label, unit):
    message = re.escape(f"The unit {unit!r} of {label!r} cannot be read.")
    with pytest.raises(BatlightError, match=f"{message}.*--unit current=.*--encoding"):
        reading(log(f"{ENGLISH},{label}"))
    assert (
        reading(log(f"{ENGLISH},{label}"), units={"current": "mA"}).table.current_ampere[0] == 0.025
    )


@pytest.mark.parametrize("stated", [None, "cp1251", "cp1252"])
def test_a_cyrillic_milli_is_not_read_as_micro(reading, stated):
    with pytest.raises(BatlightError, match=r"The unit '.A' of 'Current \(.A\)' cannot be read"):
        reading(log(f"{ENGLISH},Current (\u043cA)").encode("cp1251"), encoding=stated)


def test_another_column_does_not_replace_one_with_an_unreadable_unit(reading):
    with pytest.raises(BatlightError, match=r"'Current \(\?A\)' cannot be read"):
        reading(log(f"{ENGLISH},Current (?A),Fan (A)"))


@pytest.mark.parametrize(
    "label", ["Temp (? C)", "Temperature/\ufffdC", "T [Â°F]", "Temp (¡æ)", "T/„1¤7C"]
)
def test_a_temperature_with_an_unreadable_unit_is_not_dropped(reading, label):
    text = log(f"{ENGLISH},Current (A),{label}")
    with pytest.raises(BatlightError, match=f"{re.escape(label)}' cannot.*--unit temperature="):
        reading(text)
    assert reading(text, units={"temperature": "degC"}).table.surface_temperature_celsius[0] == 25
    assert label in reading(text, columns={"temperature": "none"}).table


def test_an_unreadable_unit_in_a_row_of_units(reading):
    with pytest.raises(BatlightError, match=r"The unit '\?F' of 'Temp' cannot be read"):
        reading(log("Time,Voltage,Current,Temp\ns,V,A,[?F]"))


@pytest.mark.parametrize("label", ["Temperatur (außen)", "Temp Süd", "温度(正极)"])
def test_a_word_after_a_name_is_not_taken_for_a_unit(reading, label):
    assert label in reading(log(f"{CHINESE},电流(A),{label}")).table


@pytest.mark.parametrize(
    "header",
    ["time/s,Ewe/V,I/mA,Temperature/\ufffdC", "~Resultfile from Basytec\nt[s],U[V],I[A],T1[?C]"],
)
def test_a_format_that_defines_the_unit_needs_no_degree_sign(reading, header):
    assert reading(log(header)).table.surface_temperature_celsius[0] == 25


@pytest.mark.parametrize("wrong", ["ascii", "utf-8", "utf-16"])
def test_a_stated_encoding_is_strict(reading, wrong):
    content = f"{ENGLISH},Current (A),Заметка\n0,3.7,0,да\n".encode("cp1251")
    assert reading(content, encoding="cp1251").table["Заметка"][0] == "да"
    with pytest.raises(BatlightError, match=f"It is not {wrong} text.*--encoding"):
        reading(content, encoding=wrong)


def test_a_binary_file_without_high_bytes_is_refused(reading):
    with pytest.raises(BatlightError, match="binary file that no reader knows"):
        reading(bytes(range(128)) * 9)
