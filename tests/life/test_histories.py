"""Histories as users have them: late, short, of another type, or wrongly recorded."""

import itertools
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import batlight
from batlight.errors import BatlightError
from batlight.export import export
from batlight_plugins.life.cleaning import STEP, has_step
from batlight_plugins.life.datamodule import Life, LifeDataModule
from batlight_plugins.life.examples import capacities
from batlight_plugins.life.history import History
from tests.common.test_own_files import NO_LOGS
from tests.helpers import REPOSITORY, experiment_of
from tests.life.test_life import loaded

AH = "capacity_ampere_hour"
CYCLES = np.arange(1, 341)
CELL = pd.DataFrame({"cycle": CYCLES, AH: 0.035 * (88 - 0.024 * CYCLES + 8 * np.exp(-CYCLES / 45))})
TRUE_END = 542  # where that curve meets 75 % of 3.5 Ah
CHECK_UPS = CELL[39::50]
BOUNDS = ["eol_lower_cycle", "eol_upper_cycle"]


@pytest.fixture(scope="module")
def model():
    return batlight.load("tju-nca-life")


def forecast(model, table, **given):
    rows, notes = model.estimate_with_notes(table, **given)
    (row,) = rows.itertuples()
    return row, " ".join(notes)


def with_last(table, *capacities_ah):
    return table.assign(**{AH: [*table[AH][: -len(capacities_ah)], *capacities_ah]})


@pytest.mark.parametrize(
    "table",
    [CELL[20:], CELL[50:], CELL[200:], CHECK_UPS, CELL[::113], CELL[::339], CELL[-2:]],
    ids=lambda table: f"{len(table)} rows",
)
def test_a_late_or_short_history_gives_the_same_end_and_no_narrower_interval(model, table):
    (whole, _), (row, notes) = forecast(model, CELL), forecast(model, table)
    assert (row.trusted, notes) == (True, "")
    assert row.eol_cycle == pytest.approx(TRUE_END, rel=0.1)
    assert row.eol_lower_cycle < TRUE_END < row.eol_upper_cycle
    widths = [one.eol_upper_cycle - one.eol_lower_cycle for one in (whole, row)]
    assert widths[1] > 0.85 * widths[0]


def test_the_intervals_of_a_fit_hold_for_late_and_short_histories(life_run):
    cells, model = capacities([f"n{n}" for n in range(20)]), batlight.load(life_run)
    ends = cells[cells[AH] < 1.6].groupby("cell").cycle_count.min()
    cells["end"] = cells.cell.map(ends)
    known = pd.concat(
        cells[cells.cycle_count <= share * cells.end].assign(
            cell=lambda t, s=share: t.cell + str(s)
        )
        for share in (0.25, 0.5, 0.75)
    ).groupby("cell")
    for rows in (slice(30, None), slice(None, None, 50), [-3, -2, -1]):
        table = model.estimate_with_notes(known.nth(rows))[0].join(known.end.first(), "cell")
        assert table.end.between(*(table[name] for name in BOUNDS)).mean() >= 0.85


def test_discharge_curves_are_read_from_whole_and_from_late_histories():
    def history(rate, cycles):
        """Only the curves tell how fast the cell ages."""
        volt = np.linspace(3, 4, 20)
        curves = {n: (volt, (100 - rate * n) * (4 - volt)) for n in cycles}
        return History(cycles.astype(float), 100 - 0.01 * cycles, curves)

    class Curved(LifeDataModule):
        def load_lives(self):
            rates = np.geomspace(0.01, 0.05, 12)
            lives = {f"c{rate}": Life(history(rate, CYCLES[:100]), 20 / rate) for rate in rates}
            return {"train": lives, "val": {}, "test": {}}

    network, _ = loaded(None, "life_demo", **{"data.cells": 7})
    (data := Curved(rated_capacity_ah=2, at_cycle=100)).setup("fit")
    network.calibrate(data.calibration_batches())
    sampler = data.spec.sampler
    for rate, first in itertools.product((0.0125, 0.04), (0, 30)):
        batch = sampler.batch([sampler.sample(history(rate, CYCLES[first:100]), {})])
        assert 100 + network.eval()(batch).item() == pytest.approx(20 / rate, rel=0.15)


def test_released_weights_are_not_trusted_with_a_late_history():
    released = batlight.load(REPOSITORY / "tests/fixtures/run_2/tju-nca-life.ckpt")
    whole, _ = forecast(released, CELL)
    assert (whole.eol_cycle, whole.trusted) == (531, True)
    for table in (CELL[10:], CELL[::339]):
        row, notes = forecast(released, table)
        assert not row.trusted
        assert "Train the model again" in notes


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (CELL.assign(**{AH: CELL[AH] * 2 / 3.5}), "already under the end of life.*--capacity"),
        (CELL.assign(**{AH: CELL[AH] * 3 / 3.5}), "no cell had this SOH at this age.*--capacity"),
        (CELL.assign(**{AH: CELL[AH] * 1.2}), "no cell had this SOH at this age.*--capacity"),
        (CELL[150:].assign(cycle=CYCLES[:190]), "Count the cycles from the new cell"),
        (pd.concat([CELL, CELL.assign(**{AH: 0.98 * CELL[AH]})]), "name them in a column 'cell'"),
        (pd.concat([CELL, CELL.assign(**{AH: 0.98 * CELL[AH]})]).sort_values("cycle"), "several"),
        (with_last(CHECK_UPS, 2.6), "Add another check-up"),
        (with_last(CELL[::339], 1.5), "Add another check-up"),
    ],
)
def test_a_doubtful_history_is_not_trusted_and_the_note_says_why(model, table, cause):
    row, notes = forecast(model, table)
    assert not row.trusted
    assert pd.Series(notes).str.contains(cause).all(), notes


def test_a_smaller_cell_is_trusted_with_its_capacity(model):
    row, notes = forecast(model, CELL.assign(**{AH: CELL[AH] * 2 / 3.5}), rated_capacity_ah=2)
    assert (row.eol_cycle, row.trusted, notes) == (forecast(model, CELL)[0].eol_cycle, True, "")


@pytest.mark.parametrize(("table", "low"), [(CELL, 1), (CELL, 5), (CELL[::5], 4), (CHECK_UPS, 1)])
def test_partial_last_discharges_do_not_end_the_life(model, table, low):
    row, notes = forecast(model, with_last(table, *[1.5] * low))
    assert (row.past_end, row.trusted) == (False, False)
    assert row.eol_cycle == forecast(model, table[:-low])[0].eol_cycle
    assert "partial discharge" in notes


@pytest.mark.parametrize(
    "table",
    [
        with_last(CHECK_UPS, 2.0, 2.0),
        with_last(CHECK_UPS, 2.55, 2.54, 2.5),
        with_last(CHECK_UPS, 1.9, 1.4),
        with_last(CELL[::169], 2.0, 2.0),
        with_last(CELL, *[1.5] * 8),
        with_last(CELL, 2.2, *[1.5] * 100),
        with_last(CELL[::5], 2.5, 2.47, 2.44, 2.41, 2.38),
    ],
    ids=lambda table: f"{len(table)} rows to {table[AH].iloc[-1]}",
)
def test_a_step_is_not_trusted_however_many_rows_follow(model, table):
    row, notes = forecast(model, table)
    assert (row.trusted, notes) == (False, STEP)
    assert row.eol_lower_cycle < TRUE_END < row.eol_upper_cycle or len(table) == 3  # one is whole


def test_a_step_that_stays_over_the_end_of_life_is_not_trusted(model):
    row, notes = forecast(model, CELL.assign(**{AH: CELL[AH] - 0.16 * (CYCLES > 300)}))
    assert (row.past_end, row.trusted, notes) == (False, False, STEP)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["life_severson", "life_sdu", "life_tju", "life_rwth"])
def test_real_knees_are_no_steps(recipe, real_data, monkeypatch):
    """SDU_32 has a true step: 7 points in one cycle."""
    monkeypatch.setenv("BATLIGHT_DATA", str(real_data))
    data = experiment_of([f"--config={recipe}"]).datamodule
    steps = {
        name
        for name, (history, end) in data.load_lives()["train"].items()
        for every in ((1, 5, 20) if history.is_dense else (1,))
        if has_step(history.take(slice(None, None, every)), end)
    }
    assert steps <= {"SDU_32"}


@pytest.mark.parametrize(
    "table", [CELL.assign(**{AH: s * CELL[AH]}) for s in (0.5, 0.8)] + [with_last(CELL[::339], 1.5)]
)
def test_an_end_that_is_not_trusted_has_an_interval(model, table):
    row, _ = forecast(model, table)
    assert (row.past_end, row.trusted) == (True, False)
    assert row.eol_lower_cycle <= row.eol_cycle < row.eol_upper_cycle
    overview = model.target.overview(model.estimates(table).table, "Interval")
    assert overview["Interval"] == f"{row.eol_lower_cycle:,} to {row.eol_upper_cycle:,}"


def test_a_fall_that_the_fade_leads_to_ends_the_life(model):
    led_to = pd.DataFrame({"cycle": [1, 150, 300, 450, 600], AH: [3.3, 3.0, 2.85, 2.72, 2.58]})
    knee = with_last(CHECK_UPS, 2.5, 2.1)
    later_step = pd.concat([led_to, pd.DataFrame({"cycle": [610, 700, 800], AH: 1.5})])
    for table in (led_to, knee, later_step):
        row, _ = forecast(model, table)
        assert (row.past_end, row.trusted) == (True, True)
        assert row.eol_lower_cycle == row.eol_upper_cycle


@pytest.mark.parametrize(
    ("table", "right", "note"),
    [
        (CELL.assign(cycle=(CYCLES - 1) % 200 + 1), CELL, "count is continued"),
        (CELL.assign(cycle=CYCLES % 100), CELL, "count is continued"),
        (CELL.assign(cycle=(CYCLES - 1) % 339 + 1), CELL, "count is continued"),
        (CELL.assign(cycle=(CYCLES - 1) % 200 + 1)[::50], CELL[::50], "count is continued"),
        (CELL.assign(**{AH: CELL[AH].where(CYCLES % 50 > 0, 0)}), CELL, "0 or less are left out"),
        (pd.concat([CELL, CELL]), CELL, "several rows"),
        (pd.concat([CHECK_UPS, with_last(CHECK_UPS[-1:], 1.5)]), CHECK_UPS, "several rows"),
        (with_last(CHECK_UPS, 1.5, CELL[AH][339]), CHECK_UPS.drop(289), "a partial one"),
        (CELL[::-1], CELL, ""),
        (CELL.sample(frac=1, random_state=0), CELL, ""),
        (CELL.assign(Channel=1 + CYCLES // 100), CELL, ""),
    ],
)
def test_a_history_is_repaired_with_a_note(model, table, right, note):
    (row, notes), (expected, _) = forecast(model, table), forecast(model, right)
    assert (row.last_cycle, row.trusted) == (expected.last_cycle, True)
    assert row.eol_cycle == pytest.approx(expected.eol_cycle, abs=2)
    assert note in notes if note else not notes


@pytest.mark.parametrize("source", ["memory", "csv", "parquet"])
@pytest.mark.parametrize(("column", "names"), [("Channel", ["1", "2"]), ("cell", ["NA", "null"])])
def test_each_cell_keeps_its_name_and_its_history(cli, model, source, column, names):
    parts = [CELL, CELL.assign(**{AH: 0.98 * CELL[AH]})]
    table = pd.concat(part.assign(**{column: n}) for n, part in zip(names, parts, strict=True))
    if source == "memory":
        rows, _ = model.estimate_with_notes(table)
    else:
        getattr(table, f"to_{source}")(f"in.{source}", index=False)
        assert cli("estimate", "tju-nca-life", f"in.{source}", "-o=out.parquet").status == 0
        rows = pd.read_parquet("out.parquet")
    assert rows.cell.tolist() == names
    assert rows.eol_cycle.tolist() == [forecast(model, part)[0].eol_cycle for part in parts]


def test_training_names_odd_lives_and_uses_no_impossible_one():
    table = capacities(9, 25)
    for cell, factor in {"c0": 1 / 30, "c1": 7000}.items():
        table["cycle_count"] = table.cycle_count * np.where(table.cell == cell, factor, 1)
    pd.DataFrame({"cell": ["c2", "c3"], "cycle_life": [20, 4_000_000]}).to_csv("lives.csv")
    _, data = loaded({"all": table}, **{"data.lives": "lives.csv"})
    notes = {name: " ".join(own) for name, own in data.summary().notes.items()}
    assert [name for name in notes if "unusually" in notes[name]] == ["Cell c0", "Cell c1"]
    assert [name for name in notes if "impossible" in notes[name]] == ["Cell c2", "Cell c3"]
    assert all(200 < data.lives[name].end_cycle < 2000 for name in ("c2", "c3"))


def test_training_names_a_cell_with_a_step():
    table = capacities(9, 25)
    table.loc[(table.cell == "c0") & (table.cycle_count > 100), AH] = 1.0
    notes = loaded({"all": table})[1].summary().notes
    assert [name for name in notes if STEP in notes[name]] == ["Cell c0"]


def test_files_without_a_history_are_left_out_and_named(cli):
    Path("cells").mkdir()
    capacities(9, 25).to_csv("cells/all.csv", index=False)
    others = {name: text for name, (text, _) in NO_LOGS.items()}
    others["c1_Metadata.csv"] = "Item ID,Schedule,Creator\n1,a.sdx,me\n"
    others["c2_Metadata.csv"] = "test_id,date,mass\n7,2024-05-13,45\n"
    others["list.csv"] = "file,capacity_ah\na.csv,2\nb.csv,2\n"
    for name, text in others.items():
        Path("cells", name).write_text(text)
    _, data = loaded("cells")
    assert len(data.lives) == 9
    for name in others:
        (note,) = data.summary().notes[name]
        assert note.startswith("The file is left out.")
        assert note.endswith("Life needs a log, or a table with cycles and capacities.")
    result = cli("estimate", "tju-nca-life", "cells/*", "--capacity=2", "-o=out.csv")
    assert (result.status, len(pd.read_csv("out.csv"))) == (0, 9)
    assert all(name in result.err for name in others)
    assert "Nor can it" not in result.err

    with pytest.raises(BatlightError, match=r"^\S*a_empty.csv: It is empty. Export it again.$"):
        loaded("cells/a_empty.csv")
    CELL.assign(**{AH: 1000 * CELL[AH]}).to_csv("cells/wrong_unit.csv", index=False)
    with pytest.raises(BatlightError, match=r"wrong_unit\.csv: .*Check the unit"):
        loaded("cells")


def test_training_refuses_two_cells_under_one_name():
    table = capacities(9, 25).replace({"cell": {"c1": "c0"}})
    with pytest.raises(BatlightError, match="Cell c0: The same cycles appear more than once"):
        loaded({"all": table})


@pytest.mark.slow
def test_no_cell_of_another_type_is_trusted(model, real_data):
    table = pd.read_parquet(real_data / "sdu_charge/capacity.parquet")
    for last in (30, 200):
        known = table[table.cycle_count <= last]
        assert not model.estimate_with_notes(known, rated_capacity_ah=2.4)[0].trusted.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cases"),
    [
        (
            "tju-nca-life",
            [
                (CELL, None),
                (CELL[50:], None),
                (CELL.assign(**{AH: 1.3 * CELL[AH]}), "other_level"),
                (CELL.assign(**{AH: CELL[AH] + 0.08 * np.sin(CYCLES / 15)}), "other_fade"),
                (CELL.assign(cycle=20 * CYCLES), "outside_training"),
                (CELL.assign(**{AH: 0.7 * CELL[AH]}), "past_end"),
            ],
        ),
        (
            REPOSITORY / "tests/fixtures/run_2/tju-nca-life.ckpt",
            [(CELL[2:], None), (CELL[50:], "late_start")],
        ),
    ],
    ids=["packaged", "released"],
)
def test_onnx_gives_the_trust_of_python_after_its_released_outputs(name, cases):
    about, model = export(name, "graph", format="onnx"), batlight.load(name)
    assert about["outputs"][3:12] == ["novelty", *(f"share_{n}" for n in range(1, 9))]
    session = onnxruntime.InferenceSession("graph/model.onnx")
    for table, cause in cases:
        batch = model.sampler.batch(model.sampler.find(table)[0])
        sample = {"inputs": batch.inputs[0].numpy(), "time_s": batch.time_s[0].numpy()}
        *_, trusted, status = session.run(None, sample)
        assert trusted.item() is forecast(model, table)[0].trusted is (cause is None)
        found = [name for bit, name in enumerate(about["status_bits"]) if status.item() >> bit & 1]
        assert cause in found if cause else not found
