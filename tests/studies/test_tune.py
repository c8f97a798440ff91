import os
from collections import Counter
from pathlib import Path

import optuna
import pandas as pd
import pytest
import yaml

from batlight.studies import Search, run_trial, tune
from batlight.studies.search.storage import without_password
from tests.helpers import TINY, TINY_SOC, read_json, snapshot
from tests.processes import NO_KERNELS, Worker

pytestmark = pytest.mark.slow

RATE = {"model.optimizer.lr": {"low": "1e-3", "high": 0.03, "log": True}}
STALLING = """
import os, pathlib, time
from lightning.pytorch import Callback

class Stall(Callback):
    def on_train_epoch_end(self, trainer, task):
        if str(trainer.default_root_dir).endswith(os.environ.get("STALL_IN", "no trial")):
            pathlib.Path("stalled").touch()
            time.sleep(600)
"""


def write_study(**settings):
    study = {"recipe": "demo", "overrides": TINY[1:], "space": RATE, "trials": 3} | settings
    Path("s.yaml").write_text(yaml.safe_dump(study, sort_keys=False))


def trials(folder="runs/s"):
    return read_json(f"{folder}/results.json")["trials"]


def test_it_chooses_plugins_with_their_options_and_writes_a_recipe_for_fit(cli):
    encoders = {"mamba": {"model.encoder.d_state": [2, 4]}, "gru": {"model.encoder.n_layers": [1]}}
    write_study(space={"model.encoder": encoders, **RATE}, trials=5)
    assert cli("tune", "-c", "s.yaml").status == 0
    for trial in trials():
        folder, drawn = Path(f"runs/s/trials/{trial['number']:04d}"), trial["overrides"]
        encoder = yaml.safe_load((folder / "config.yaml").read_text())["model"]["init_args"][
            "encoder"
        ]
        assert encoder["class_path"] == drawn["model.encoder"]
        assert ("model.encoder.d_state" in drawn) == (drawn["model.encoder"] == "mamba")
        assert "test" not in (metrics := read_json(folder / "metrics.json"))
        assert trial["values"] == [metrics["val"]["mae"]]
        assert set(pd.read_parquet(folder / "predictions.parquet").cell) == {"a", "b"}
    assert {trial["overrides"]["model.encoder"] for trial in trials()} == {"mamba", "gru"}

    assert cli("fit", "-c", "runs/s/best.yaml", "--run_dir=best").status == 0
    metrics, least = read_json("best/metrics.json"), pd.read_csv("runs/s/trials.csv").val_mae.min()
    assert metrics["val"]["mae"] == pytest.approx(least, rel=1e-5)
    assert "test" in metrics


def test_several_objectives_give_the_pareto_front(cli):
    space = {"model.embedding.d_model": {"low": 2, "high": 16}, **RATE}
    write_study(space=space, objectives=["val_mae", "parameters"], trials=6)
    assert "Pareto front" in cli("tune", "-c", "s.yaml").out
    points = {trial["number"]: trial["values"] for trial in trials()}
    front = [
        f"trial_{number}.yaml"
        for number, own in points.items()
        if not any(p != own and p[0] <= own[0] and p[1] <= own[1] for p in points.values())
    ]
    assert 0 < len(front) < 6
    assert sorted(os.listdir("runs/s/pareto")) == front


def test_failed_and_pruned_trials_do_not_end_the_search(cli):
    space = {"model.optimizer.lr": [0.02, 1e-6, 1e30], "model.embedding.d_model": [4, 6, 8]}
    write_study(space=space, trials=16)
    assert cli("tune", "-c", "s.yaml", "--trainer.max_epochs=3").status == 0
    by_state = {trial["state"]: trial for trial in trials()}
    assert len(trials()) == 16
    assert "not finite" in by_state["failed"]["error"]
    pruned = Path(f"runs/s/trials/{by_state['pruned']['number']:04d}")
    assert pruned.is_dir()
    assert not (pruned / "metrics.json").exists()


def test_repeats_are_averaged_and_objectives_may_be_summed():
    search = Search(
        recipe="soc_demo",
        overrides=[*TINY_SOC[1:], "--model.baselines=[]", "--data.temperatures=[25]"],
        space=RATE,
        repeats=[{"seed_everything": 1}, {"seed_everything": 2}],
        objectives=["val_mae + val_stress.offset_+0.1A.mae"],
        trials=1,
    )
    study = tune(search)
    both = list(map(read_json, Path("runs/search/trials/0000").glob("*/metrics.json")))
    sums = [own["val"]["mae"] + own["stress"]["offset_+0.1A"]["model"]["mae"] for own in both]
    assert len(set(sums)) == 2
    assert study.best_value == pytest.approx(sum(sums) / 2)


def test_a_study_of_one_s_own():
    def objective(trial):
        flags = [*TINY[1:], f"--model.encoder.n_layers={trial.suggest_int('layers', 1, 2)}"]
        return run_trial(trial, "demo", flags)["val_rmse"]

    study = optuna.create_study(study_name="own")
    study.optimize(objective, n_trials=1)
    assert study.best_value == read_json("runs/own/trials/0000/metrics.json")["val"]["rmse"]
    assert list(study.trials[0].intermediate_values) == [1, 2]


def stalled_worker(install, trial, *flags):
    install("stalling", "", STALLING)
    write_study(overrides=[*TINY[1:], NO_KERNELS, "--trainer.callbacks=stalling.Stall"], trials=4)
    worker = Worker("tune", "-c", "s.yaml", *flags, draws=bool(flags), STALL_IN=trial)
    worker.wait_for(Path("stalled").exists)
    return worker


def test_a_killed_search_keeps_its_trials_and_repeats_the_one_cut_short(cli, install):
    stalled_worker(install, "0002").kill()
    before = snapshot("runs/s/trials/0001")
    with Path("runs/s/journal.log").open("a") as journal:
        journal.write('{"op_code":8,"worker')  # as a kill during a write leaves it
    assert "2 of 4 trials done" in cli("tune", "-c", "s.yaml").out
    states = [trial["state"] for trial in trials()]
    assert states == ["complete", "complete", "interrupted", "complete", "complete"]
    assert trials()[3]["overrides"] == trials()[2]["overrides"]
    assert len({str(trial["overrides"]) for trial in trials()}) == 4
    assert snapshot("runs/s/trials/0001") == before

    assert cli("tune", "-c", "runs/s/study.yaml", "--trials=5").status == 0
    assert len(trials()) == 6
    assert "would not compare" in cli("tune", "-c", "s.yaml", "--data.length=8").err


def test_two_workers_share_postgresql_and_one_is_killed(postgres, install):
    flags = [f"--storage={postgres}", "--heartbeat_s=2", "--trainer.logger=wandb"]
    first = stalled_worker(install, "0001", *flags, "--run_dir=machine_1")
    second = Worker("tune", "-c", "s.yaml", *flags, "--run_dir=machine_2", draws=True)
    second.wait_for(Path("machine_2/trials/0002/metrics.json").exists)
    output = first.kill() + second.finish()

    ended = trials("machine_2")
    assert Counter(trial["state"] for trial in ended) == {"complete": 4, "interrupted": 1}
    assert ended[0]["values"] == [read_json("machine_1/trials/0000/metrics.json")["val"]["mae"]]
    assert [trial["overrides"] for trial in ended].count(ended[1]["overrides"]) == 2
    assert Path("machine_2/best.yaml").is_file()
    assert list(Path("machine_2").rglob("*.wandb"))
    written = b"".join(snapshot(".").values()) + output.encode()
    assert b"Pa55" not in written
    assert b"s3cr" not in written


def test_no_error_shows_the_password(cli, postgres):
    write_study()
    wrong = postgres.replace("s3cr", "wrong")
    results = {
        "password authentication failed": ["--storage", wrong],
        "does not exist": ["--storage", postgres + "_not"],
        "not a valid URL": ["--storage", postgres.replace("0.1:", "0.1:x")],
        "must be a URL like": ["--storage", postgres.replace("postgresql", "mysql")],
        "Unexpected argument": ["--trials=2", postgres],
        "Bad value for trials": ["--trials", postgres],
    }
    for message, flags in results.items():
        status, out, err = cli("tune", "-c", "s.yaml", *flags)
        assert (status, message in err, "Pa55" in out + err) == (2, True, False), err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("postgresql://a:b@c:d/e@host:5/db", "postgresql://a@host:5/db"),
        ("postgresql://host:5/db?user=a&password=b@c&x=1", "postgresql://host:5/db?user=a&x=1"),
        ("postgresql://a@host:5/db?password=b", "postgresql://a@host:5/db"),
        ("postgresql://a@host:5/db", "postgresql://a@host:5/db"),
    ],
)
def test_the_password_is_cut_out(url, shown):
    assert without_password(url) == shown


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objectives": ["test_mae"]}, "may not use test data"),
        ({"space": {"data.test_cells": [["x"], ["y"]]}}, "data that judges it"),
        ({"space": {"model.optimizer.rate": [1]}}, "Unknown key model.optimizer.rate"),
        ({"space": {"model.encoder": ["mamba", "gur"]}}, "Did you mean 'gru'"),
        ({"space": {"data.length": 5}}, "needs choices like"),
        ({"space": {"data.length": {"low": 5, "high": 2}}}, "low below high"),
        ({"space": {"data.length": {"low": 0, "high": 2, "log": True}}}, "must be positive"),
        ({"space": {"data.length": {"low": 2, "hi": 5}}}, "Did you mean 'high'"),
        ({"space": {"run_dir": ["a"]}}, "the study sets it"),
        ({"trails": 3}, "Did you mean 'trials'"),
        ({"recipe": "soc_lg_hg2", "overrides": []}, "lg_hg2"),
        ({"overrides": {"trainer.devices": 2}}, "one device each"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(cli, settings, message):
    write_study(**settings)
    status, _, err = cli("tune", "-c", "s.yaml")
    assert (status, message in err) == (2, True), err
    assert not Path("runs").exists()


def test_an_objective_that_does_not_exist_stops_at_the_first_trial(cli):
    write_study(objectives=["val_rmes"])
    assert "'val_rmse'" in cli("tune", "-c", "s.yaml").err
    assert len(list(Path("runs/s/trials").glob("0*"))) == 1
