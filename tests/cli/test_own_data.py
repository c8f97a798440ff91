"""inspect, convert, estimate and fine-tuning, as a user runs them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight.cli.main import main
from tests.cycler_files import cycling, exports, plain, write_cells
from tests.helpers import MODEL_ALONE, REPOSITORY, read_json

pytestmark = pytest.mark.slow

SHORT = [
    "--data.rated_capacity_ah=2",
    "--trainer.max_epochs=2",
    "--trainer.check_val_every_n_epoch=1",
]
SHORTER = {"soh": [], "soc": ["--trainer.limit_train_batches=2"]}
SHORTER["soc"] += [f"--{key}={json.dumps(value)}" for key, value in MODEL_ALONE.items()]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with `cells`, and the runs `soh` and `soc` that tested on its cell3."""
    folder = tmp_path_factory.mktemp("own")
    write_cells(folder / "cells")
    for task in ("soh", "soc"):
        files = [f"--data.files={folder}/cells/*.csv", f"--run_dir={folder / task}"]
        assert main(["fit", f"--config=my_cells_{task}", *SHORT, *SHORTER[task], *files]) == 0
    return folder


@pytest.fixture
def maccor():
    Path("test.010").write_bytes(exports(cycling())["maccor, in minutes"])
    return "test.010"


def test_inspect(cli, maccor):
    truth, facts = cycling(), json.loads(cli("inspect", maccor, "--json").out)
    assert (facts["reader"], facts["rows"], facts["cycles"]) == ("maccor", len(truth), 2)
    assert facts["duration_s"] == pytest.approx(np.ptp(truth.test_time_second))
    assert (facts["current_min"], facts["current_max"]) == (-2, 1)
    assert [facts["voltage_min"], facts["voltage_max"]] == [*truth.voltage_volt.agg(["min", "max"])]
    text = cli("inspect", maccor).out
    assert "from 'TestTime' in min" in text
    assert "sign from the state column" in text
    stated = cli("inspect", maccor, "--json", "--unit", "current=mA", "--column", "cycle=none")
    assert (json.loads(stated.out)["current_max"], json.loads(stated.out)["cycles"]) == (
        0.001,
        None,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv does not exist"),
        (["."], ". is no file"),
        (["test.010", "--unit", "mA"], "lacks its role"),
        (["test.010", "--unit", "current=V"], "'V' is not a unit of current"),
        (["test.010", "--column", "votlage=U"], "Did you mean 'voltage'"),
        (["test.010", "--reader", "macor"], "Did you mean 'maccor'"),
        (["test.010", "--encoding", "rot13"], "no encoding 'rot13'"),
        (["test.010", "--sign", "up"], "invalid choice"),
    ],
)
def test_inspect_mistakes(cli, maccor, arguments, message):
    result = cli("inspect", *arguments)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize("output", ["out.csv", "out.csv.gz", "deep/out.parquet"])
def test_a_converted_file_reads_the_same_and_needs_no_mending(cli, maccor, output):
    result = cli("convert", maccor, "-o", output)
    assert "warning: test.010: Read 'TestTime' as min" in result.err
    with pytest.warns(UserWarning, match="as min"):
        direct = batlight.read(maccor)
    pd.testing.assert_frame_equal(batlight.read(output), direct)
    assert json.loads(cli("inspect", output, "--json").out)["notes"] == []


def test_convert_joins_into_a_file_and_keeps_apart_in_a_folder(cli):
    write_cells(Path("in"), count=2, cycles=2)
    assert cli("convert", "in/*.csv", "-o", "each", "--format", "parquet").status == 0
    each = [pd.read_parquet(f"each/cell{n}.bdf.parquet") for n in (1, 2)]
    assert cli("convert", "in/cell1.csv", "in/cell2.csv", "-o", "one.csv").status == 0
    one = pd.read_csv("one.csv")
    assert one.voltage_volt.tolist() == pd.concat(each).voltage_volt.tolist()
    assert one.test_time_second.is_monotonic_increasing


def test_files_with_one_running_clock_are_joined_in_its_order(cli):
    write_cells(Path(), count=1, cycles=2)
    whole = batlight.read("cell1.csv")
    whole[: len(whole) // 2].to_csv("day9.csv", index=False)
    whole[len(whole) // 2 :].to_csv("day10.csv", index=False)
    assert cli("convert", "day10.csv", "day9.csv", "-o", "one.csv").status == 0
    joined = pd.read_csv("one.csv")
    pd.testing.assert_frame_equal(joined.iloc[:, :3], whole.iloc[:, :3], check_dtype=False)


def test_convert_overwrites_nothing_unasked_and_never_its_input(cli):
    write_cells(Path(), count=2, cycles=1)
    before = Path("cell2.csv").read_bytes()
    assert "already exists" in cli("convert", "cell1.csv", "-o", "cell2.csv").err
    assert "one of the inputs" in cli("convert", "cell2.csv", "-o", "cell2.csv", "--force").err
    assert "must end in" in cli("convert", "cell2.csv", "-o", "out.xlsx").err
    assert Path("cell2.csv").read_bytes() == before
    assert cli("convert", "cell1.csv", "-o", "cell2.csv", "--force").status == 0
    assert (
        Path("cell2.csv").read_text().startswith("test_time_second,voltage_volt,current_ampere\n")
    )


def test_text_stays_text_in_a_converted_csv(cli):
    plain(cycling(), **{"=cmd": "@SUM(A1)"}).to_csv("in.csv", index=False)
    cli("convert", "in.csv", "-o", "out.csv")
    table = pd.read_csv("out.csv")
    assert (table["'=cmd"][0], table.current_ampere.min()) == ("'@SUM(A1)", -2)


@pytest.mark.parametrize(("task", "key"), [("soh", "cycle_count"), ("soc", "test_time_second")])
def test_estimate_gives_the_numbers_of_the_test_step(cli, trained, task, key):
    result = cli("estimate", trained / task, trained / "cells/cell3.csv", "-o", "out.csv")
    assert (result.status, result.err) == (0, "")
    estimates, tested = (
        pd.read_csv("out.csv"),
        pd.read_parquet(trained / task / "predictions.parquet"),
    )
    own, capacity = (
        [f"{k}{end}_percent" for end in ("", "_lower", "_upper")] for k in (task, "soh")
    )
    further = capacity if task == "soc" else []
    assert list(estimates) == [key, *own, *further, "trusted"]
    expected = tested[[key, "prediction", "lower", "upper", *further]]
    np.testing.assert_allclose(estimates[own[0]], tested["prediction"], atol=1e-3)
    # The check against the cell model may widen a bound.
    np.testing.assert_allclose(estimates.drop(columns="trusted"), expected, atol=0.2)
    assert tested.prediction.std() > 0.01


def test_estimate_names_files_cells_and_the_cycles_it_cannot_use(cli, trained):
    truth = cycling([2, 1.95, 1.9])
    broken = (truth.cycle_count == 2) & (truth.step_index == 4) & (truth.step_time_second > 300)
    both = [plain(truth, Cycle=truth.cycle_count, Cell=cell)[~broken] for cell in ("=A", "B")]
    pd.concat(both).to_csv("two.csv", index=False)
    plain(truth[:50]).to_csv("charge.csv", index=False)
    result = cli("estimate", trained / "soh", "two.csv", "charge.csv", "-o", "out.csv")
    assert (
        "two.csv, cell B: Some cycles were left out. Cycle 2: no discharge from 0 to 600 s"
        in result.err
    )
    assert "warning: charge.csv: No estimates." in result.err
    rows = pd.read_csv("out.csv")[["file", "cell", "cycle_count"]].values.tolist()
    assert rows == [["two.csv", cell, cycle] for cell in ("'=A", "B") for cycle in (1, 3)]
    alone = cli("estimate", trained / "soh", "charge.csv", "-o", "none.csv")
    assert (alone.status, Path("none.csv").exists()) == (2, False)


def test_estimate_leaves_out_and_names_a_file_that_it_cannot_read(cli):
    def estimate(*files):
        return cli("estimate", "lg-hg2-soc", *files, "-o", "out.csv", "--force")

    log = REPOSITORY / "tests/fixtures/run_1/drive.csv"
    Path("empty.csv").touch()
    pd.read_csv(log).drop(columns="current_ampere").to_csv("no_current.csv", index=False)
    for refused in (["empty.csv", "no_current.csv"], [log, "absent.csv"]):
        assert (estimate(*refused).status, Path("out.csv").exists()) == (2, False)
    assert estimate(log, "no_current.csv", "--join").status == 2
    assert estimate(log, "empty.csv", "--join").status == 0
    result = estimate("empty.csv", log, "no_current.csv")
    assert "empty.csv: No estimates. It is empty." in result.err
    assert "no_current.csv: No estimates. No column is the current" in result.err
    assert set(pd.read_csv("out.csv").file) == {str(log)}


def test_estimate_joins_one_cells_files(cli, trained):
    files = [trained / f"cells/cell{n}.csv" for n in (1, 2)]
    assert cli("estimate", trained / "soh", *files, "--join", "-o", "out.csv").status == 0
    assert pd.read_csv("out.csv").cycle_count.tolist() == list(range(24))


@pytest.mark.parametrize("task", ["soh", "soc"])
def test_another_size_of_cell_warns_unless_its_capacity_is_given(cli, trained, task):
    write_cells(Path("big"), scale=5)
    result = cli("estimate", trained / task, "big/cell3.csv", "-o", "blind.csv")
    assert "current_ampere is outside the training range, -2 to" in result.err
    assert (
        cli("estimate", trained / task, "big/cell3.csv", "-o", "big.csv", "--capacity=10").err == ""
    )
    cli("estimate", trained / task, trained / "cells/cell3.csv", "-o", "small.csv")
    pd.testing.assert_frame_equal(pd.read_csv("big.csv"), pd.read_csv("small.csv"), atol=1e-3)


def test_estimate_mistakes(cli, trained, soc_run):
    cell = trained / "cells/cell1.csv"
    for model, flag, message in (
        (soc_run, "--reference=soc", "takes no feedback"),
        (trained / "soh", "--initial-soc=50", "takes no initial value"),
        (trained / "soc", "--initial-soc=150", "from 0 to 100"),
        (trained / "soc", "--capacity=0", "capacity must be positive"),
        (cell, "--force", "Use a checkpoint written by batlight"),
    ):
        result = cli("estimate", model, cell, "-o", "out.csv", flag)
        assert (result.status, message in result.err) == (2, True), result.err
    assert not Path("out.csv").exists()


def test_the_recipes_reading_applies_to_files_like_its_own_and_to_no_others(cli, trained):
    Path("odd").mkdir()
    for path in (trained / "cells").iterdir():
        table = pd.read_csv(path).set_axis(["t/s", "Voltage (V)", "Current"], axis=1)
        table.assign(Current=-1000 * table.Current).to_csv(Path("odd", path.name), index=False)
    fit = ["fit", "-c", "my_cells_soh", *SHORT, "--data.files=odd", "--run_dir=run"]
    assert "--data.read.units.current=mA" in cli(*fit).err
    assert (
        cli(*fit, "--data.read.units.current=mA", "--data.read.sign=discharge-positive").status == 0
    )
    assert (
        cli("estimate", "run", "odd/cell3.csv", trained / "cells/cell3.csv", "-o", "out.csv").err
        == ""
    )
    tested = pd.read_parquet("run/predictions.parquet").prediction.tolist()
    assert pd.read_csv("out.csv").soh_percent.tolist() == pytest.approx(2 * tested, abs=1e-3)
    assert cli("test", "-c", "run/config.yaml").status == 0
    assert cli("export", "run", "--format=onnx", "--data=odd/cell3.csv", "-o", "onnx").status == 0
    assert np.load("onnx/test_vectors.npz")["expected"] == pytest.approx(tested, abs=1e-3)


@pytest.mark.parametrize("task", ["soh", "soc"])
def test_fine_tuning_starts_from_the_weights_and_rescales_for_the_new_cells(cli, trained, task):
    write_cells(Path("big"), cycles=8, scale=5)
    shutil.copytree(trained / task, "origin")
    fit = [
        "fit",
        "-c",
        f"my_cells_{task}",
        *SHORT,
        "--data.files=big",
        "--data.rated_capacity_ah=10",
        *SHORTER[task],
        *["--intervals.level=0"] * (task == "soc"),  # soh has refits, which need the origin too
    ]
    result = cli(*fit, "--init_from=origin", "--model.optimizer.lr=1e-9", "--run_dir=run")
    assert result.status == 0, result.err
    before, after = (batlight.load(run).network for run in ("origin", "run"))
    torch.testing.assert_close(dict(after.named_parameters()), dict(before.named_parameters()))
    assert after.input_ranges["current_ampere"][0] == -10
    assert (
        read_json("run/metrics.json")["test"]["mae"]
        < 2 * read_json("origin/metrics.json")["test"]["mae"]
    )

    shutil.rmtree("origin")
    assert (
        cli("fit", "-c", "run/config.yaml", "--ckpt_path=run", "--trainer.max_epochs=3").status == 0
    )


def test_fine_tuning_refuses_another_network_and_cells_that_were_seen(cli, trained):
    fit = [
        "fit",
        "-c",
        "my_cells_soh",
        *SHORT,
        f"--data.files={trained}/cells",
        f"--init_from={trained}/soh",
    ]
    for flag, message in (
        ("--model.embedding.d_model=8", "model.embedding.d_model is 8 in the recipe, but 64"),
        ("--data.channels=[current_ampere,voltage_volt,discharged_ah]", "data.channels is"),
        ("--model.encoder=gru", "model.encoder is 'gru'"),
        ("--data.test_cells=[cell1]", "include cell1, but"),
    ):
        assert message in cli(*fit, flag).err
    assert not Path("runs").exists()
    assert (
        cli(*fit, "--data.train_cells=[cell2]", "--data.test_cells=[cell3]", "--run_dir=run").status
        == 0
    )
    assert (
        "include cell1, but"
        in cli("test", "-c", "run/config.yaml", "--data.test_cells=[cell1]").err
    )
