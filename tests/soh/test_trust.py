"""Which estimates of SOH are trusted."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import batlight
from batlight.data import ESTIMATE, SPREAD, Sample
from batlight.export import export
from batlight_plugins.soh.charge.target import SohChargeTarget
from batlight_plugins.soh.discharge.target import SohTarget
from tests.helpers import REPOSITORY
from tests.soh.test_charge_sampler import SAMPLER, log_of


def estimates(count=9, **columns):
    rows = {"cycle_count": np.arange(count), ESTIMATE: 90.0, SPREAD: 0.5, "novelty": 0.5}
    return SohChargeTarget().estimates(pd.DataFrame(rows | {"trusted": True} | columns), [], None)


def test_a_row_with_the_current_of_the_step_before_is_no_part_of_the_rest():
    table = log_of((1200, 2), (1200, 0.1), (1320, 0), (240, -2), period_s=120)
    last = table.index[table.current_ampere == 0][-1]
    table.loc[last:, "voltage_volt"] -= 0.1
    (charge,), _ = SAMPLER.charges(table)
    assert (np.ptp(charge.rest[:, 1]), charge.rest[-1, 0]) == (0, 1200)


def test_a_few_novel_charges_leave_the_others_trusted():
    table, (note,), _ = estimates(novelty=[0.5, 4, 0.5, 3, 0.5, 1.1, 0.5, 3, 0.5])
    assert table.cycle_count[~table.trusted].tolist() == [1, 3, 7]
    assert note.startswith("Cycle 1, 3, 7:")
    assert "Do not trust" in note


@pytest.mark.parametrize(
    "columns", [{"novelty": np.resize([1.1, 0.9], 9)}, {ESTIMATE: np.resize([90.0, 84, 87], 9)}]
)
def test_no_charge_of_another_type_is_trusted(columns):
    table, (note,), _ = estimates(**columns)
    assert not table.trusted.any()
    assert "another type of cell" in note


def test_a_quick_fade_between_uneven_check_ups_is_trusted():
    cycles = np.array([0, 10, 300, 310, 700, 710, 900])
    table, notes, _ = estimates(7, cycle_count=cycles, **{ESTIMATE: 100 - 0.04 * cycles})
    assert (table.trusted.all(), notes) == (True, [])


def test_one_outlier_in_a_short_log_is_no_other_type():
    assert estimates(7, **{ESTIMATE: [90, 90, 90, 80, 90, 90, 90]}).notes == []


def test_charges_outside_the_training_range_steer_neither_the_tracked_soh_nor_the_trust():
    cold = (np.arange(30) >= 3) & (np.arange(30) < 27)
    columns = {ESTIMATE: np.where(cold, 80.0, 90), "novelty": np.where(cold, 1.2, 0.5)}
    table = estimates(30, trusted=~cold, **columns).table
    assert table.trusted.tolist() == (~cold).tolist()
    assert table.soh_tracked_percent[~cold].tolist() == pytest.approx([90] * 6, abs=0.3)


def test_a_discharge_that_stops_early_is_not_trusted():
    log = pd.read_csv(REPOSITORY / "tests/fixtures/run_1/discharges.csv")
    cut = (log.cycle_count == log.cycle_count.max()) & (log.voltage_volt < 3.6)
    model = batlight.load("nasa-soh")
    whole, (table, notes) = model.estimate_with_notes(log)[0], model.estimate_with_notes(log[~cut])
    assert whole.trusted.iloc[-1]
    assert table.trusted.tolist() == [*whole.trusted[:-1], False]
    assert "stops early" in notes[-1]


def test_an_impossible_soh_is_not_trusted():
    rows = pd.DataFrame({"cycle_count": [1, 2, 3], ESTIMATE: [95, 400, -3], "trusted": True})
    table, (note,), _ = SohTarget().estimates(rows, [Sample({}, None)] * 3, None)
    assert (table.trusted.tolist(), note[:11]) == ([True, False, False], "Cycle 2, 3:")


def test_the_raw_log_of_the_packaged_model_s_own_type_is_trusted(real_data):
    log = pd.read_parquet(real_data / "tju_raw/NCA_CY25-1_1_01.bdf.parquet")
    table, notes = batlight.load("tju-nca-soh").estimate_with_notes(log[log.cycle_count <= 10])
    assert (table.trusted.tolist(), notes) == ([True] * 9, [])


@pytest.mark.slow
def test_c_gives_the_trust_of_python_with_a_bit_for_each_cause(real_data, tool):
    tool("cc")
    log = pd.read_parquet(real_data / "tju_raw/NCA_CY25-1_1_01.bdf.parquet")
    log = log[log.cycle_count.between(2, 5)].astype({"voltage_volt": float})
    log.loc[log.cycle_count == 3, "ambient_temperature_celsius"] = 80.0
    charging = (log.cycle_count == 4) & (log.current_ampere > 3)
    log.loc[charging, "voltage_volt"] += 0.03 * np.sin(log.test_time_second[charging] / 150)
    bits = list(export("tju-nca-soh", "c", format="c", data=log)["status_bits"])
    results = pd.read_csv("c/test_vectors.csv").dropna(subset="expected_status")
    causes = [
        {name for bit, name in enumerate(bits) if int(status) >> bit & 1}
        for status in results.expected_status
    ]
    assert causes == [set(), {"outside_training", "novel_charge"}, {"novel_charge"}, set()]
    trusted = batlight.load("tju-nca-soh").estimate_with_notes(log)[0].trusted
    assert results.expected_trusted.tolist() == trusted.tolist()


@pytest.mark.slow
def test_onnx_gives_the_types_of_a_stream_and_trusts_no_missing_estimate():
    bits = list(export("tju-nca-soh", "graph", format="onnx")["status_bits"])
    vectors = np.load("graph/test_vectors.npz")
    sample = {"inputs": vectors["inputs"][0] * np.nan, "time_s": vectors["time_s"][0]}
    session = onnxruntime.InferenceSession("graph/model.onnx")
    trusted, status = session.run(["trusted", "status"], sample)
    assert (trusted.dtype, status.dtype) == (bool, np.int32)
    assert (trusted.item(), status.item()) == (False, 1 << bits.index("no_sample"))
