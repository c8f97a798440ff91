"""What `convert` writes, against the Battery Data Alliance's own package."""

import pandas as pd
import pytest

import batlight
from batlight.io.table import bdf_name
from tests.cycler_files import dates, plain


@pytest.mark.parametrize("name", ["a.bdf", "a.bdf.gz", "a.bdf.csv", "a.bdf.parquet"])
def test_batterydf_validates_it_and_batlight_reads_it_back(cli, truth, name):
    import bdf

    further = {"Cycle": truth.cycle_count, "Step": truth.step_index, "Date": dates(truth)}
    further |= {"Step Time (s)": truth.step_time_second, "Ambient temperature (C)": 20}
    plain(truth, **further).to_csv("in.csv", index=False)
    assert cli("convert", "in.csv", "-o", name).status == 0
    written = pd.read_parquet(name) if name.endswith("parquet") else pd.read_csv(name)
    assert "step_index" not in written
    assert written.step_id.tolist() == truth.step_index.tolist()
    assert bdf.validate(written)["ok"]
    assert not bdf.validate(written.drop(columns="voltage_volt"))["ok"]
    pd.testing.assert_frame_equal(batlight.read(name), batlight.read("in.csv"))


def test_an_earlier_file_with_step_index_reads_the_same(reading, truth):
    earlier = truth.drop(columns="soc")
    pd.testing.assert_frame_equal(reading(earlier).table, earlier, check_dtype=False)


def test_a_bdf_file_keeps_the_meaning_of_its_columns(cli, truth):
    labels = {"Test Time / s": truth.test_time_second, "Voltage / V": truth.voltage_volt}
    labels |= {"Current / A": truth.current_ampere, "Step Count / 1": truth.step_index}
    labels |= {"Temperature T1 / degC": 25, "Net Capacity / Ah": 0, "My own / V": 1}
    pd.DataFrame(labels).to_csv("in.csv", index=False)
    assert cli("convert", "in.csv", "-o", "a.bdf").status == 0
    further = ["step_count", "temperature_t1_celsius", "net_capacity_ah", "my_own_volt"]
    assert list(pd.read_csv("a.bdf"))[3:] == further
    surface = batlight.read("a.bdf").surface_temperature_celsius
    assert set(surface) == {25}


def test_each_label_of_batterydf_gets_its_name():
    from bdf.normalize import spec

    names = [name for name in spec.COLUMNS if "temperature_t" not in name]  # these have two forms
    assert [bdf_name(spec._label_for(name)) for name in names] == names
