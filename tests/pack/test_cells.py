"""The cells of a pack, from a model of one cell."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight import BatlightError
from batlight.cell.chemistry import Chemistry
from batlight.data import Battery
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE, cell_voltage
from batlight_plugins.pack import differences
from batlight_plugins.pack.differences import STATES, Differences, Shared
from batlight_plugins.pack.examples import CAPACITY_AH, example_pack
from batlight_plugins.pack.in_use import Unit, healthy_units, simulate_pack
from batlight_plugins.soc.curves import CURVE_POINTS
from tests.helpers import REPOSITORY, read_json

SIZE = {"rated_capacity_ah": CAPACITY_AH}
PLANTED = {3: "low_capacity", 6: "imbalance", 9: "self_discharge", 12: "high_resistance"}
FAULTS = "low_capacity|high_resistance|self_discharge|sensor"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def model(name="any-nmc"):
    return batlight.load(name)


example = cache(example_pack)


def pack_of(units, days=6, chemistry="nmc"):
    cell = Chemistry.named(chemistry).cell_model(CAPACITY_AH)
    return simulate_pack(cell, units, days, np.random.default_rng(1))


def cells_of(log, name="any-nmc", **options):
    return model(name).estimate_cells(log, **SIZE | options).set_index("cell")


def findings(cells):
    return {number: text for number, text in cells["finding"].items() if text}


def usable_soc(pack):
    held, room = (np.min(part * pack.capacities_ah, 1) for part in (pack.socs, 100 - pack.socs))
    return 100 * held / (held + room)


def test_each_planted_cell_is_named_with_its_cause_and_its_size():
    pack, cells = example(), cells_of(example().log)
    assert findings(cells) == PLANTED
    truth = {
        "soc_{}percent": pack.socs[-1],
        "capacity_{}ampere_hour": pack.capacities_ah,
        "soc_difference_{}percent": pack.socs[-1] - np.median(pack.socs[-1]),
        "capacity_difference_{}percent": 100 * pack.capacities_ah / np.median(pack.capacities_ah)
        - 100,
    }
    for column, values in truth.items():
        lower, upper = (cells[column.format(bound)] for bound in ("lower_", "upper_"))
        assert ((lower <= values) & (values <= upper)).all(), column
        assert np.abs(cells[column.format("")] - values).mean() < 1, column
    assert cells["self_discharge_percent_per_day"][9] == pytest.approx(0.47, abs=0.06)
    ohms = cells["resistance_ohm"]
    assert ohms[12] - ohms.median() == pytest.approx(0.004, rel=0.1)
    room_ah = (100 - pack.socs[-1]) * pack.capacities_ah / 100
    assert cells["balance_ampere_hour"][6] == pytest.approx(
        room_ah[5] - np.median(room_ah), abs=0.1
    )


def test_the_usable_charge_is_that_of_the_limiting_cells():
    """By hand: 8 points are lost at the bottom, and 4 at the top."""
    pack = pack_of([Unit(), Unit(points=-8), Unit(), Unit(points=4), Unit(), Unit()])
    rows = model().estimate(pack.log, **SIZE)
    last, mean = rows.iloc[-1], model().estimate(pack.log.iloc[:, :4], series=6, **SIZE).iloc[-1]
    assert (last["lowest_cell"], last["highest_cell"]) == (2, 4)
    assert last["soc_spread_percent"] == pytest.approx(12, abs=0.7)
    assert last["soh_percent"] / mean["soh_percent"] == pytest.approx(0.88, abs=0.015)
    errors = rows["soc_percent"] - np.interp(rows[TIME], pack.log[TIME], usable_soc(pack))
    assert errors[len(rows) // 2 :].abs().mean() < 1.5


def test_two_extremes_give_the_usable_soc_and_say_what_they_cannot_tell():
    log = example().log
    volts = log.filter(like="cell_")
    extremes = {
        "min_cell_voltage_volt": volts.min(axis=1),
        "max_cell_voltage_volt": volts.max(axis=1),
    }
    log = log.drop(columns=volts.columns).assign(**extremes)
    rows, notes = model().estimate_with_notes(log, **SIZE)
    errors = rows["soc_percent"] - np.interp(rows[TIME], log[TIME], usable_soc(example()))
    assert errors[len(rows) // 2 :].abs().mean() < 2
    assert rows["soc_spread_percent"].iloc[-1] == pytest.approx(np.ptp(example().socs[-1]), abs=1.5)
    assert rows["lowest_cell"].isna().all()
    assert "cannot tell which cell" in " ".join(notes)
    with pytest.raises(BatlightError, match="needs the voltage of each cell"):
        cells_of(log)


@pytest.mark.parametrize("since", [0, 0.5])
@pytest.mark.parametrize("reading", [65.535, 0.0, np.nan, "stuck"])
def test_a_dead_channel_is_a_sensor_finding_and_harms_no_other_cell(reading, since):
    log, sound = example().log.copy(), cells_of(example().log)
    first, column = int(since * len(log)), cell_voltage(5)
    log.loc[first:, column] = log[column][first] if reading == "stuck" else reading
    log[VOLTAGE] = log.filter(like="cell_").sum(axis=1)
    cells = cells_of(log)
    assert findings(cells) == PLANTED | {5: "sensor"}
    shown = ["soc_percent", "capacity_difference_percent", "soc_difference_percent"]
    assert (cells[shown] - sound[shown]).drop(5).abs().max().max() < 0.4
    width = cells["soc_difference_upper_percent"] - cells["soc_difference_lower_percent"]
    assert width[5] > 3 * width.median()
    rows, before = (model().estimate(own, **SIZE) for own in (log, example().log))
    assert (rows["soc_percent"] - before["soc_percent"]).abs().mean() < 0.5


def test_a_cell_that_follows_no_other_makes_the_pack_untrusted():
    log = example().log[:3000].copy()
    log.loc[2500:, cell_voltage(2)] = np.random.default_rng(0).uniform(2, 4.5, 500).round(3)
    rows, notes = model().estimate_with_notes(log, **SIZE)
    assert (rows["trusted"][:2400].all(), rows["trusted"][-300:].any()) == (True, False)
    assert "does not follow the others" in " ".join(notes)
    assert cells_of(log)["finding"][2] == "sensor"


@pytest.mark.parametrize("points", [-10, -25, 15])
def test_with_a_wrong_curve_a_cell_far_out_of_balance_is_still_no_fault(points):
    cell = model("lg-hg2-bms").cell
    units = [Unit(points=(points == -25) * 8 - (points == 15) * 8) for _ in range(6)]
    units[1] = Unit(points=units[0].points + points)
    log = simulate_pack(cell, units, 8, np.random.default_rng(0)).log
    assert findings(cells_of(log, rated_capacity_ah=3)) == {2: "imbalance"}


def test_a_cell_that_is_balanced_by_hand_does_not_leak():
    before, after = (pack_of([Unit(), Unit(points=p), Unit(), Unit()], 10).log for p in (8, 0))
    log = pd.concat([before[before[TIME] < 5 * 86400], after[after[TIME] >= 5 * 86400]])
    cells = cells_of(log)
    assert (findings(cells), abs(cells["soc_difference_percent"][2]) < 1) == ({}, True)


def test_cells_that_are_logged_in_turn_are_no_failed_sensors():
    log = example().log.copy()
    for number in range(1, 15):
        log.loc[log.index % 3 != number % 3, cell_voltage(number)] = np.nan
    assert findings(cells_of(log)) == PLANTED


def test_a_log_with_only_some_cells_says_so_and_may_count_from_zero():
    log = example().log[:300].iloc[:, :13].rename(columns={cell_voltage(9): cell_voltage(0)})
    assert "9 cells, but the pack has 14" in " ".join(model().estimate_with_notes(log, **SIZE)[1])
    assert cells_of(log).index.tolist() == list(range(1, 10))


def test_with_no_usable_cell_voltage_no_cell_is_called_healthy(cli):
    log = example().log[:900].copy()
    log.iloc[300:, 4:] = 65.535
    log.to_csv("pack.csv", index=False)
    result = cli("estimate", "any-nmc", "pack.csv", "--capacity=20", "-o", "soc.csv")
    assert ("cannot be judged" in result.out, "no fault" in result.out) == (True, False)
    assert "follows the pack's voltage" in result.err


def test_a_few_bad_readings_are_counted_and_are_no_finding():
    log = example().log.copy()
    log.loc[::500, cell_voltage(5)] = 65.535
    assert findings(cells_of(log)) == PLANTED
    assert "set aside: about 16." in " ".join(model().estimate_with_notes(log, **SIZE)[1])


def test_dead_probes_are_set_aside():
    log = example().log[:2000]
    probes = dict(enumerate([-40, 21, 215, 22, -40, 23, -40], 1))
    probes = {f"probe_{number:02}_temperature_celsius": v for number, v in probes.items()}
    with_probes = log.drop(columns=SURFACE_TEMPERATURE).assign(**probes)
    rows, notes = model().estimate_with_notes(with_probes, **SIZE)
    pd.testing.assert_frame_equal(rows, model().estimate(log, **SIZE))
    assert "dead probes" in " ".join(notes)


def test_a_current_from_another_moment_accuses_no_cell():
    log = example().log.copy()
    log[CURRENT] = log[CURRENT].shift(fill_value=0)
    assert findings(cells_of(log)) == PLANTED


def test_a_setting_or_a_voltage_of_the_balancer_is_no_balancing():
    others = ["Unbalance (mV)", "Balance Capacity (Ah)", "Balancing time (s)", "Balancing switch"]
    own = ["Balancer active", "cell_03_balancing", "Balance current (A)"]
    log = example().log[:5].assign(**dict.fromkeys(others + own, 1))
    assert Battery().as_logged(log).balancing == tuple(own)


@pytest.mark.parametrize("column", ["balancing", "cell_02_balancing"])
def test_logged_balancing_is_no_leak(column):
    units = healthy_units(8, np.random.default_rng(0))
    units[4] = replace(units[4], leak_percent_per_day=0.5)
    pack = pack_of(units, days=14)
    log, cell = pack.log, Chemistry.named("nmc").cell_model(CAPACITY_AH)
    bleeds = log[CURRENT].rolling(20).min() > 0.25 * CAPACITY_AH
    socs = pack.socs[:, 1]
    log[cell_voltage(2)] += cell.ocv(socs - 5 * bleeds.cumsum() / bleeds.sum()) - cell.ocv(socs)
    assert cells_of(log)["finding"][2] == "self_discharge"
    log[column] = np.where(bleeds, "on", "off") if column == "balancing" else bleeds
    cells = cells_of(log)
    assert cells["finding"][2] == "imbalance"
    assert cells["self_discharge_upper_percent_per_day"][5] > 0.47  # it is not ruled out
    log[column] = bleeds & (log[TIME] < 3 * 86400)
    assert cells_of(log)["finding"][5] == "self_discharge"


def test_on_lfp_the_resistance_shows_and_the_rest_has_wide_bounds():
    units = healthy_units(8, np.random.default_rng(0))
    units[2] = replace(units[2], joint_ohm=0.004)
    cells = cells_of(pack_of(units, chemistry="lfp").log, "any-lfp")
    assert findings(cells) == {3: "high_resistance"}
    assert (cells["capacity_difference_lower_percent"] < -3).all()


def test_a_model_with_a_network_follows_a_pack_too():
    cell = model("lg-hg2-bms").cell
    units = [Unit(), Unit(joint_ohm=0.03), Unit(), Unit(points=-5), Unit()]
    log = simulate_pack(cell, units, 4, np.random.default_rng(0)).log
    cells = model("lg-hg2-bms").estimate_cells(log).set_index("cell")
    assert findings(cells) == {2: "high_resistance", 4: "imbalance"}
    with pytest.raises(BatlightError, match="no cell model"):
        model("lg-hg2-soc").estimate_cells(log)


def test_the_log_of_one_cell_stays_one_although_it_has_further_voltages():
    log = example().log[:500]
    mean = log.assign(**{VOLTAGE: log[VOLTAGE] / 14})
    rows = model().estimate(mean, **SIZE)
    pd.testing.assert_frame_equal(rows, model().estimate(mean.iloc[:, :4], **SIZE))


def test_a_stream_gives_the_same_cells_in_any_pieces_and_after_a_restart():
    log, stream = example().log[:1500].drop(columns=VOLTAGE), model().stream(**SIZE)
    for sample in log[:5].to_dict("records"):
        stream.step(sample)
    stream.update(log[5:700])
    saved, stream = json.dumps(stream.state_dict()), model().stream(**SIZE)
    stream.load_state_dict(json.loads(saved))
    stream.update(log[700:])
    pd.testing.assert_frame_equal(stream.cells, model().estimate_cells(log, **SIZE), atol=0.01)
    last = model().estimate(log, **SIZE).iloc[-1]
    assert stream.latest == pytest.approx(last.drop(TIME).to_dict(), abs=0.01)


def test_the_first_saved_state_of_a_pack_goes_on():
    saved = read_json(REPOSITORY / "tests/fixtures/cells_stream.json")
    stream = model().stream(**SIZE)
    stream.load_state_dict(saved)
    assert stream.state_dict() == saved
    assert stream.cells["finding"].tolist() == ["", "high_resistance", "", "imbalance"]


def test_the_loops_do_what_the_step_of_the_exports_does():
    torch.manual_seed(0)
    count, steps = 5, 60

    def some(*shape):
        return torch.rand(1, steps, *shape)

    volt = 3.7 + 0.05 * some(count)
    volt[:, 20:, 0], volt[:, 30:40, 1], volt[:, 45:, 2] = 3.72, 0, 4.3
    numbers = {name: 0.01 * some() for name in ("days", "slope", "moved", "rate")}
    shared = Shared(
        volt=volt,
        observation=0.1 * some(STATES),
        gain=some(STATES),
        lever=some() - 0.5,
        places=100 * some(2),
        slides=some(2),
        ocv=0.01 * some(),
        beside=3.7 + 0 * some(),
        limit=0.03 + 0.01 * some(),
        **numbers,
    )
    curves = 0.005 * torch.rand(2, CURVE_POINTS).cumsum(1)
    state = Differences(torch.zeros(STATES, count), *torch.zeros(5, count))
    after = differences.follow(shared, Differences(*(v[None, None] for v in state)), curves)
    for step in range(steps):
        state = differences.one_step(Shared(*(v[0, step] for v in shared)), state, curves)
    for looped, stepped in zip(after, state, strict=True):
        torch.testing.assert_close(looped[0, -1], stepped, atol=1e-4, rtol=1e-4)
    assert state.unseen[0] > 0 < state.stray[2]


@pytest.mark.slow
def test_the_command_writes_the_cells_and_a_page_that_opens_with_the_findings(cli, plots):
    example().log.to_csv("pack.csv", index=False)
    flags = "--capacity 20 -o soc.csv --cells cells.csv --curves socs.csv --report pack.html"
    result = cli("estimate", "any-nmc", "pack.csv", *flags.split())
    assert "Cell 9 leaks" in result.out
    assert findings(pd.read_csv("cells.csv", index_col="cell").fillna("")) == PLANTED
    assert pd.read_csv("soc.csv")["lowest_cell"].dtype == int
    socs = pd.read_csv("socs.csv").iloc[-1]
    assert np.abs(socs.drop(TIME) - example().socs[-1]).max() < 2
    page = Path("pack.html").read_text("utf-8")
    assert page.index("<h2>") < page.index("Cell 3 has lost capacity") < page.index("<h2>SOC")
    assert ("no safety system" in page, page.count("<img")) == (True, 3)
    example().log.iloc[:, :4].to_csv("whole.csv", index=False)
    flags = "--capacity 20 --series 14 -o new.csv --cells none.csv"
    assert "each cell" in cli("estimate", "any-nmc", "whole.csv", *flags.split()).err
    assert not Path("new.csv").exists()


@pytest.mark.slow
def test_the_known_cells_of_the_real_cars(real_data):
    def found(car, rows=None, ah=120):
        log = batlight.read(real_data / f"ev_faults/car{car}.parquet")[:rows]
        return cells_of(log, rated_capacity_ah=ah)["finding"]

    assert found(2)[lambda texts: texts.str.contains(FAULTS)].to_dict() == {83: "self_discharge"}
    assert found(3)[lambda texts: texts != ""].to_dict() == {3: "imbalance", 82: "imbalance"}
    assert not found(4, 14_900, 134).str.contains(FAULTS).any()
    assert not found(1).str.contains(FAULTS).any()
