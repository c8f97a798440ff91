import numpy as np
import pytest
from batlight_plugins.soc.heads.cell_tables import CELSIUS_KNOTS, SOC_KNOTS, Series
from batlight_plugins.soc.heads.ekf.circuit import Circuit, identify
from scipy.signal import lfilter

from batlight_plugins.soc.heads.ekf import kalman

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


def test_the_filter_is_the_textbook_one():
    soc_knots, celsius_knots = np.linspace(0, 100, SOC_KNOTS), np.linspace(-20, 40, CELSIUS_KNOTS)
    tables = coefficients(soc_knots[:, None], celsius_knots)
    circuit = Circuit(soc_knots, celsius_knots, tables, DECAYS, 3.0, PERCENT_PER_AMPERE)
    noise, series = np.array([100, 1e-3, 1e-2, 5]), known_cell(np.random.default_rng(0), 13.0)
    belief = kalman.initial_belief(circuit, noise, 60.0)
    x, P = belief[0].copy(), belief[1:].copy()
    estimates = kalman.run_filter(circuit, noise, belief, np.array(series[:3]))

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
    circuit = identify([known_cell(rng, c) for c in np.linspace(-20, 40, 13)], 4.0, 3.0)
    np.testing.assert_allclose(circuit.decays, DECAYS)
    truth = coefficients(circuit.soc_knots[:, None], circuit.celsius_knots)
    np.testing.assert_allclose(circuit.tables[3:-3, :, :5], truth[3:-3, :, :5], atol=0.004)

    unseen, noise = known_cell(rng, 7.0), np.array([400, 1e-4, 1e-4, 100])
    belief = kalman.initial_belief(circuit, noise, 50.0)
    estimates = kalman.run_filter(circuit, noise, belief, np.array(unseen[:3]))
    assert np.abs(estimates - unseen.soc_percent)[100:].max() < 0.3
