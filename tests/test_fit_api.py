import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import batlight
from batlight import BatlightError
from batlight.data import CurveWindow
from batlight_plugins.networks.encoders.recurrent import GruEncoder
from tests.cycler_files import write_cells
from tests.helpers import MODEL_ALONE, read_json
from tests.processes import run_python

pytestmark = pytest.mark.slow

DEMO = {
    "data.train_cells": ("a", "b"),
    "data.test_cells": np.array(["x", "y"]),
    "data.cycles": np.int64(12),
    "data.length": 16,
    "data.batch_size": 8,
    "model.embedding.d_model": 8,
    "trainer": {"max_epochs": 2},
}
OWN = {"data.rated_capacity_ah": 2.0, "trainer.max_epochs": 2, "trainer.check_val_every_n_epoch": 1}
OWN["intervals.refits"] = 0


@pytest.fixture
def tables():
    write_cells(Path("cells"), count=3, cycles=4)
    return {path.stem: pd.read_csv(path) for path in sorted(Path("cells").iterdir())}


def test_it_gives_what_the_command_gives_also_twice(trained_run, capsys):
    first, second = (batlight.fit("demo", DEMO, quiet=True) for _ in range(2))
    assert first.path != second.path
    assert first.metrics == second.metrics == read_json(trained_run / "metrics.json")
    stored = pd.read_parquet(trained_run / "predictions.parquet")
    pd.testing.assert_frame_equal(second.predictions, stored)
    assert {p.name for p in first.path.iterdir()} == {p.name for p in trained_run.iterdir()}
    assert (first.path / "config.yaml").read_text() == (trained_run / "config.yaml").read_text()
    assert capsys.readouterr().out == ""


def test_a_run_shows_its_summary_and_keeps_names_as_text():
    run = batlight.fit("demo", DEMO | {"model.encoder": GruEncoder}, run_dir="<b>")
    mae = f"{run.metrics['test']['mae']:.3f}"
    assert all(text in repr(run) for text in ("Run <b>", mae, "baseline: ridge"))
    assert all(text in run._repr_html_() for text in ("Run &lt;b&gt;", mae, "<table"))
    assert batlight.load(run).network.slot_name("encoder") == "gru"


def test_a_run_that_was_not_tested_has_no_predictions():
    run = batlight.fit("demo", DEMO | {"trainer.limit_test_batches": 0})
    assert run.predictions.empty
    assert f"{run.metrics['val']['mae']:.3f}" in repr(run)


def test_it_leaves_the_callers_settings_alone():
    code = """
import json, logging, os, random, signal, warnings, numba, numpy, torch, batlight, lightning
fit = batlight.fit
logging.getLogger("lightning.pytorch").setLevel(logging.DEBUG)
numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
torch.set_num_threads(1)
def state():
    loggers = [(l.level, l.handlers[:]) for l in map(logging.getLogger, ("", "lightning.pytorch"))]
    seeds = random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    threads = torch.get_num_threads(), numba.get_num_threads()
    others = torch.are_deterministic_algorithms_enabled(), signal.getsignal(signal.SIGINT)
    return loggers, seeds, threads, others, warnings.filters[:], dict(os.environ)
before = state()
fit("demo", {"data.cycles": 4, "trainer": {"max_epochs": 1, "deterministic": True}})
print(json.dumps([a == b for a, b in zip(before, state())]))
"""
    assert json.loads(run_python(code).splitlines()[-1]) == [True] * 6


def test_ctrl_c_interrupts_the_caller_and_the_run_resumes():
    class Interrupt(Callback):
        def on_train_epoch_start(self, trainer, task):
            if trainer.current_epoch == 1:
                raise KeyboardInterrupt

    handler, seed = signal.getsignal(signal.SIGINT), torch.initial_seed()
    with pytest.raises(KeyboardInterrupt):
        batlight.fit("demo", DEMO | {"seed_everything": 7}, run_dir="run", callbacks=[Interrupt()])
    assert (signal.getsignal(signal.SIGINT), torch.initial_seed()) == (handler, seed)
    assert os.environ.get("PL_GLOBAL_SEED") != "7"
    run = batlight.fit(Path("run/config.yaml"), {"ckpt_path": Path("run")})
    assert (run.path, read_json("run/provenance.json")["training"]["epochs"]) == (Path("run"), 2)


@pytest.mark.parametrize("recipe", ["my_cells_soh", "my_cells_soc"])
def test_tables_in_memory_give_what_their_files_give(tables, recipe):
    copies = {name: table.copy() for name, table in tables.items()}
    read = {name: batlight.read(f"cells/{name}.csv") for name in tables}
    short = OWN | (MODEL_ALONE if recipe == "my_cells_soc" else {})
    short["trainer.limit_train_batches"] = 2
    of_files, *others = (
        batlight.fit(recipe, short | {"data.files": files})
        for files in (Path("cells"), tables, read)
    )
    for run in others:
        assert run.metrics["test"] == pytest.approx(of_files.metrics["test"], abs=1e-4)
        assert "3 tables in memory" in repr(run)
    assert all(table.equals(copies[name]) for name, table in tables.items())


def test_tables_serve_refits_folds_and_a_resume(tables, cli):
    overrides = OWN | {"data.files": dict(enumerate(tables.values()))}
    overrides["data.window"] = CurveWindow(time_s=(0, 900))
    run = batlight.fit("my_cells_soh", overrides | {"intervals.refits": 2}, run_dir="run")
    assert {"lower", "upper"} <= set(run.predictions)
    assert "Give them again" in cli("test", "-c", "run/config.yaml").err
    more = {"data.files": overrides["data.files"], "ckpt_path": "run", "trainer.max_epochs": 3}
    batlight.fit("run/config.yaml", more)
    assert read_json("run/provenance.json")["training"]["epochs"] == 3

    folds = batlight.fit("my_cells_soh", overrides | {"all_folds": True})
    assert folds.predictions.groupby("fold").cell.first().to_dict() == {n: n for n in "012"}
    assert f"{folds.metrics['over_folds']['model']['mae']['mean']:.3f} ±" in repr(folds)


def test_a_tables_time_may_be_its_index(tables):
    table = batlight.read("cells/cell1.csv")
    dates = pd.Timestamp("2025-03-01") + pd.to_timedelta(table.test_time_second, "s")
    for index in (table.test_time_second, dates.rename(None)):
        indexed = table.drop(columns="test_time_second").set_index(index)
        time_s = batlight.io.read_table(indexed, "cell").table.test_time_second
        np.testing.assert_allclose(
            time_s - time_s[0], table.test_time_second - table.test_time_second[0]
        )


@pytest.mark.parametrize(
    ("recipe", "change", "message"),
    [
        ("my_cells_soh", lambda t: {"data.files": t["cell1"]}, "by cell name"),
        ("my_cells_soh", lambda t: {"data.files": t | {"b": "b.csv"}}, "b is a str"),
        ("my_cells_soh", lambda t: {"data.files": t | {"b": t["cell1"][:0]}}, "b: It has no rows"),
        (
            "my_cells_soh",
            lambda t: {"data.files": t | {"b": t["cell1"]}, "data.train_cells": ["cell1", "b"]},
            "hold the same data",
        ),
        ("my_cells_soh", lambda t: {"data.lenght": 8}, "Did you mean 'length'"),
        ("demo", lambda t: {"trainer.callbacks": [Callback()]}, "cannot hold a Callback"),
        ("demo", lambda t: {"data.files": t}, "Unknown key data.files"),
        ("my_cells_soh", lambda t: "data.length=8", "keys with values"),
        ({"data": "nasa"}, lambda t: {}, "A recipe is a file"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tables, recipe, change, message):
    with pytest.raises(BatlightError, match=message):
        batlight.fit(recipe, change(tables))
    assert not Path("runs").exists()


def test_the_title_counts_many_files(tables):
    run = batlight.fit("my_cells_soh", OWN | {"data.files": sorted(Path("cells").iterdir())})
    assert "errors on 3 files, split by cell" in repr(run)
