import numpy as np
import pytest
from scipy.signal import lfilter

from batlight.cell.regression import Series
from batlight_plugins.soc.heads.ekf.filter import Ekf
from batlight_plugins.soc.heads.ekf.identify import identify, two_pair_cell
from batlight_plugins.soc.heads.voltage_lookup import CELSIUS_KNOTS, SOC_KNOTS

DECAYS = np.exp(-4 / np.array([12.0, 300.0]))
PERCENT_PER_AMPERE = 100 * 4 / 3600 / 3


def coefficients(soc, celsius):
    """Linear in each argument, so that the tables can hold them exactly."""
    ohm = 0.02 - celsius / 4000
    return np.stack(np.broadcast_arrays(3.2 + soc / 100, ohm, 0.01, ohm / 2, 0.015, 1e-4), -1)


def known_cell(rng, celsius):
    ampere = np.repeat(rng.normal(-2.5, 4, 200), rng.integers(1, 12, 200))
    ampere = (ampere - ampere.mean() - 2.5)[:900]
    soc = 95 + PERCENT_PER_AMPERE * ampere.cumsum()
    lagged = (lfilter([1 - decay], [1, -decay], ampere) for decay in DECAYS)
    factors = np.stack([np.ones(900), ampere, np.arcsinh(ampere / 3), *lagged], -1)
    volt = (coefficients(soc, celsius)[:, :5] * factors).sum(-1)
    return Series(volt, ampere, np.full(900, celsius), soc)


def tables_of(soc_knots, celsius_knots):
    """In the cell model's order, and in volts at 1C."""
    ocv, ohm, bend, first, second, _ = coefficients(soc_knots[:, None], celsius_knots).T
    return np.vstack([ocv, bend, 3 * ohm, 3 * first, 3 * second, 0 * soc_knots])


def test_the_filter_is_the_textbook_one_also_in_pieces():
    knots = np.linspace(0, 100, SOC_KNOTS), np.linspace(-20, 40, CELSIUS_KNOTS)
    cell = two_pair_cell(3.0, [12.0, 300.0], knots)
    cell.set_buffers(tables=tables_of(*knots))
    ekf = Ekf(cell, np.full((CELSIUS_KNOTS, SOC_KNOTS), 1e-4), 4.0)
    noise, series = np.array([100, 1e-3, 1e-2, 5]), known_cell(np.random.default_rng(0), 13.0)
    belief = ekf.initial_belief(noise, 60.0)
    x, P = belief[0].copy(), belief[1:].copy()
    pieces = np.split(np.array(series[:3]), [1, 400], 1)
    estimates = np.hstack([ekf.run(noise, belief, ekf.steps(piece)) for piece in pieces])

    F, B = np.diag([1, *DECAYS]), np.r_[PERCENT_PER_AMPERE, 1 - DECAYS]
    for estimate, volt, ampere, celsius in zip(estimates, *series[:3], strict=True):
        x, P = F @ x + B * ampere, F @ P @ F.T + np.diag(noise[[1, 2, 2]])
        *terms, variance = coefficients(x[0], celsius)
        H = np.array([0.01, *terms[3:]])
        gain = P @ H / (H @ P @ H + noise[3] * variance)
        x = x + gain * (volt - np.dot(terms, [1, ampere, np.arcsinh(ampere / 3), *x[1:]]))
        P = (np.eye(3) - np.outer(gain, H)) @ P
        assert estimate == pytest.approx(x[0], abs=1e-6)


def test_identification_finds_a_known_circuit_and_the_filter_its_soc():
    rng = np.random.default_rng(0)
    cell, variance = identify([known_cell(rng, c) for c in np.linspace(-20, 40, 13)], 4.0, 3.0)
    assert cell.time_constants_s == (12, 300)
    truth = tables_of(cell.soc_knots.numpy(), cell.celsius_knots.numpy())
    np.testing.assert_allclose(cell.tables[:, 3:-3], truth[:, 3:-3], atol=0.004)

    unseen, noise, ekf = (
        known_cell(rng, 7.0),
        np.array([400, 1e-4, 1e-4, 100]),
        Ekf(cell, variance, 4),
    )
    estimates = ekf.run(noise, ekf.initial_belief(noise, 50.0), ekf.steps(np.array(unseen[:3])))
    assert np.abs(estimates - unseen.soc_percent)[100:].max() < 0.3
