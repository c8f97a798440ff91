import sys
from pathlib import Path

import pandas as pd
import pytest

import batlight
from batlight.io import read_file
from tests.cycler_files import cycling, exports, plain

EXPORTS = exports(cycling())


@pytest.mark.parametrize("name", EXPORTS)
def test_each_makers_export_gives_the_same_cell(reading, reads_truth, truth, name):
    reads_truth(EXPORTS[name])
    result = reading(EXPORTS[name])
    assert result.reader == name.partition(",")[0]
    if result.reader != "digatron":
        assert result.table.cycle_count.tolist() == truth.cycle_count.tolist()


def test_every_real_export_reads_as_expected(real_data):
    expected = pd.read_csv(real_data / "cyclers/expected.csv")
    assert len(expected) >= 14
    for file in expected.itertuples():
        result = read_file(real_data / "cyclers" / file.file)
        table, time_s = result.table, result.table.test_time_second
        assert result.reader.startswith(file.format.split()[0].lower()), file.file
        assert len(table) == file.rows, file.file
        assert time_s.is_monotonic_increasing, file.file
        assert time_s.iloc[-1] - time_s.iloc[0] == pytest.approx(file.duration_s, rel=1e-6)
        extremes = [
            *table.voltage_volt.agg(["min", "max"]),
            *table.current_ampere.agg(["min", "max"]),
        ]
        wanted = [file.voltage_min, file.voltage_max, file.current_min, file.current_max]
        assert extremes == pytest.approx(wanted, rel=2e-5), file.file


def test_real_files_of_other_labs(real_data):
    thick = read_file(real_data / "polisoc/NMC/Meas_NMC1_DST1.mat")
    assert "positive was discharge" in " ".join(thick.notes)
    assert thick.table.current_ampere.mean() < 0 < thick.table.TrueCurrent.mean()
    strained = read_file(real_data / "samsung_30q_strain/cell1.bdf.parquet").table
    assert strained.voltage_volt.isna().sum() == 1
    assert strained.voltage_volt.min() > 2
    assert "Strain / 1" in strained
    pack = read_file(real_data / "pylontech/2021-06-11.csv.gz")  # the one with NUL bytes
    assert (pack.reader, len(pack.table)) == ("pylontech", 1133)
    assert pack.table.voltage_volt.between(47, 53).all()


def test_newares_binary_says_what_it_needs(reading, monkeypatch):
    with pytest.raises(batlight.BatlightError, match="fastnda cannot read it"):
        reading(b"NEWARE2024" + bytes(2000))
    monkeypatch.setitem(sys.modules, "fastnda", None)
    with pytest.raises(batlight.BatlightError, match="pip install fastnda"):
        reading(b"NEWARE2024" + bytes(2000))


PLUGIN = """
import pandas as pd
from batlight.io import Reader

class Dialect(Reader):
    marks = "^acme cycler"
    names = {"voltage": "pot", "current": "flow"}
    units = {"current": "mA"}

class Binary(Reader):
    def claims(self, path, head):
        return head.startswith(b"ACME")

    def load(self, path):
        return pd.DataFrame({"t/min": [0, 1], "U/mV": list(path.read_bytes()[4:]), "I/A": 0.0})
"""


def test_a_third_party_adds_a_dialect_and_a_binary_format(install, reading):
    install("maker", "[batlight.readers]\nacme = maker:Dialect\nacme_bin = maker:Binary", PLUGIN)
    text = reading("Acme cycler\nzeit/s;pot;flow\n0;3,7;-500\n9;3,6;-500\n")
    assert (text.reader, text.table.values.tolist()) == ("acme", [[0, 3.7, -0.5], [9, 3.6, -0.5]])
    assert reading(b"ACME\xc8\x64").table.values.tolist() == [[0, 0.2, 0], [60, 0.1, 0]]


def test_a_broken_reader_breaks_no_other(install, reads_truth, truth):
    install("rusty", "[batlight.readers]\nrusty = rusty:Reader", "raise ImportError('gone')")
    assert "'rusty' in batlight.readers does not load" in reads_truth(plain(truth))


def test_read_warns_of_what_it_did_and_takes_options(truth):
    Path("a.csv").write_text(plain(truth, **{"Current (A)": -truth.current_ampere}).to_csv())
    with pytest.warns(UserWarning, match=r"a\.csv: Reversed the current's sign"):
        turned = batlight.read("a.csv")
    pd.testing.assert_frame_equal(turned, batlight.read("a.csv", sign="discharge-positive"))
