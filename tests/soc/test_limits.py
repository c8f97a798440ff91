"""Power, energy and time left, and the SOC to display."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight import BatlightError
from batlight.cell.chemistry import Chemistry
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.pack.in_use import Unit, simulate_pack
from tests.helpers import REPOSITORY, read_json

LIMITS = (3.2, 4.15)
OPTIONS = {"rated_capacity_ah": 2, "voltage_limits": LIMITS}
SHOWN = "displayed_soc_percent"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def model(name="any-nmc"):
    return batlight.load(name)


@cache
def cell(resistance=1.0):
    own = Chemistry.named("nmc").cell_model(2)
    own.tables[1:-1] *= resistance
    return own


def log_of(ampere, celsius=25.0, resistance=1.0, soc=90):
    table = pd.DataFrame({TIME: np.arange(len(ampere), dtype=float), CURRENT: ampere})
    table[SURFACE_TEMPERATURE] = celsius
    return table.assign(**{VOLTAGE: cell(resistance).simulate(table, soc)[VOLTAGE]})


def drive(seconds, seed=0, mean=-1.0):
    rng = np.random.default_rng(seed)
    return rng.normal(mean, 1.5, seconds).repeat(rng.integers(3, 40, seconds))[:seconds]


def until_the_limit(log):
    return log[: (log[VOLTAGE] <= LIMITS[0]).argmax() + 1]


def latest(log, **options):
    stream = model().stream(**OPTIONS | options)
    stream.update(log)
    return stream.latest


def with_a_charge(ampere, soc=90):
    """1 A up to the upper limit, and then that voltage down to 40 mA."""
    ampere = np.r_[ampere, np.zeros(400)]
    volt = log_of(np.r_[ampere, np.ones(7200)], soc=soc)[VOLTAGE][len(ampere) :]
    ampere = np.r_[ampere, np.ones((volt >= LIMITS[1]).argmax())]
    while ampere[-1] > 0.04:
        tries = ampere[-1] * np.array([0.7, 1])
        ends = [log_of(np.r_[ampere, [a] * 100], soc=soc)[VOLTAGE].iloc[-1] for a in tries]
        ampere = np.r_[ampere, [np.interp(LIMITS[1], ends, tries)] * 100]
    return np.r_[ampere, np.zeros(100)]


@pytest.mark.parametrize(
    ("celsius", "resistance", "horizon_s"), [(25, 1, 10), (0, 1, 10), (25, 2, 10), (25, 1, 60)]
)
def test_each_limit_takes_the_cell_to_its_voltage_limit(celsius, resistance, horizon_s):
    before = drive(2401)
    found = latest(log_of(before, celsius, resistance), horizon_s=horizon_s)
    for sign, side, limit in ((-1, "discharge", LIMITS[0]), (1, "charge", LIMITS[1])):

        def end_volt(ampere, sign=sign):
            return log_of(np.r_[before, [sign * ampere] * horizon_s], celsius, resistance)[
                VOLTAGE
            ].iloc[-1]

        ampere, safe = found[f"{side}_limit_ampere"], found[f"{side}_safe_ampere"]
        assert sign * end_volt(0.9 * ampere) < sign * limit < sign * end_volt(1.1 * ampere)
        assert 0.4 * ampere < safe < ampere
        assert sign * end_volt(safe) < sign * limit
        assert found[f"{side}_limit_watt"] == pytest.approx(limit * ampere, rel=0.01)


def test_a_maximum_current_caps_all_limits_and_the_power_follows():
    log = log_of(drive(1201))
    free, capped = latest(log), latest(log, max_current_ampere=1.5)
    assert [v for k, v in capped.items() if k.endswith(("limit_ampere", "safe_ampere"))] == [
        1.5
    ] * 4
    assert 3.5 < capped["discharge_limit_watt"] / 1.5 < capped["charge_limit_watt"] / 1.5 < 4.15
    assert capped["energy_watt_hour"] == free["energy_watt_hour"]


@pytest.mark.parametrize("fault", ["stuck", "dead", "hot"])
def test_the_safe_value_falls_when_the_estimate_is_not_trusted(fault):
    log = log_of(drive(2401), celsius=90.0 if fault == "hot" else 25.0)
    volt = log[VOLTAGE].where((log[TIME] < 1500) | (fault == "hot"))
    stuck = latest(log.assign(**{VOLTAGE: volt.ffill() if fault == "stuck" else volt}))
    assert not stuck["trusted"]
    assert stuck["discharge_safe_ampere"] < 0.5 * stuck["discharge_limit_ampere"]


@pytest.mark.parametrize("celsius", [25, -10])
def test_the_energy_and_the_time_are_those_until_the_lower_limit(celsius):
    log = until_the_limit(log_of(np.r_[np.zeros(60), np.full(3600, -2.0)], celsius))
    rows = model().estimate(log, **OPTIONS).query(f"{TIME} > 360")
    used = (-log[VOLTAGE] * log[CURRENT]).cumsum() / 3600
    left = used.iloc[-1] - np.interp(rows[TIME], log[TIME], used)
    assert (rows["energy_watt_hour"] - left).abs().mean() < 0.04 * used.iloc[-1]
    assert (rows["time_to_empty_second"] - len(log) + rows[TIME]).abs().mean() < 0.04 * len(log)
    last = rows.iloc[-1]
    assert (last[SHOWN], last["soc_percent"] > 20) == (0, celsius < 0)
    assert rows[SHOWN].diff().min() > -2


@pytest.mark.slow
def test_a_charge_counts_down_through_its_held_voltage_and_ends_at_100():
    log = log_of(with_a_charge([0], soc=40), soc=40)
    rows, end_s = model().estimate(log, **OPTIONS), len(log) - 100
    charging = rows[rows[TIME].between(700, end_s)]
    assert (charging["time_to_full_second"] - end_s + charging[TIME]).abs().mean() < 0.1 * end_s
    assert charging[SHOWN].diff().dropna().between(0, 1).all()
    assert charging[SHOWN][: -len(charging) // 4].max() < 100
    assert (rows[SHOWN].iloc[-1], rows["time_to_full_second"].iloc[-1]) == (100, 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_display_never_moves_against_the_current_and_never_jumps(seed):
    rng = np.random.default_rng(seed)
    log = log_of(np.r_[drive(2000, seed), np.zeros(300), drive(1500, seed, 0.8)], soc=80)
    log[CURRENT] += rng.normal(0.03, 0.01, len(log))
    log[VOLTAGE] += rng.normal(0, 0.003, len(log))
    stream = model().stream(
        initial=rng.uniform(60, 95), rated_capacity_ah=2, voltage_limits=(2.8, 4.3)
    )
    rows = stream.estimate(log)
    change, plain = rows[SHOWN].diff()[1:], rows["soc_percent"].diff()[1:]
    assert (plain * log[CURRENT][1:] < 0).any()
    assert (change * log[CURRENT][1:] >= 0).all()
    assert change.abs().max() < 2.5 < plain.abs().max() + 2.4
    assert abs(rows[SHOWN].iloc[-1] - rows["soc_percent"].iloc[-1]) < 5


def test_the_display_shows_a_charge_that_happened_in_a_sleep():
    first, second = (log_of(np.full(900, -0.5), soc=soc) for soc in (35, 90))
    log = pd.concat([first, second.assign(**{TIME: second[TIME] + 30_000})])
    assert latest(log)[SHOWN] == pytest.approx(83, abs=6)


def test_a_restart_changes_nothing_and_states_open_with_and_without_limits():
    log = log_of(drive(2401))
    stream, plain = model().stream(**OPTIONS), model().stream(rated_capacity_ah=2)
    for own in (stream, plain):
        own.update(log[:1201])
    saved, before = json.loads(json.dumps(stream.state_dict())), stream.latest
    (again := model().stream(**OPTIONS)).load_state_dict(saved)
    assert again.latest == pytest.approx(before)
    pd.testing.assert_frame_equal(again.estimate(log[1201:]), stream.estimate(log[1201:]))

    again.load_state_dict(plain.state_dict())
    again.update(log[1201:])
    assert again.latest == pytest.approx(stream.latest, rel=0.1)
    plain.load_state_dict(saved)
    assert plain.update(log[1201:])[-1] == pytest.approx(stream.latest["soc_percent"])


def test_the_first_saved_state_with_limits_goes_on():
    saved = read_json(REPOSITORY / "tests/fixtures/limits_stream.json")
    (stream := model().stream(**OPTIONS)).load_state_dict(saved)
    assert stream.state_dict() == saved
    assert stream.latest == pytest.approx(latest(log_of(drive(1201))), rel=0.02)


def test_in_a_pack_the_limiting_cell_decides():
    def of_pack(*units):
        log = simulate_pack(
            cell(), [Unit(), Unit(), Unit(), *units], 4, np.random.default_rng(0)
        ).log
        return pd.Series(latest(log))

    even = of_pack(Unit())
    resisting, low = of_pack(Unit(joint_ohm=0.04)) / even, of_pack(Unit(points=-15)) / even
    alone = simulate_pack(cell(), [Unit()], 4, np.random.default_rng(0)).log
    one = pd.Series(latest(alone.iloc[:, :4]))
    assert even["discharge_limit_ampere"] == pytest.approx(one["discharge_limit_ampere"], rel=0.05)
    assert even["energy_watt_hour"] == pytest.approx(4 * one["energy_watt_hour"], rel=0.05)
    assert resisting[["discharge_limit_ampere", "charge_limit_ampere"]].between(0.4, 0.6).all()
    assert low["discharge_limit_ampere"] < 0.9 < low["charge_limit_ampere"]
    lost_wh = (1 - low["energy_watt_hour"]) * even["energy_watt_hour"]
    assert lost_wh == pytest.approx(4 * 0.15 * 2 * 3.5, rel=0.15)


def test_a_cell_that_is_measured_at_its_limit_stops_the_current_but_a_glitch_does_not():
    log = simulate_pack(cell(), [Unit()] * 4, 1, np.random.default_rng(0)).log
    glitch, high = log.copy(), log.copy()
    glitch.loc[len(log) - 50, "cell_02_voltage_volt"] = 1.0
    high.loc[len(log) - 5 :, "cell_02_voltage_volt"] = 4.3
    assert latest(glitch)[SHOWN] == pytest.approx(latest(log)[SHOWN], abs=0.5)
    assert latest(high)["charge_limit_ampere"] == 0 < latest(log)["charge_safe_ampere"]


def test_a_short_dip_to_the_limit_does_not_empty_the_display():
    log = log_of(np.full(1201, -1.0))
    dip = log.assign(**{VOLTAGE: log[VOLTAGE].mask(log[TIME].between(600, 612), 3.15)})
    assert latest(dip)[SHOWN] == pytest.approx(latest(log)[SHOWN], abs=2)


def test_limits_that_the_log_does_not_keep_get_a_note():
    _, notes = model().estimate_with_notes(
        log_of(drive(601)), rated_capacity_ah=2, voltage_limits=(2.5, 3.6)
    )
    assert "outside of 2.5 to 3.6 V" in " ".join(notes)


def test_the_ekf_gives_limits_too():
    ekf = batlight.load(REPOSITORY / "tests/fixtures/run_2/ekf.ckpt")
    rows = ekf.estimate(log_of(drive(601)), voltage_limits=LIMITS)
    assert (rows["discharge_limit_ampere"] > rows["discharge_safe_ampere"]).all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("any-nmc", {"voltage_limits": (4.2, 3)}, "the lower one first"),
        ("any-nmc", {"voltage_limits": 3.0}, "two voltages"),
        ("any-nmc", {"voltage_limits": (36, 50)}, "those of one cell"),
        ("any-nmc", {"horizon_s": 30}, "need --voltage-limits"),
        ("any-nmc", {"voltage_limits": LIMITS, "max_current_ampere": -1}, "--max-current"),
        ("lg-hg2-soc", {"voltage_limits": LIMITS}, "needs a model with a cell model"),
        ("tju-nca-life", {"voltage_limits": LIMITS}, "needs a model with a cell model"),
    ],
)
def test_wrong_options_are_refused(name, options, message):
    with pytest.raises(BatlightError, match=message):
        model(name).check(rated_capacity_ah=2, **options)


@pytest.mark.slow
def test_the_command_writes_the_limits_and_plots_them(cli, plots):
    log_of(drive(1201)).to_csv("log.csv", index=False)
    flags = "--capacity 2 --voltage-limits 3.2 4.15 --horizon 30 --max-current 9"
    flags += " -o out.csv --report out.html"
    assert cli("estimate", "any-nmc", "log.csv", *flags.split()).status == 0
    wanted = latest(log_of(drive(1201)), horizon_s=30, max_current_ampere=9)
    assert pd.read_csv("out.csv").iloc[-1].drop(TIME).to_dict() == pytest.approx(wanted, rel=1e-3)
    assert "The current limits" in Path("out.html").read_text("utf-8")
