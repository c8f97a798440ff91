"""The BMS head's filter and circuit, against plain references."""

import numpy as np
import pandas as pd
import pytest
import torch

from batlight.cell import CellModel
from batlight.cell.identify import identify
from batlight.cell.regression import Series
from batlight_plugins.soc.heads.bms.linear_filter import System, one_step, run_filter
from batlight_plugins.soc.heads.bms.reading import read_soc
from tests import service_logs
from tests.helpers import SENSORS


def problem(seed, length=7, states=4):
    torch.manual_seed(seed)
    vector, scalar = (2, length, states), (2, length)
    shapes = (vector, vector, vector, vector, vector, scalar, scalar)
    system = System(*(torch.rand(shape, dtype=torch.float64) for shape in shapes))
    root = torch.randn(2, 1, states, states, dtype=torch.float64)
    return system, torch.randn(2, 1, states, dtype=torch.float64), root @ root.mT


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_is_the_textbook_filter(seed):
    system, mean, covariance = problem(seed)
    means, covariances = run_filter(system, mean, covariance)
    x, p = mean[1, 0].numpy(), covariance[1, 0].numpy()
    for t, (keep, coupling, u, q, h, y, r) in enumerate(zip(*(s[1].numpy() for s in system))):  # noqa: B905
        f = np.diag(keep)
        f[0] += coupling
        x, p = f @ x + u, f @ p @ f.T + np.diag(q)
        information = np.linalg.inv(p) + np.outer(h, h) / r
        x, p = (
            np.linalg.solve(information, np.linalg.solve(p, x) + h * y / r),
            np.linalg.inv(information),
        )
        np.testing.assert_allclose(means[1, t], x, atol=1e-9)
        np.testing.assert_allclose(covariances[1, t], p, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_its_gradients_are_those_of_single_steps_in_torch(seed):
    system, *first = problem(seed)
    inputs = [t.requires_grad_() for t in (*first, system.transition, *system[2:])]
    belief, steps = first, []
    for t in range(system.measured.shape[1]):
        steps.append(belief := one_step(System(*(s[:, t : t + 1] for s in system)), *belief))
    plain = [torch.cat(parts, 1) for parts in zip(*steps, strict=True)]
    weights = list(map(torch.randn_like, plain))
    actual = torch.autograd.grad(run_filter(system, *first), inputs, weights)
    torch.testing.assert_close(actual, torch.autograd.grad(plain, inputs, weights))


def series(table):
    return Series(*table[[*SENSORS, "soc_percent"]].to_numpy().T)


def read(fitted, table):
    volt, ampere, celsius, _ = (torch.tensor(values[None]).float() for values in series(table))
    c_rate, step_s = ampere / service_logs.CAPACITY_AH, torch.full_like(volt, service_logs.PERIOD_S)
    history = fitted.follow(c_rate, celsius, step_s, 0 * volt, fitted.at_rest(volt))
    return read_soc(fitted, fitted.tables, volt, c_rate, celsius, history)


def fitted_to(tables):
    fitted = CellModel(service_logs.CAPACITY_AH)
    identify(fitted, list(map(series, tables)), service_logs.PERIOD_S)
    return fitted.eval()


def test_the_circuit_finds_a_known_cell_and_reads_it_at_another_temperature():
    fitted = fitted_to([service_logs.day(1, 0), service_logs.day(2, 30)])
    assert (
        np.abs(fitted.ocv(socs := fitted.soc_knots[2:].numpy()) - service_logs.ocv(socs)).max()
        < 0.01
    )
    log = service_logs.day(3, 15)
    errors = read(fitted, log).soc_percent[0].numpy() - log.soc_percent
    assert errors.abs().mean() < 1


def test_on_a_flat_curve_the_reading_says_that_it_is_unsure():
    log = service_logs.day(1)
    plateau = np.interp(log.soc_percent, [0, 40, 80, 100], [2.9, 3.3, 3.3, 3.6])
    log["voltage_volt"] += plateau - service_logs.ocv(log.soc_percent)
    error = read(fitted_to([log]), log).error[0].numpy()
    assert np.median(error[log.soc_percent.between(45, 75)]) > 8
    assert np.median(error[log.soc_percent > 90]) < 1


def one_way(c_rate, curve, celsius=25.0, seed=0):
    """A whole charge or discharge in pulses, with a resistance of 50 mV at 1C."""
    steps = round(3600 / abs(c_rate) / service_logs.PERIOD_S)
    rate = c_rate * np.random.default_rng(seed).uniform(0.5, 1.5, steps)
    soc = 100 * (c_rate < 0) + 100 * rate.cumsum() / abs(rate.sum())
    columns = curve(soc) + 0.05 * rate, service_logs.CAPACITY_AH * rate, celsius, soc
    return pd.DataFrame(dict(zip([*SENSORS, "soc_percent"], columns, strict=True)))


def test_an_uncertain_end_of_a_flat_curve_does_not_blur_the_reading_of_a_full_cell():
    def ending_at(end):
        socs = [end - 5, end, end + 8, 97, 100]
        return lambda soc: np.interp(soc, socs, [2.2, 2.6, 3.22, 3.34, 3.55])

    logs = [one_way(-0.5, ending_at(end), seed=end) for end in (0, 3, 8)]
    fitted = fitted_to(logs)
    full = read(fitted, logs[0][:5].assign(voltage_volt=3.55, current_ampere=0.0))
    assert (full.soc_percent - 100).abs().max() < 0.5
    assert full.error.max() < 2


def test_a_gentle_charge_and_discharge_show_how_the_hysteresis_grows_towards_empty():
    def branch(sign):
        return lambda soc: service_logs.ocv(soc) + sign * np.interp(soc, [20, 50], [0.04, 0.005])

    fitted = fitted_to([one_way(0.2 * sign, branch(sign)) for sign in (1, -1)])
    low, high = np.interp([15, 70], fitted.soc_knots, fitted.tables[-1])
    assert low - high == pytest.approx(0.035, abs=0.01)


def test_a_load_unlike_any_in_training_is_novel_and_its_reading_is_trusted_less():
    log = service_logs.day(1, trips=1)
    charging = (log.current_ampere > 0).rolling(200).min().eq(1).tolist()
    knows, does_not = (read(fitted_to([part]), log) for part in (log, log[: len(log) - 3400]))
    assert knows.novelty[0, charging].median() == 0 < does_not.novelty[0, charging].median() - 0.5
    assert does_not.error[0, charging].median() > 2 * knows.error[0, charging].median()


def test_a_gap_relaxes_the_circuit_as_a_logged_rest_does():
    c_rate, celsius = torch.tensor([[-1.0] * 30 + [0.0] * 61]), torch.full((1, 91), 10.0)
    step_s, gap_s = torch.full((1, 91), 10.0), torch.zeros(1, 91)
    logged = CellModel(1).follow(c_rate, celsius, step_s, gap_s, CellModel(1).at_rest(c_rate))
    step_s[0, 30], gap_s[0, 30] = 0, 610
    parts = (values[:, :31] for values in (c_rate, celsius, step_s, gap_s))
    slept = CellModel(1).follow(*parts, CellModel(1).at_rest(c_rate))
    torch.testing.assert_close([v[:, -1] for v in slept], [v[:, -1] for v in logged])
    assert slept.states[0, -1, 3] < -0.5  # the hysteresis stays
