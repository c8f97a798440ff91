"""The models that need only a data sheet."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight.cell.chemistry import Chemistry
from batlight.cell.regression import Series
from batlight.cell.smooth import SOC_KNOTS, USUAL, Fitted, fit_smooth_cell
from batlight.export.check_data import Drive
from batlight.io import CURRENT, TIME, VOLTAGE
from batlight_plugins.soc.heads.adaptive.curve_filter import Filter, System, one_step, run_filter
from batlight_plugins.soc.suites import faults
from tests.export.test_service import Firmware
from tests.helpers import REPOSITORY
from tests.service_logs import day, ocv, packaged_drive

KNOTS = torch.tensor([-50.0, -10, 0, 5, 60])


@cache
def model(name="any-nmc"):
    return batlight.load(name)


def scored(log, capacity_ah=3.0, name="any-nmc", **options):
    rows, notes = model(name).estimate_with_notes(log, rated_capacity_ah=capacity_ah, **options)
    truth = np.interp(rows[TIME], log[TIME], log["soc_percent"])
    rows["held"] = (rows["soc_lower_percent"] <= truth) & (truth <= rows["soc_upper_percent"])
    return rows.assign(error=(rows["soc_percent"] - truth).abs()), " ".join(notes)


def random_system(steps, size=6, straight=False):
    def each(*shape):
        return torch.rand(1, steps, *shape)

    others = 1 - torch.eye(size)[0]
    curves = each(size, 1 if straight else len(KNOTS)) - 0.5
    curves = curves.expand(-1, -1, -1, len(KNOTS)).clone()
    curves[:, :, 0] = 0.7 * KNOTS if straight else KNOTS.sign() * KNOTS.abs().sqrt()
    jumps = 0 * each() if straight else 50.0 * (each() > 0.7)
    measured = each() if straight else 12 * each() - 6
    vectors = 1 - 0.2 * others * each(size), 0.3 * others * each(size), each(size) / 9, each(size)
    return System(
        *vectors, curves, each() - 0.5, measured, each(), (1e6 if straight else 1) + each(), jumps
    )


def test_on_a_straight_curve_the_filter_is_kalman_s():
    system, mean, covariance = random_system(30, straight=True), np.zeros(6), np.eye(6)
    before = Filter(torch.zeros(1, 1, 6), torch.eye(6)[None, None], torch.zeros(1, 1))
    last_mean, last_covariance, _ = run_filter(system, before, KNOTS)[2]
    for step in zip(*(field[0].double().numpy() for field in system), strict=True):
        transition, coupling, added, noise, curves, drive, measured, variance, *_ = step
        moves, observation = (
            np.diag(transition) + np.outer(np.eye(6)[0], coupling),
            curves[:, 0].copy(),
        )
        mean = moves @ mean + drive * np.eye(6)[0]
        covariance, observation[0] = moves @ covariance @ moves.T + np.diag(added), 0.7
        variance += (
            np.square(observation * noise)[1:].sum() + observation @ covariance @ observation
        )
        gain = covariance @ observation / variance
        mean = mean + gain * (measured - observation @ mean)
        covariance = covariance - np.outer(gain, gain) * variance
    np.testing.assert_allclose(last_mean[0, 0], mean, atol=1e-4)
    np.testing.assert_allclose(last_covariance[0, 0], covariance, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_loops_and_the_step_of_the_exports_agree(seed):
    torch.manual_seed(seed)
    system, state = random_system(25), Filter(torch.zeros(6), torch.eye(6), torch.zeros(()))
    looped = run_filter(system, Filter(*(part[None, None] for part in state)), KNOTS)[2]
    for step in zip(*(field[0] for field in system), strict=True):
        state = one_step(System(*step), state, KNOTS)
    torch.testing.assert_close(
        tuple(state), tuple(part[0, 0] for part in looped), rtol=1e-3, atol=1e-3
    )


def test_the_smooth_fit_finds_a_known_curve():
    logs = [day(seed, celsius, top_percent=100)[::5] for seed, celsius in ((0, 25), (1, 5))]
    fitted = fit_smooth_cell([Series(*log.to_numpy().T[1:]) for log in logs], 2.0, 10.0, USUAL).cell
    seen = (SOC_KNOTS > 45) & (SOC_KNOTS < 99)
    np.testing.assert_allclose(fitted.ocv_volt[seen], ocv(SOC_KNOTS[seen]), atol=0.012)
    assert (np.diff(fitted.ocv_volt) >= 0).all()


def test_a_slow_test_gives_both_branches_and_leaves_the_resistances_alone():
    soc = np.r_[np.linspace(100, 0, 7200), np.linspace(0, 100, 7200)]
    c_rate, usual = np.repeat([-0.05, 0.05], 7200), Chemistry.named("nmc")
    half_gap = 0.02 + 0.03 * np.exp(-np.square((soc - 30) / 10))  # as with silicon
    log = Series(3.3 + soc / 120 + half_gap * np.sign(c_rate), c_rate, 25 + 0 * soc, soc)
    own = usual.measured([log], 1.0, 10.0)
    inside = (soc > 15) & (soc < 85)
    volt = own.cell_model(1.0).voltage(soc, c_rate, 25.0, 10.0)
    np.testing.assert_allclose(volt[inside], log.volt[inside], atol=0.003)
    np.testing.assert_allclose(own.circuit[:5], usual.circuit[:5], atol=0.5)


def test_a_chemistry_has_the_mean_soc_at_each_voltage_and_allows_for_its_types():
    curves = [3 + (SOC_KNOTS + shift) / 100 for shift in (-4, 4)]
    cells = [USUAL._replace(ocv_volt=curve + USUAL.hysteresis_volt) for curve in curves]
    chemistry = Chemistry.of([Fitted(cell, np.ones_like(USUAL.circuit), True) for cell in cells])
    after_discharge = np.interp([30, 70], SOC_KNOTS, chemistry.ocv_volt - chemistry.hysteresis_volt)
    assert after_discharge == pytest.approx([3.3, 3.7], abs=1e-4)
    assert (np.sqrt(np.square(chemistry.ocv_modes).sum(0)) > 0.04).all()
    with pytest.raises(batlight.BatlightError, match="lfp or nmc, not 'nca'"):
        Chemistry.named("nca")


@pytest.mark.parametrize("celsius", [0, 25, 40])
def test_it_follows_a_drive_with_no_training(celsius):
    rows, notes = scored(packaged_drive(1, celsius))
    assert (rows["trusted"].all(), notes) == (True, "")
    assert rows["error"].mean() < 4


def test_it_finds_a_lost_capacity_and_an_offset():
    cell, rng = model().cell, np.random.default_rng(0)
    trip = np.r_[np.repeat(rng.uniform(-1, 0.2, 100), 6), np.zeros(200)]
    c_rate = np.tile(np.r_[trip, np.full(500, -trip.sum() / 500), np.zeros(200)], 4)
    log = pd.DataFrame({TIME: 10.0 * np.arange(len(c_rate)), CURRENT: c_rate})
    log = log.assign(surface_temperature_celsius=25.0, **cell.simulate(log, 99))
    rows, _ = scored(log.assign(**{CURRENT: 0.85 * 50 * c_rate + 1}), 50)
    assert rows["soh_percent"].iloc[-1] == pytest.approx(85, abs=3)
    assert rows["error"][-1500:].mean() < 2


def test_a_pack_of_any_size_gets_the_estimates_of_its_cell_also_as_a_stream():
    log = packaged_drive(2)
    pack = log.assign(**{VOLTAGE: 96 * log[VOLTAGE], CURRENT: 40 * log[CURRENT]})
    rows = scored(log)[0]
    np.testing.assert_allclose(
        scored(pack, 120, series=96)[0].soc_percent, rows.soc_percent, atol=0.01
    )
    first, second = (model().stream(rated_capacity_ah=120, series=96) for _ in range(2))
    first.update(pack[:3001])
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    second.update(pack[3001:7191])
    assert second.latest["soc_percent"] == pytest.approx(rows["soc_percent"].iloc[-1], abs=0.01)


def test_a_charge_in_a_gap_changes_the_soc_and_not_the_capacity():
    first, second = packaged_drive(3), packaged_drive(4)
    rows, _ = scored(pd.concat([first, second.assign(**{TIME: second[TIME] + 40_000})]))
    assert rows.query("test_time_second > 40_300")["error"].mean() < 4
    assert 85 < rows["soh_percent"].iloc[-1] < 115


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("voltage stuck", "Check the voltage sensor"),
        ("current stuck at 0 A", "Check the current sensor"),
        ("current reversed", "--sign"),
    ],
)
def test_a_faulty_sensor_is_named(fault, remedy):
    rows, notes = scored(faults.FAULTS[fault](packaged_drive(0).copy()))
    assert remedy in notes
    assert (rows["trusted"] & ~rows["held"] & (rows["error"] > 5)).mean() < 0.05


def test_a_low_voltage_at_the_boot_is_soon_forgotten():
    log = packaged_drive(0).copy()
    log.loc[log.index[:3], VOLTAGE] = 2.0, 2.5, 3.0
    assert scored(log)[0]["error"][30:].mean() < 4


def test_the_interval_stays_wide_until_a_full_charge():
    cell = model().cell
    c_rate = np.r_[np.tile(np.repeat([-0.5, 0, 0.5, 0], 288), 6), np.full(216, 0.5), np.zeros(99)]
    c_rate = np.r_[c_rate, np.repeat([-0.5, 0], 216)]
    log = pd.DataFrame({TIME: 10.0 * np.arange(len(c_rate)), CURRENT: c_rate})
    rows = scored(log.assign(surface_temperature_celsius=25.0, **cell.simulate(log, 70)), 1)[0]
    widths = rows["soc_upper_percent"] - rows["soc_lower_percent"]
    before, after = widths.iloc[6 * 4 * 288 - 2], widths.iloc[-1]  # both at 70 %
    assert (before > 15, after < 0.7 * before) == (True, True)


def test_the_hint_on_a_pack_has_its_true_number_of_cells():
    log = packaged_drive(0)[:900]
    with pytest.raises(batlight.BatlightError, match=r"1[12] to 1[34] cells in series"):
        scored(log.assign(**{VOLTAGE: 12 * log[VOLTAGE]}))


def test_the_other_chemistry_is_not_trusted():
    log = day(0)
    at_rest = ocv(log["soc_percent"])
    flat = log.assign(**{VOLTAGE: 3.3 + (at_rest - 3.7) / 8 + log[VOLTAGE] - at_rest})
    rows, notes = scored(flat, 2)
    assert "any-lfp is for LFP" in notes
    assert rows["trusted"].mean() < 0.3
    assert scored(log, 2, "any-lfp")[0]["trusted"].mean() < 0.1


def test_each_use_needs_the_capacity(cli):
    packaged_drive(0).to_csv("log.csv", index=False)
    for command in (
        ["estimate", "any-nmc", "log.csv", "-o", "soc.csv"],
        ["export", "any-lfp", "--format=c", "-o", "c"],
    ):
        result = cli(*command)
        assert (result.status, "Give --capacity AH" in result.err) == (2, True)
    with pytest.raises(batlight.BatlightError, match="rated_capacity_ah"):
        model().stream()


@pytest.mark.slow
def test_the_firmware_of_a_pack_gives_the_estimates_of_python(cli, tool):
    tool("cc")
    log = packaged_drive(0)
    pack = log.assign(**{VOLTAGE: 4 * log[VOLTAGE], CURRENT: 1.6 * log[CURRENT]})
    pack.to_csv("pack.csv", index=False)
    size = "--capacity=4.8", "--series=4", "--period=1", "--data=pack.csv"
    result = cli("export", "any-nmc", *size, "--format=c", "-o", "c")
    assert result.status == 0, result.err
    assert "4 cell(s) in series, rated 4.8 Ah" in Path("c/model.h").read_text()
    ranges = json.loads(Path("c/model.json").read_text())["training_ranges"]
    assert [*ranges[VOLTAGE], *ranges[CURRENT]] == pytest.approx([10, 17, -72, 28.8])
    vectors = pd.read_csv("c/test_vectors.csv")
    assert vectors[VOLTAGE].median() == pytest.approx(pack[VOLTAGE].median(), abs=0.05)
    assert vectors["expected_soc_percent"].iloc[-1] == pytest.approx(
        log.soc_percent.iloc[-1], abs=6
    )
    cell, block = Firmware(Path("c")), REPOSITORY / "tests/fixtures/run_3/saved_block.bin"
    assert cell.boot(block.read_bytes())
    (restored,) = cell.run(Drive(np.float32([[14.6, 0, 25, *[3.65] * 4, 0]]), np.array([3600.0])))
    assert restored[[0, 3]] == pytest.approx([37.7, 97.2], abs=1)  # as saved; else 42 and 100


@pytest.mark.slow
def test_it_exports_to_onnx(cli):
    result = cli("export", "any-lfp", "--capacity=100", "--format=onnx", "-o", "graph")
    assert (result.status, Path("graph/model.onnx").is_file()) == (0, True), result.err
