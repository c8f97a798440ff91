"""Workbooks, Parquet, MATLAB and archives, and the limits on them."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from batlight import BatlightError
from batlight.io.formats import limits
from tests.cycler_files import START, plain

NO_TIME = {"Time (s)": None}


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Test report", "channel", 4])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        if isinstance(rows, pd.DataFrame):
            rows = [["A title"], [], list(rows), *rows.itertuples(index=False)]
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def matlab(variables, **options):
    scipy.io.savemat(buffer := io.BytesIO(), variables, **options)
    return buffer.getvalue()


def test_data_on_later_sheets_beside_a_summary(reads_truth, truth):
    table = plain(truth)
    content = workbook(Statistics=table[::100].assign(Ah=2), One=table[:100], Two=table[100:])
    assert reads_truth(content) == ""
    reads_truth(content, truth[:100], sheet="One")
    with pytest.raises(BatlightError, match=r"no sheet 'one'. Did you mean 'One'"):
        reads_truth(content, sheet="one")


def test_sheets_that_may_be_cells_are_not_joined(reading, truth):
    with pytest.raises(BatlightError, match=r"starts again in sheet 'B', row 4.*--sheet NAME"):
        reading(workbook(A=plain(truth), B=plain(truth)))


def test_typed_times_in_workbooks_and_parquet(reads_truth, truth):
    elapsed = pd.to_timedelta(truth.test_time_second, unit="s")
    for times in (elapsed, START + elapsed, (START + elapsed).dt.time):
        table = plain(truth, **NO_TIME, Time=times)
        reads_truth(workbook(Data=table))
        reads_truth(table.to_parquet())
    reads_truth(plain(truth, **NO_TIME).set_index((START + elapsed).rename(None)).to_parquet())


def test_a_duration_of_over_a_day_that_is_shown_as_a_clock(reading):
    book = openpyxl.Workbook()
    book.active.append(["Time", "Voltage (V)", "Current (A)"])
    for row, days in enumerate([0.5, 1, 1.25, 2.5], 2):
        book.active.append([days, 3.7, 0])
        book.active.cell(row, 1).number_format = "hh:mm:ss"
    book.save("clock.xlsx")
    time_s = reading(Path("clock.xlsx").read_bytes()).table.test_time_second
    assert (time_s / 3600).tolist() == [12, 24, 30, 60]


def test_text_in_the_cells_of_a_workbook(reads_truth, truth):
    lines = plain(truth).to_csv(index=False, sep=";", decimal=",").splitlines()
    reads_truth(workbook(Data=[[line] for line in lines]))
    reads_truth(workbook(Data=[line.split(";") for line in lines]))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_matlab_table(reads_truth, truth, version):
    matio.save_to_mat("table.mat", {"log": truth[list(truth)[:3]]}, version=version)
    reads_truth(Path("table.mat").read_bytes())


def test_matlab_vectors_structs_and_matrices(reads_truth, truth):
    vectors = {name: truth[name].to_numpy() for name in list(truth)[:3]}
    reads_truth(matlab(vectors | {"mass": 45.0}))
    reads_truth(matlab({"test": {"about": "x", "data": vectors}}, do_compression=True))
    reads_truth(matlab({"log": truth[list(vectors)].to_records(index=False)}))
    reads_truth(
        matlab({"m": plain(truth).to_numpy()}), columns={"time": 1, "voltage": 2, "current": 3}
    )
    both = matlab({"a": vectors, "b": vectors})
    with pytest.raises(BatlightError, match=r"2 tables. Choose from a, b with --sheet"):
        reads_truth(both)
    reads_truth(both, sheet="b")


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda b: zipped(a=b)]
)
def test_packed_files(reads_truth, truth, pack):
    for content in (plain(truth).to_csv().encode(), workbook(Data=plain(truth))):
        reads_truth(pack(content))


def test_a_cut_short_file_of_any_kind_is_refused(reading, truth):
    table = plain(truth)
    for content in (
        gzip.compress(table.to_csv().encode()),
        workbook(Data=table),
        table.to_parquet(),
        matlab({name[:4]: table[name].to_numpy() for name in table}, do_compression=True),
    ):
        with pytest.raises(BatlightError, match=r"^file: .* again\.$"):
            reading(content[: len(content) // 2])


def test_limits(reading, truth, monkeypatch):
    monkeypatch.setattr(limits, "HARMLESS_BYTES", 2**20)
    text, zeros, nested = plain(truth).to_csv().encode(), b"0,0,0\n" * 2**19, {"v": np.zeros(3)}
    for _ in range(12):
        nested = {"inner": nested}
    far = openpyxl.Workbook()
    far.active["A1"] = far.active["ZZ1000000"] = 1
    far.save("far.xlsx")
    for content, message in (
        (gzip.compress(zeros), "limit of 200 times its size"),
        (zipped(a=zeros, b=b""), "limit of 200 times its size"),
        (matlab({"v": np.zeros(2**19)}, do_compression=True), "limit of 200 times its size"),
        (gzip.compress(gzip.compress(gzip.compress(text))), "packed more than the limit of 2"),
        (zipped(a=text, b=text), "zip of several files"),
        (matlab(nested), "deeper than the limit of 8"),
        (Path("far.xlsx").read_bytes(), "1,000,000 rows of 702 columns"),
        (b"1," * 2**20, "line is longer than the limit"),
        (b"t/s,U/V,I/A" + b",x" * 3000 + b"\n0,3,0\n", "3,003 columns, and the limit is 2,000"),
    ):
        with pytest.raises(BatlightError, match=message):
            reading(content)
