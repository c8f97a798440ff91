from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from batlight import BatlightError, registry
from batlight.data import Batch, CurveWindow, SensorFaults
from batlight.inference import Estimator
from batlight.nn import Network
from batlight_plugins.soh.discharge.sampler import find_discharges
from tests.cycler_files import cycling
from tests.helpers import cell_table, spec

CHANNELS = ("voltage_volt", "current_ampere", "surface_temperature_celsius", "discharged_ah")
WINDOWS = [
    CurveWindow(phase=phase, **bounds)
    for phase in ("charge", "discharge")
    for bounds in ({"time_s": (0, 615)}, {"charge_ah": (0.21, 0.71)}, {"voltage_volt": (3.9, 3.6)})
]


def curves(table, window):
    return find_discharges(table, replace(spec(), window=window))


def inside(table, window):
    """The rows of each cycle's window, by the plain definition."""
    loaded = table.step_index == (2 if window.phase == "charge" else 4)
    since_s = table.step_time_second - table.step_time_second.min()
    if window.voltage_volt:
        return loaded & table.voltage_volt.between(*window.voltage_volt)
    position = since_s if window.time_s else since_s * table.current_ampere.abs() / 3600
    return loaded & position.between(*(window.time_s or window.charge_ah))


@pytest.mark.parametrize("window", WINDOWS, ids=str)
def test_nothing_outside_the_window_changes_the_estimate(window):
    rng = np.random.default_rng(0)
    embedding = partial(registry.resolve("embeddings", "linear"), encode_sample_time=True)
    slots = registry.resolve("encoders", "gru"), registry.resolve("heads", "mlp")
    network = Network(replace(spec(CHANNELS, 16), window=window), embedding, *slots).eval()

    def estimate(table):
        return Estimator(network).estimate(table).soh_percent.tolist()

    table = cycling([2.0, 1.8], period_s=30.0)
    table["surface_temperature_celsius"] = rng.normal(25, 1, len(table))
    own, expected = inside(table, window), estimate(table)
    assert len(set(expected)) == 2

    other = table.copy()
    other.loc[~own, "surface_temperature_celsius"] += rng.normal(0, 9, (~own).sum())
    away = np.sign(table.voltage_volt - 3.75) * rng.uniform(0, 0.1, len(table))
    other.loc[~own, "voltage_volt"] += away
    after = ~own & (own.groupby(table.cycle_count).cumsum() > 0)
    other.loc[after, "current_ampere"] *= 1.5
    other["test_time_second"] += 50.0 * after.cumsum()
    assert estimate(other) == pytest.approx(expected, abs=1e-6)
    assert estimate(table[~after]) == pytest.approx(expected, abs=1e-6)
    assert estimate(table[table.cycle_count == 2]) == pytest.approx(expected[1:], abs=1e-6)
    if window.voltage_volt:
        assert estimate(table[own]) == pytest.approx(expected, abs=1e-6)

    other.loc[own.idxmax() + 1, "surface_temperature_celsius"] += 5
    assert estimate(other)[0] != pytest.approx(expected[0], abs=1e-6)


def test_a_straight_charge_by_hand():
    time_s = np.arange(0, 1001, 30.0)
    table = cell_table(time_s, 3.5 + time_s / 1000, np.full(len(time_s), 1.8))
    (curve,), _ = curves(table, CurveWindow(phase="charge", voltage_volt=(3.6, 4.0)))
    assert curve.signals["voltage_volt"][[0, -1]] == pytest.approx([3.6, 4.0])
    assert (curve.time_s[-1], curve.signals["discharged_ah"][-1]) == pytest.approx((400, -0.2))
    (whole,), _ = curves(table, CurveWindow(phase="charge"))
    assert whole.time_s[-1] == 990


def test_a_cycle_that_does_not_cover_the_window_is_named():
    table = cycling([2.0, 2.0, 2.0])
    late = (table.cycle_count == 2) & (table.voltage_volt < 3.7)
    early = (table.cycle_count == 3) & (table.voltage_volt > 3.8)
    found, unusable = curves(
        table[~(late | early)], CurveWindow(phase="charge", voltage_volt=(3.6, 3.9))
    )
    assert [curve.cycle for curve in found] == [1]
    assert unusable == dict.fromkeys([2, 3], "no charge from 3.6 to 3.9 V")


def test_the_cycle_gap_is_refused_with_a_window(cli):
    result = cli("fit", "-c", "sambamixer_xs", "--data.window.time_s=[0,600]")
    assert "encode_cycle_gap looks outside of data.window" in result.err


@pytest.mark.parametrize(
    "options",
    [
        {"time_s": (9, 1)},
        {"charge_ah": (-1, 1)},
        {"time_s": (0, 1), "voltage_volt": (3, 4)},
        {"phase": "up"},
    ],
)
def test_bad_windows(options):
    with pytest.raises(BatlightError, match=r"data\.window"):
        CurveWindow(**options)


def test_the_rest_before_the_load():
    table, window = cycling([2.0, 2.0]), CurveWindow(time_s=(0, 600), with_rest=True)
    rested = table.query("step_index == 3").groupby("cycle_count").voltage_volt.last()
    found, unusable = curves(table.query("step_index != 3 or cycle_count == 1"), window)
    assert set(found[0].signals["rest_voltage_volt"]) == {rested[1]}
    assert unusable == {2: "no discharge from 0 to 600 s after a rest"}


def test_faults_move_a_curve_as_such_sensors_would():
    inputs = torch.tensor([[4.0, -2.0, 25.0, 0.0], [3.9, -2.0, 26.0, 1.0]]).expand(500, 2, 4)
    batch = Batch(inputs=inputs, time_s=torch.tensor([0.0, 1800.0]).expand(500, 2))
    faults = SensorFaults(current_offset_ampere=0.1, resistance_offset_ohm=0.01)
    change = faults.apply_to_curves(batch, CHANNELS, np.random.default_rng(0)).inputs - inputs
    assert change.abs().amax((0, 1)).tolist() == pytest.approx([0.02, 0.1, 0, 0.05], rel=0.02)
    torch.testing.assert_close(change[:, 1, 3], -change[:, 1, 1] / 2)
