import numpy as np
import pandas as pd
import pytest

from batlight import BatlightError
from tests.cycler_files import cycling, plain, states


def test_a_voltage_that_no_battery_has_is_millivolts(reads_truth, truth):
    assert "as mV" in reads_truth(plain(truth, **{"Voltage (V)": 1000 * truth.voltage_volt}))


def test_a_voltage_that_could_be_either_is_refused(reads_truth, truth):
    pack = truth.assign(voltage_volt=100 * truth.voltage_volt)
    assert reads_truth(plain(pack), pack) == ""
    for label, expected in (("Voltage", pack), ("Voltage (mV)", truth)):
        table = plain(expected).rename(columns={"Voltage (V)": label})
        with pytest.raises(BatlightError, match="--unit voltage=V or --unit voltage=mV"):
            reads_truth(table)
        reads_truth(table, expected, units={"voltage": "V"})


def test_a_current_without_a_unit(reads_truth, truth):
    table = plain(truth).rename(columns={"Current (A)": "I"})
    assert "It is read as A" in reads_truth(table)
    table["I"] *= 1000
    with pytest.raises(BatlightError, match="--unit current=A or --unit current=mA"):
        reads_truth(table)
    reads_truth(table, units={"current": "mA"})
    assert "'I' as mA" in reads_truth(table.assign(Ah=truth.soc / 50))


def drive(seed):
    """A random load on a resistor and a slowly falling voltage."""
    rng = np.random.default_rng(seed)
    current = rng.uniform(-5, rng.choice([0, 2]), 200).repeat(rng.integers(1, 9))
    voltage = 4.1 + current.cumsum() / len(current) / 4 + 0.03 * current
    noisy = voltage + rng.normal(0, 0.002, len(voltage))
    return {
        "test_time_second": np.arange(len(current)),
        "voltage_volt": noisy,
        "current_ampere": current,
    }


@pytest.mark.parametrize("seed", range(8))
def test_the_sign_of_a_drive_cycle_follows_from_the_voltage(reads_truth, seed):
    expected = pd.DataFrame(drive(seed))
    assert reads_truth(plain(expected), expected) == ""
    turned = plain(expected, **{"Current (A)": -expected.current_ampere})
    assert "Reversed the current's sign" in reads_truth(turned, expected)


def test_an_unsigned_changing_load_is_refused(reading):
    out, back = pd.DataFrame(drive(0)), pd.DataFrame(drive(1))
    out["current_ampere"] = 2 - out.current_ampere  # the voltage falls as it grows
    back["current_ampere"] += 5  # and here it rises
    table = pd.concat([out, back.assign(test_time_second=back.index + len(out))])
    with pytest.raises(BatlightError, match="one sign"):
        reading(plain(table))


@pytest.mark.parametrize("seed", range(8))
def test_noise_says_nothing_about_the_sign(reads_truth, seed):
    rng = np.random.default_rng(seed)
    noisy = cycling([2], rng.choice([2.0, 10.0, 30.0])).query("step_index == 4")
    noisy["current_ampere"] += rng.normal(0, 0.03, len(noisy))
    noisy["voltage_volt"] += rng.normal(0, 0.003, len(noisy))
    assert reads_truth(plain(noisy), noisy) == ""


def test_one_plain_discharge_with_a_positive_current(reads_truth, truth):
    expected = truth[(truth.cycle_count == 1) & (truth.step_index == 4)]
    assert "Reversed" in reads_truth(plain(expected, **{"Current (A)": 2}), expected)


def test_a_format_that_defines_its_sign_is_not_overruled(reads_truth, truth):
    bdf = truth.assign(current_ampere=-truth.current_ampere)
    with pytest.raises(BatlightError, match="--sign charge-positive or --sign discharge-positive"):
        reads_truth(bdf)
    assert reads_truth(bdf, sign="discharge-positive") == ""
    assert "contradicts the stated sign" in reads_truth(bdf, bdf, sign="charge-positive")


def test_an_unsigned_current_needs_a_state(reads_truth, truth):
    unsigned = plain(truth, **{"Current (A)": truth.current_ampere.abs()})
    with pytest.raises(BatlightError, match=r"one sign.*--column state=NAME"):
        reads_truth(unsigned)
    for words in (
        ("C", "D"),
        ("Charging", "Discharging"),
        ("CC_Chg", "CC_DChg"),
        ("Laden", "Entladen"),
    ):
        table = unsigned.assign(Doing=states(truth, {1: words[0], 0: "R", -1: words[1]}))
        assert "from the state column" in reads_truth(table, columns={"state": "Doing"})


def test_drop_outs_are_emptied_but_a_half_cell_may_reach_zero(reading, truth):
    table = plain(truth)
    table.loc[[30, 31], "Voltage (V)"], table.loc[40, "Current (A)"] = 0, 9.9e37
    result = reading(table)
    assert np.flatnonzero(result.table.isna().any(axis=1)).tolist() == [30, 31, 40]
    assert "2 drop-outs of the voltage to 0, the first in line 32" in " ".join(result.notes)
    half = reading("t/s,U/V,I/mA\n0,2.5,-1\n1,0.4,-1\n2,0.005,-1\n3,0.0,-1\n")
    assert half.table.voltage_volt.notna().all()


def test_a_pause_under_load_is_noted(reads_truth, truth):
    holed = truth.drop(range(20, 60))
    assert "pauses under load in 1 place, for up to 2,460 s" in reads_truth(plain(holed), holed)


def test_a_column_of_mostly_unreadable_values_is_refused(reading, truth):
    table = plain(truth).astype(str)
    table.loc[10:40, "Voltage (V)"] = "3.7.1"
    with pytest.raises(
        BatlightError, match=r"31 values that are no voltage, such as '3\.7\.1' in line 12"
    ):
        reading(table)
