"""The cyclers' own formats, and columns that cannot be used as they are."""

import shlex
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight import BatlightError
from tests.cycler_files import plain


def gamry(*curves, decimal="."):
    lines = ["EXPLAIN", "TAG\tPWR800_CYCLICCHARGEDISCHARGE", "TITLE\tLABEL\tMade up\tTitle"]
    for number, curve in enumerate(curves, 1):
        lines += [f"CURVE{number}\tTABLE", "\tPt\tT\tVf\tIm\tTemp", "\t#\ts\tV\tA\tdeg C"]
        for point, (time_s, volt, ampere) in enumerate(plain(curve).to_numpy()):
            row = f"\t{point}\t{time_s:g}\t{volt:.5E}\t{ampere:.5E}\t-327.6"
            lines.append(row.replace(".", decimal))
    return "\r\n".join([*lines, ""])


def biologic(columns, version):
    """`columns` gives the values by EC-Lab's number and type. Version 11 has the long header."""
    rows = np.rec.fromarrays(list(columns.values()), formats=[f"<{kind}" for _, kind in columns])
    numbers = np.array([number for number, _ in columns], "u1" if version == 0 else "<u2")
    head = struct.pack("<IH" if version == 11 else "<IB", len(rows), len(columns))
    data = (head + numbers.tobytes()).ljust({0: 100, 2: 405, 3: 406, 11: 1007}[version], b"\0")
    data += rows.tobytes()
    sizes = (2**32 - 1, len(data), 0, version) if version == 11 else (len(data), version)
    module = b"MODULE" + b"VMP data".ljust(10) + b"VMP data".ljust(25)
    module += struct.pack(f"<{len(sizes)}I", *sizes) + b"03/14/24"
    return b"BIO-LOGIC MODULAR FILE\x1a".ljust(52) + module + data


def mpr_columns(truth):
    flags = np.zeros(len(truth))
    return {(1, "u1"): flags, (4, "f8"): truth.test_time_second, (6, "f4"): truth.voltage_volt}


@pytest.mark.parametrize("decimal", ".,")
def test_gamry(reads_truth, reading, truth, decimal):
    content = gamry(truth[:100], truth[100:], decimal=decimal)
    assert "no probe was connected" in reads_truth(content)
    assert "cut-off" in reads_truth(content[:-20], truth[:-1])
    with pytest.raises(BatlightError, match=r"Gamry \.DTA file without a CURVE"):
        reading(content.replace("CURVE", "ZCURVE"))


@pytest.mark.parametrize("version", [0, 2, 3, 11])
def test_biologic_with_a_current_or_with_only_the_charge(reads_truth, reading, truth, version):
    milliampere = 1000 * truth.current_ampere
    content = biologic(mpr_columns(truth) | {(8, "f4"): milliampere}, version)
    reads_truth(content)
    dq = milliampere * truth.test_time_second.diff().fillna(0) / 3600
    assert "no current" in reads_truth(biologic(mpr_columns(truth) | {(7, "f8"): dq}, version))
    with pytest.raises(BatlightError, match=r"BioLogic \.mpr file that is cut short"):
        reading(content[:-5])


def test_an_unknown_column_of_biologic_hides_those_after_it(reads_truth, reading, truth):
    current, unknown = {(8, "f4"): 1000 * truth.current_ampere}, {(999, "f4"): truth.soc}
    assert "unknown column 999" in reads_truth(biologic(mpr_columns(truth) | current | unknown, 3))
    with pytest.raises(BatlightError, match=r"unknown column 999.*export it as text"):
        reading(biologic(mpr_columns(truth) | unknown | current, 3))


def test_a_voltage_that_ec_lab_exported_as_zero_comes_from_the_power(reads_truth, truth):
    lost = truth.voltage_volt.where(truth.current_ampere == 0, 0)
    table = {"time/s": truth.test_time_second, "<Ewe>/V": lost, "I/mA": 1e3 * truth.current_ampere}
    table["P/W"] = (truth.voltage_volt * truth.current_ampere).abs()
    assert "known fault" in reads_truth(pd.DataFrame(table).to_csv(sep="\t", index=False))


def test_arbin_rows_are_put_in_order_and_a_missing_extra_is_named(
    reading, reads_truth, truth, monkeypatch
):
    """No library writes Access files, so this stands in for the parser. A real file is below."""
    content = b"\0\1\0\0Standard Jet DB\0".ljust(4096, b"\0")
    with pytest.raises(BatlightError, match=r"Arbin \.res file is empty or damaged"):
        reading(content)
    names = {"Time (s)": "Test_Time", "Voltage (V)": "Voltage", "Current (A)": "Current"}
    rows = plain(truth, Test_ID=1, Data_Point=truth.index).rename(columns=names)

    class Database:
        def __init__(self, path):
            self.catalog = ["Channel_Normal_Table"]

        def parse_table(self, name):
            return rows.sample(frac=1, random_state=0).to_dict("list")

    monkeypatch.setattr("access_parser.AccessParser", Database)
    reads_truth(content)
    monkeypatch.setitem(sys.modules, "access_parser", None)
    with pytest.raises(BatlightError, match="pip install access-parser"):
        reading(content)


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("a", b"\0\0\0\x02\x28\x95\x27\x95", r"Landt \.ccs file.*export the records as CSV"),
        ("a.cex", b"\1\0\0\2", r"Landt \.cex"),
        ("a.034", b"\1\0\0\2", "Maccor.*MacExport"),
        ("a.db", b"SQLite format 3\0", "SQLite"),
    ],
)
def test_another_binary_format_is_refused_by_its_name(name, start, message):
    Path(name).write_bytes(start + bytes(range(256)) * 8)
    with pytest.raises(BatlightError, match=message):
        batlight.read(name)


def test_a_column_of_words_that_begins_with_numbers_stays_whole(reading, truth):
    protocol = np.where(truth.index < 300, "0", "top up")
    assert reading(plain(truth, Protocol=protocol)).table.Protocol.tolist() == protocol.tolist()


def test_a_cycle_count_that_is_not_whole_is_set_aside(cli, truth):
    table = plain(truth, cycle_count=2.5, surface_temperature_celsius=25)
    table.to_csv("cell.csv", index=False)
    result = cli("estimate", "nasa-soh", "cell.csv", "-o", "soh.csv")
    assert (result.status, len(pd.read_csv("soh.csv"))) == (0, 2)
    assert "cycle numbers are not whole" in result.err


def test_the_hard_files_give_the_figures_that_are_listed_with_them(cli, real_data):
    listed = pd.read_csv(real_data / "cyclers_hard/expected.csv").fillna({"flags": ""})
    assert len(listed) >= 14
    for case in listed.to_dict("records"):
        file, flags = real_data / "cyclers_hard" / case["file"], shlex.split(case["flags"])
        result = cli("convert", file, *flags, "-o", "out.parquet", "--force")
        assert bool(result.status) == np.isnan(case["rows"]), result.err
        if result.status == 0:
            time_s, volt, ampere = pd.read_parquet("out.parquet").iloc[:, :3].to_numpy().T
            found = len(time_s), np.ptp(time_s), volt.min(), volt.max(), ampere.min(), ampere.max()
            expected = list(case.values())[2:8]
            np.testing.assert_allclose(found, expected, rtol=1e-4, err_msg=file.name)


def test_ec_lab_may_put_the_unit_inside_the_brackets(reads_truth, truth):
    table = {"time/s": truth.test_time_second, "<Ewe/V>": truth.voltage_volt}
    table["<I/mA>"] = 1e3 * truth.current_ampere
    assert not reads_truth(pd.DataFrame(table).to_csv(sep="\t", index=False))


def test_a_rest_of_biologic_has_no_current(reading, truth):
    rest = truth[:20].assign(voltage_volt=3.7)
    columns = mpr_columns(rest) | {(1, "u1"): np.full(20, 3)}
    assert set(reading(biologic(columns, 3)).table.current_ampere) == {0}
    with pytest.raises(BatlightError, match="No column is the current"):
        reading(biologic(mpr_columns(rest), 3))
