"""A model from one slow test, or from a table of the OCV."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight import BatlightError
from batlight.runs.recipes import packaged_recipes
from batlight_plugins.soc.slow_test.datamodule import SlowTestFile
from tests.helpers import cell_table, code_blocks, experiment_of, read_json
from tests.service_logs import CAPACITY_AH, day, ocv, ohm

FIT = "fit", "--config=my_cells_soc", "--data.files=slow.csv", "--data.rated_capacity_ah=2"
SOCS = np.array([10.0, 30, 50, 70, 90])


def lfp(soc):
    return np.interp(soc, [0, 3, 10, 30, 70, 97, 100], [2.5, 3.0, 3.2, 3.28, 3.31, 3.35, 3.55])


def made_up_test(*steps, start=100.0, curve=ocv):
    """Each step is a C-rate and its hours. The column `truth` is the SOC."""
    c_rate = np.concatenate([np.full(round(60 * hours), rate) for rate, hours in steps])
    soc = start + 100 / 60 * (c_rate.cumsum() - c_rate / 2)
    ampere = CAPACITY_AH * c_rate
    volt = curve(soc) + 1.5 * ohm(25) * ampere
    return cell_table(60.0 * np.arange(len(soc)), volt, ampere, truth=soc)


DOWN, UP, REST = (-0.05, 20), (0.05, 20), (0, 1)
BOTH = made_up_test(REST, DOWN, REST, UP, REST)


def curve_of(table, **options):
    data = SlowTestFile(files="unused", **{"rated_capacity_ah": CAPACITY_AH} | options)
    data.use_tables({"slow": table})
    data.setup("fit")
    return data.curve


def fitted(table, **overrides):
    given = {"data.files": {"slow": table}, "data.rated_capacity_ah": CAPACITY_AH}
    return batlight.fit("my_cells_soc", given | overrides, quiet=True)


def test_one_slow_test_gives_a_whole_run_that_serves(cli, plots):
    BOTH.drop(columns="truth").to_csv("slow.csv", index=False)
    result = cli(*FIT, "--data.chemistry=nmc", "--trainer.max_epochs=3", "--run_dir=run")
    assert result.status == 0, result.err
    assert "slow.csv is one slow test" in result.out.splitlines()[0]
    assert not {"test", "val"} & read_json(Path("run/metrics.json")).keys()
    page = Path("run/report.html").read_text("utf-8")
    assert ("data:image/png" in page, "from the chemistry" in page) == (True, True)
    assert not re.search(r"\bMAE\b", re.sub('base64,[^"]*', "", page) + result.out)

    model, log = batlight.load("run"), day(0, 10)
    np.testing.assert_allclose(model.cell.ocv(SOCS), ocv(SOCS), atol=0.005)
    estimates = model.estimate(log)
    truth = np.interp(estimates.test_time_second, log.test_time_second, log.soc_percent)
    assert (estimates.soc_percent - truth).abs().mean() < 3
    assert estimates.trusted.all()
    assert (estimates.soc_upper_percent > estimates.soc_lower_percent).all()
    whole, second = model.stream(), model.stream()
    whole.update(log[:500])
    second.load_state_dict(whole.state_dict())
    np.testing.assert_allclose(second.update(log[500:900]), whole.update(log[500:900]), atol=1e-3)

    assert cli("fit", "--config=run/config.yaml", "--run_dir=again").status == 0
    assert batlight.load("again").network.fingerprint() == model.network.fingerprint()
    assert cli("report", "run", "again", "-o", "both.html").status == 0
    assert "holds no data out" in cli("test", "--config=run/config.yaml").err
    assert "Remove --init_from" in cli("fit", "--config=run/config.yaml", "--init_from=run").err


@pytest.mark.parametrize(
    ("steps", "start", "kind"),
    [
        ([DOWN], 100, "a discharge at C/20"),
        ([REST, UP], 0, "a charge at C/20"),
        ([UP, REST, DOWN], 0, "a charge at C/20 and a discharge at C/20"),
        ([(1, 0.5), REST, (-0.2, 5), (0, 50)], 50, "a discharge at C/5"),
        ([(-0.05, 14), UP], 70, "a discharge at C/20 and a charge at C/20"),
        (
            [(-0.05, 10), REST, (-0.05, 10), (0.1, 6)],
            100,
            "a discharge at C/20 and a charge at C/10",
        ),
        ([DOWN, UP, DOWN, UP], 100, "a discharge at C/20 and a charge at C/20"),
    ],
)
def test_the_labels_are_the_true_soc(steps, start, kind):
    curve = curve_of(made_up_test(*steps, start=start))
    volt, ampere, _, soc = (values[10:-10] for values in curve.series)
    assert (curve.kind, curve.chemistry) == (kind, "nmc")
    assert np.quantile(np.abs(ocv(soc) + 1.5 * ohm(25) * ampere - volt), 0.95) < 0.01
    assert len(volt) < 360 * 45  # a long rest is cut


def test_failed_readings_and_a_sensor_offset_do_no_harm():
    log = BOTH.assign(current_ampere=BOTH.current_ampere - 0.003)
    log.loc[300, "current_ampere"], log.loc[700, "voltage_volt"] = 655.35, 65.535
    soc = curve_of(log).series.soc_percent
    assert (soc[0], soc.min(), soc[-1]) == pytest.approx((100, -3, 100), abs=1)


def test_the_chemistry_completes_a_test_that_stops_early():
    run = fitted(made_up_test(REST, (-0.05, 15), curve=lfp), **{"intervals.level": 0.5})
    model = batlight.load(run)
    assert (run.metrics["chemistry"], model.network.head.chemistry) == ("lfp", "lfp")
    assert model.cell.ocv(15) == pytest.approx(lfp(15), abs=0.05)
    assert model.network.intervals.half_widths == pytest.approx([0.674 / 1.645], abs=0.001)
    assert model.network.input_ranges["current_ampere"][0] < -10


@pytest.mark.parametrize(
    ("names", "scales"),
    [(["SOC", "OCV"], [0.01, 1]), (["State of charge (%)", "Voltage [mV]"], [1, 1000])],
)
def test_a_table_may_have_any_unit_and_order(names, scales):
    soc = np.random.default_rng(0).permutation(np.arange(0, 101, 5.0))
    series = curve_of(pd.DataFrame(np.c_[soc, ocv(soc)] * scales, columns=names)).series
    np.testing.assert_allclose(np.interp(SOCS, series.soc_percent, series.volt), ocv(SOCS), 1e-3)


def test_a_table_may_have_the_units_in_its_values():
    rows = [(f"{soc}%", f"{ocv(soc):.3f} V") for soc in range(0, 101, 25)]
    assert curve_of(pd.DataFrame(rows, columns=["SOC", "OCV"])).kind == "a table of 5 points"


def test_the_table_of_the_manual_gives_a_model_with_a_copy_of_the_template(cli):
    Path("ocv.csv").write_text(*code_blocks("soc/slow-test.md", "text"))
    template = packaged_recipes()["my_cells_soc"].read_text("utf-8")
    Path("mine.yaml").write_text(template.replace("files: cells ", "files: ocv.csv "))
    result = cli("fit", "--config=mine.yaml", "--run_dir=run")
    assert "ocv.csv is a table of the OCV" in result.out, result.err
    np.testing.assert_allclose(batlight.load("run").cell.ocv([25, 75]), [3.58, 3.97], atol=0.005)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (made_up_test((-0.05, 15), start=75), {}, "never full"),
        (made_up_test((-0.05, 8)), {}, "39.9 % of the rated 2 Ah. It must cover 70 %"),
        (
            BOTH,
            {"rated_capacity_ah": 2000},
            "from full to empty. Give data.rated_capacity_ah in Ah",
        ),
        (BOTH, {"rated_capacity_ah": 1}, "200.0 % of the rated 1 Ah"),
        (BOTH, {"chemistry": "lfp"}, "is that of nmc"),
        (BOTH.assign(voltage_volt=4 * BOTH.voltage_volt), {}, "several cells in series"),
        (BOTH.assign(voltage_volt=BOTH.voltage_volt - 1.4), {}, "not that of an NMC"),
        (BOTH.drop(index=range(300, 600)), {}, "pauses under load"),
        (made_up_test(REST, (-1, 1)), {}, "2 A is over C/5"),
        (pd.DataFrame({"SOC": SOCS, "OCV": ocv(SOCS)}), {}, "runs from 10 to 90 %"),
        (pd.DataFrame({"SOC": SOCS, "OCV": ocv(100 - SOCS)}), {}, "name it DOD"),
        (pd.DataFrame({"SOC": [0, 100], "OCV": [3, 4.2]}), {}, "at least 5"),
        (pd.DataFrame({"SOC": SOCS, "Rest": ocv(SOCS)}), {}, "no column OCV"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises(BatlightError, match=message):
        curve_of(table, **options)


@pytest.mark.parametrize(
    ("table", "options", "note"),
    [
        (BOTH, {"rated_capacity_ah": 2.5}, "the cell is empty at 20 %"),
        (BOTH, {"rated_capacity_ah": 1.7}, "0 before the cell is empty"),
        (BOTH.assign(current_ampere=BOTH.current_ampere - 0.003), {}, "differ by 6.3 points"),
        (BOTH.assign(surface_temperature_celsius=0.0), {}, "ran at 0 degC"),
        (made_up_test(REST, (0.2, 5), start=0), {}, "no hold at constant voltage"),
    ],
)
def test_a_doubt_gets_a_note(table, options, note):
    assert note in " ".join(curve_of(table, **options).notes)


@pytest.mark.parametrize(
    "choice",
    ["--model.head=bms", "--data.label_column=truth", "--config=my_cells_soc_observer"],
)
def test_a_choice_of_the_user_is_not_overruled(cli, choice):
    BOTH.to_csv("slow.csv", index=False)
    result = cli(*FIT[:1], *([choice] if "config" in choice else [FIT[1], choice]), *FIT[2:])
    assert (result.status, Path("runs").exists()) == (2, False)
    assert "--config my_slow_test_soc takes it" in result.err


def test_only_a_slow_test_without_a_split_hands_over(cli):
    day(0).to_csv("slow.csv", index=False)
    assert "split_by time. One slow test needs no split, but" in cli(*FIT).err
    BOTH.to_csv("slow.csv", index=False)
    data = experiment_of([*FIT[1:], "--data.split_by=time"]).datamodule
    assert data.hand_over() is None
    data.setup("fit")
