"""The layouts and spellings of text files."""

import csv

import numpy as np
import pytest

from batlight import BatlightError
from batlight.io.formats import delimited
from batlight.io.parsing.numbers import parse_number
from tests.cycler_files import plain, states

PREAMBLES = [
    "",
    "Report, by Renée\n\n",
    "Limits\nVoltage,Current,Time\n4.2,3,100\n\n\0\n",
    '# 5" cell\n# rate;1,5\n',
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_layouts_gives_the_same_cell(reads_truth, truth, monkeypatch, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    time_unit, per_s = pick(("s", 1), ("Sec", 1), ("min", 1 / 60), ("h", 1 / 3600), ("ms", 1e3))
    volt_unit, per_v = pick(("V", 1), ("mV", 1e3), ("Volts", 1))
    ampere_unit, per_a = pick(("A", 1), ("mA", 1e3), ("µA", 1e6), ("Amps", 1))
    style = pick("{} ({})", "{}[{}]", "{}/{}", "{}_{}", "{} in {}", "{} / {}")
    table = truth[[]].assign(
        **{
            style.format(pick("Time", "test_time", "ELAPSED"), time_unit): per_s
            * truth.test_time_second,
            style.format(pick("Voltage", "U", "Cell voltage"), volt_unit): per_v
            * truth.voltage_volt,
            style.format(pick("Current", "I"), ampere_unit): per_a * truth.current_ampere,
            "Remark": pick("ok", "a, b; c", 'say "x"', "two\nlines", ""),
            "Power": 1.25,
        }
    )
    separator = pick(",", ";", "\t", "|")
    text = table[rng.permutation(table.columns)].to_csv(
        index=False,
        sep=separator,
        decimal=pick(".", ","),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        lineterminator=pick("\n", f"{separator}\n", "\n\n"),
    )
    text = (pick(*PREAMBLES) + text).replace("\n", pick("\n", "\r\n", "\r"))
    monkeypatch.setattr(delimited, "_PIECE_CHARACTERS", pick(3000, 2**22))
    reads_truth(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")))


def test_a_row_of_units(reads_truth, truth):
    table = plain(truth, **{"Current (A)": 1000 * truth.current_ampere})
    rows = table.to_csv(index=False, header=False)
    assert reads_truth(f"Time,Voltage,Current\n[s],[V],[mA]\n{rows}") == ""
    with pytest.raises(BatlightError, match="'C-rate', which is not a known unit of current"):
        reads_truth(f"Time,Voltage,Current\ns,V,C-rate\n{rows}")


@pytest.mark.parametrize("tail", ["", ";;"])
def test_rows_that_a_spreadsheet_quoted_whole(reads_truth, truth, tail):
    lines = plain(truth, State=states(truth) + ", ok").to_csv(index=False).splitlines()
    reads_truth("".join('"' + line.replace('"', '""') + f'"{tail}\n' for line in lines))


def test_columns_between_spaces(reads_truth, truth):
    reads_truth(plain(truth).to_csv(index=False, sep=" ").replace('"', ""))
    reads_truth(
        plain(truth)
        .rename(columns={"Time (s)": "Test Time (s)"})
        .to_string(index=False, col_space=16)
    )


def test_a_file_without_a_header_needs_its_columns_stated(reads_truth, truth):
    text = plain(truth).to_csv(index=False, header=False)
    with pytest.raises(BatlightError, match=r"among '1', '2', '3'. Name it with --column voltage="):
        reads_truth(text)
    reads_truth(text, columns={"time": 1, "voltage": 2, "current": 3})


def test_unknown_and_doubtful_names(reads_truth, truth):
    foreign = plain(truth).set_axis(["Aika", "Jännite", "Virta"], axis=1)
    with pytest.raises(BatlightError, match="'Aika', 'Jännite', 'Virta'"):
        reads_truth(foreign)
    reads_truth(foreign, columns={"time": "aika", "voltage_volt": "Jännite", "current": "Virta"})
    with pytest.raises(BatlightError, match="Did you mean 'Virta'"):
        reads_truth(foreign, columns={"current": "Vitra"})
    near = plain(truth).rename(columns={"Voltage (V)": "DUT voltage"})
    assert "Took 'DUT voltage' for the voltage" in reads_truth(near.assign(**{"Max voltage": 5}))
    with pytest.raises(BatlightError, match="Several columns could be the voltage"):
        reads_truth(near.assign(**{"Sense (mV)": 5}))
    twins = plain(truth, other=1).rename(columns={"other": "Current (A)"})
    with pytest.raises(BatlightError, match="Columns 3 and 4 are all named"):
        reads_truth(twins)
    reads_truth(twins, columns={"current": 3})


def test_a_current_per_mass_is_not_taken_for_amperes(reading):
    with pytest.raises(BatlightError, match="'/g', which is not a known unit of current"):
        reading("t/s,U/V,Current_mA/g\n0,3.7,1\n")


def test_a_column_named_cell_may_hold_its_voltage(reading):
    assert "cell" not in reading("t/s,Cell,U/V,I/A\n0,3.71,48,0\n1,3.72,48,0\n").columns


def test_a_smaller_table_above_the_data_is_named(reads_truth, truth):
    steps = "Step,Time (s),Voltage (V),Current (A)\n1,60,4.2,1\n2,60,3,-2\n\n"
    assert "smaller table of 2 rows" in reads_truth(steps + plain(truth).to_csv(index=False))


def test_other_columns_keep_their_names_and_values(reading):
    text = "t/s,U/V,I/A,T/K,Druck / bar,cell,Remark\n"
    text += "0,3.7,0,298.15,1.5,007,\n1,3.7,0,299.15,,007,=1+1\n"
    table = reading(text).table
    assert table.surface_temperature_celsius.tolist() == pytest.approx([25, 26])
    assert table["Druck / bar"].tolist() == pytest.approx([1.5, np.nan], nan_ok=True)
    assert (table.cell[0], table.Remark[1]) == ("007", "=1+1")


@pytest.mark.parametrize("cut", [4, 9, 14])
def test_a_cut_off_last_line_is_left_out(reads_truth, truth, cut):
    text = plain(truth).to_csv(index=False, float_format="%.4f")
    assert f"line {len(truth) + 1}, which is cut off" in reads_truth(text[:-cut], truth[:-1])
    assert reads_truth(text[:-1]) == ""


def test_repeated_headers_remarks_and_totals_are_left_out_and_counted(reads_truth, truth):
    header, *lines = plain(truth, Remark="ok").to_csv(index=False).splitlines()
    text = "\n".join([header, *lines[:9], header, "paused", *lines[9:], "99999,9,9,Total", ""])
    assert "Left out 3 rows that are not measurements or have no time, the first in line 11" in (
        reads_truth(text)
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "Time (s),Voltage (V),Current (mA)",
            r"Another header starts in line 4, with 'Current \(mA\)'",
        ),
        ("150,3,7,0", "Line 4 has 4 fields, but the header has 3"),
        ('150,"3.7,0', "quotation mark in line 4 is never closed"),
    ],
)
def test_a_line_that_would_shift_or_swallow_data_is_refused(reading, truth, line, message):
    lines = plain(truth).to_csv(index=False).splitlines()
    with pytest.raises(BatlightError, match=message):
        reading("\n".join([*lines[:3], line, *lines[3:]]))


def test_units_beside_the_numbers(reading):
    table = reading("time,voltage,current\n0 min,3700 mV,-500 mA\n1 min,3.6 V,-1 A\n").table
    np.testing.assert_allclose(table, [[0, 3.7, -0.5], [60, 3.6, -1]])


def test_a_comma_that_could_be_either_is_refused(reading):
    text = 'Time (s),Voltage (V),Current (mA)\n0,4,"-1,500"\n9,4,"-1,500"\n'
    with pytest.raises(BatlightError, match="--decimal comma or --decimal point"):
        reading(text)
    assert reading(text, decimal="point").table.current_ampere[0] == -1.5
    assert reading(text, decimal="comma").table.current_ampere[0] == -0.0015


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("1,234.5", ",", 1234.5), ("1.234,5", ".", 1234.5), ("1\u00a0234,5", ".", 1234.5),
        ("1,234", ".", 1234), ("1,234", ",", 1.234), ("0,234", ".", 0.234),
        ("1.234.567", ".", 1234567),
        ("\u22121.5", ".", -1.5), ("(1.5)", ".", -1.5), ("1.5-", ".", -1.5), ('="2"', ".", 2),
        ("3,5E-001", ",", 0.35), ("1.2.3", ".", None), ("1_000", ".", None), ("about 3", ".", None),
    ],
)  # fmt: skip
def test_numbers(text, decimal, number):
    assert parse_number(text, decimal) == number


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "It is empty"),
        (b"Time,Voltage,Current\n", "no rows of data"),
        (b"Dear reader,\nthis is a letter.\n", "no table in its first"),
        (bytes(range(256)) * 9, "binary file that no reader knows"),
        (b"Time (s),Voltage (V),Current (A)\n0,,1\n1,,1\n", r"'Voltage \(V\)' has no values"),
        (b"Time,Voltage,Current\n0,3,7,0,5\n1,3,6,0,5\n", "names 3 columns, but the rows have 5"),
    ],
)
def test_what_is_no_cell_table_is_refused_by_name(reading, content, message):
    with pytest.raises(BatlightError, match=f"^file: .*{message}"):
        reading(content)
