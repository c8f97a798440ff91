import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import batlight
from batlight import BatlightError
from batlight.cell import CellModel
from batlight_plugins.soc.examples import day, ocv
from tests.helpers import REPOSITORY, cell_table, code_blocks, read_json

FIXTURES = REPOSITORY / "tests/fixtures"
BY_HAND = FIXTURES / "cell_model_1.json"


def currents(time_s, ampere, **columns):
    steady = np.ones(len(time_s))
    return cell_table(time_s, 0 * steady, ampere * steady, **columns).drop(columns="voltage_volt")


def test_a_file_written_by_hand_gives_the_voltage_of_its_differential_equations():
    time_s, c_rate = np.arange(0.0, 1801, 5), -0.75
    result = CellModel.load(BY_HAND).simulate(
        currents(time_s, 2 * c_rate, surface_temperature_celsius=10.0), 90
    )
    current = 2 * c_rate * np.exp(0.02 * 15)

    def change(_, state):
        return [(current - state[0]) / 30, (-1 - state[1]) * 0.75 / 36 / 4]

    pair, hysteresis = solve_ivp(change, (0, 1800), [0, 0], t_eval=time_s, rtol=1e-9, atol=1e-9).y
    soc = 90 + c_rate * time_s / 36
    series_ohm = 0.05 - 0.02 * 10 / 40 - 0.01 * soc / 100
    volt = np.interp(soc, [0, 60, 100], [3.0, 3.8, 4.2]) + series_ohm * current + 0.02 * pair
    volt += 0.01 * np.arcsinh(current) + 0.005 * hysteresis
    np.testing.assert_allclose(result.voltage_volt, volt, atol=1e-6)
    np.testing.assert_allclose(result.soc_percent, soc)
    assert result.voltage_error_volt.is_monotonic_increasing
    assert result.voltage_error_volt[0] == pytest.approx(0.004 + 0.003 * 0.3 * -current)


def test_the_ocv_takes_a_number_or_an_array_and_goes_on_beyond_the_knots():
    cell = CellModel.load(BY_HAND)
    assert cell.ocv(80) == pytest.approx(4.0)
    assert isinstance(cell.ocv(80), float)
    np.testing.assert_allclose(cell.ocv([[-3, 30], [60, 101]]), [[2.96, 3.4], [3.8, 4.21]], 1e-6)


def test_a_fitted_cell_follows_a_new_day_and_knows_its_error(bms_run):
    cell, log = batlight.load(bms_run).cell, day(9, 15)
    np.testing.assert_allclose(cell.ocv([30, 60, 90]), ocv(np.array([30, 60, 90])), atol=0.01)
    result = cell.simulate(log.assign(voltage_volt=np.nan).set_axis(log.index + 7), 95)
    assert result.index[0] == 7
    errors = np.abs(result.voltage_volt.to_numpy() - log.voltage_volt)
    assert errors.mean() < 0.005
    assert np.mean(errors < 3 * result.voltage_error_volt.to_numpy()) > 0.9
    colder = cell.simulate(log.assign(surface_temperature_celsius=-30), 95)
    assert colder.voltage_error_volt.median() > 5 * result.voltage_error_volt.median()


@pytest.mark.parametrize("model", ["lg-hg2-bms", FIXTURES / "run_2/ekf.ckpt"])
def test_a_saved_cell_is_readable_and_gives_the_same(model):
    cell, log = batlight.load(model).cell, pd.read_csv(FIXTURES / "run_2/days/day1.csv")
    cell.save("cell.json")
    content = read_json("cell.json")
    assert np.shape(content["series_ohm"])[1] == len(content["soc_percent"])
    assert len(Path("cell.json").read_text().splitlines()) < 100
    before, after = (own.simulate(log, 95) for own in (cell, CellModel.load("cell.json")))
    pd.testing.assert_frame_equal(after, before, atol=1e-5)


def test_the_ekf_s_cell_predicts_the_voltage():
    log = pd.read_csv(FIXTURES / "run_2/days/day1.csv")
    result = batlight.load(FIXTURES / "run_2/ekf.ckpt").cell.simulate(log, 95)
    assert (result.voltage_volt - log.voltage_volt).abs().mean() < 0.005


def test_the_voltage_at_one_soc_is_that_of_all_knots_at_once():
    """The head `bms` and the regression use the second form."""
    cell = batlight.load("lg-hg2-bms").cell
    load, celsius = torch.randn(33, 6), 30 * torch.randn(33)
    factors = cell.row_factors(load, cell.temperature_weights(celsius))
    at_knots = (cell.tables[0] + factors @ cell.tables[1:]).diagonal()
    at_points = (cell.coefficients(cell.soc_knots, celsius) * cell.terms(load)).sum(-1)
    torch.testing.assert_close(at_points, at_knots)


def test_a_model_without_physics_has_no_cell():
    assert [batlight.load(name).cell for name in ("lg-hg2-soc", "nasa-soh")] == [None, None]


def test_a_full_cell_stores_no_more_charge():
    table = currents([0, 360, 361, 2161], np.array([1.0, 1, -1, -1]))
    assert CellModel.load(BY_HAND).simulate(table, 98).soc_percent.tolist() == [98, 100, 100, 75]


def test_a_sleep_that_ends_under_load_is_a_rest():
    cell = CellModel.load(BY_HAND)
    logged = cell.simulate(currents([0, 100, 100, 3100, 3100], np.array([-2, -2, 0, 0, -2])))
    with pytest.warns(UserWarning, match="first before row 3"):
        slept = cell.simulate(currents([0, 100, 100, 3100], np.array([-2, -2, 0, -2])))
    np.testing.assert_allclose(slept.iloc[-1], logged.iloc[-1])


def test_a_long_gap_under_load_gets_a_warning_and_a_constant_current_does_not():
    cell, time_s = CellModel.load(BY_HAND), [0, 10, 20, 1820]
    assert cell.simulate(currents(time_s, -2)).soc_percent.iloc[-1] == pytest.approx(49.44, 0.001)
    with pytest.warns(UserWarning, match="under load for over 900 s, first before row 3"):
        cell.simulate(currents(time_s, np.array([-2, -2, -2, -1])))


def test_a_change_to_the_cell_leaves_the_model_alone():
    model = batlight.load("lg-hg2-bms")
    model.cell.tables.zero_()
    assert model.cell.ocv(50) > 3.5


def test_the_example_of_the_manual_runs(capsys):
    exec(*code_blocks("cell.md", "python"), {})
    _, volt, soc_percent, _ = map(float, capsys.readouterr().out.split()[-4:])
    assert (volt, soc_percent) == pytest.approx((3.37, 40), abs=0.005)


@pytest.mark.parametrize("ampere", [2, -2000])
def test_a_wrong_sign_or_unit_gets_a_warning(ampere):
    with pytest.warns(UserWarning, match="past empty or full"):
        CellModel.load(BY_HAND).simulate(currents([0, 1800], ampere))


def test_the_temperature_is_the_surface_s_else_the_ambient_else_25():
    cell, table = CellModel.load(BY_HAND), currents([0, 1, 2], -2)

    def volts(**columns):
        named = {f"{key}_temperature_celsius": value for key, value in columns.items()}
        return cell.simulate(table.assign(**named)).voltage_volt.tolist()

    assert volts() == volts(surface=25, ambient=0) != volts(ambient=0)
    with pytest.warns(UserWarning, match="25 degC is assumed. To use 'cell_temperature"):
        assert volts(cell=0) == volts()
    assert volts(surface=np.nan, ambient=0) == volts(surface=[0, np.nan, 0])


@pytest.mark.parametrize(
    ("table", "initial", "message"),
    [
        (currents([], 0), 100, "no rows"),
        (currents([0, 1], 0)[["test_time_second"]], 100, "current_ampere"),
        (currents([0, 1], np.array([0, np.nan])), 100, "row 1, .* current_ampere"),
        (currents([0, 2, 1], 0), 100, "row 2, .* test_time_second goes backwards"),
        (currents([0], 0, surface_temperature_celsius=298.0), 100, "row 0, .* surface_temp"),
        (currents([0], 0), 101, "initial SOC must be 0 to 100"),
    ],
)
def test_a_bad_table_is_refused(table, initial, message):
    with pytest.raises(BatlightError, match=message):
        CellModel.load(BY_HAND).simulate(table, initial)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell_model_version": 2}, "Upgrade batlight"),
        ({"cell_model_version": None}, "no cell model"),
        ({"ocv_volt": [3, 4]}, r"ocv_volt must have the shape \(3,\)"),
        ({"series_ohm": "low"}, "series_ohm must hold numbers"),
        ({"soc_percent": [100, 60, 0]}, "soc_percent must .* rise"),
        ({"temperature_celsius": [0, 10, 40]}, "evenly spaced"),
        ({"load_error_ohm": [[-1, 0], [0, 0]]}, "load_error_ohm is negative"),
        ({"rated_capacity_ah": 0}, "rated_capacity_ah must be positive"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_key(change, message):
    Path("cell.json").write_text(json.dumps(read_json(BY_HAND) | change))
    with pytest.raises(BatlightError, match=f"cell.json: .*{message}"):
        CellModel.load("cell.json")


def test_a_run_scores_and_plots_its_cell(bms_run):
    (error_mv,) = read_json(bms_run / "metrics.json")["voltage_mae_mv"].values()
    assert 0.1 < error_mv < 5
    page = (bms_run / "report.html").read_text()
    assert ("Cell model" in page, "Predicted voltage" in page) == (True, True)


@pytest.mark.parametrize("celsius", [10, 25, 40])
def test_the_packaged_cell_follows_a_real_day_from_its_currents(real_data, celsius):
    log = pd.read_parquet(real_data / f"lg_hg2_days/test_{celsius}degC.parquet")
    result = batlight.load("lg-hg2-bms").cell.simulate(log.drop(columns="voltage_volt"))
    assert (result.voltage_volt - log.voltage_volt).abs().mean() < 0.02
