import json
import os
from pathlib import Path

import pytest
import yaml
from lightning.pytorch.utilities import rank_zero_only

from batlight.cli.main import main
from tests.helpers import TINY, read_json
from tests.processes import FORKS, NO_KERNELS, Worker
from tests.wandb_files import read_runs

pytestmark = pytest.mark.slow


def as_the_second_slurm_task():
    os.environ.update(SLURM_NTASKS="2", SLURM_PROCID="1")
    rank_zero_only.rank = 1  # as Lightning sets it when it is imported
    return main()


def test_a_fit_logs_its_recipe_scores_plots_and_model_also_as_one_of_several_slurm_tasks():
    flags = [*TINY, NO_KERNELS, "--trainer.logger=wandb", "--run_dir=run"]
    Worker("fit", *flags, program=as_the_second_slurm_task, draws=True).finish()
    (run,) = read_runs("run")
    metrics = read_json("run/metrics.json")
    assert (run.project, run.name, run.exit_code) == ("batlight", "run", 0)
    assert run.id == read_json("run/provenance.json")["wandb_id"]
    assert run.config["model"] == yaml.safe_load(Path("run/config.yaml").read_text())["model"]
    assert run.summary["test/mae"] == metrics["test"]["mae"]
    assert run.summary["baselines/ridge/mae"] == metrics["baselines"]["ridge"]["mae"]
    assert min(run.history["val_mae"]) == metrics["val"]["mae"]
    (plot,) = Path("run").glob("wandb/offline-*/files/media/images/plots/estimates*.png")
    assert plot.read_bytes() == Path("run/estimates.png").read_bytes()
    assert run.artifacts["best.ckpt"].read_bytes() == Path("run/best.ckpt").read_bytes()
    assert Path("run/logs/version_0/metrics.csv").is_file()


def test_each_trial_is_a_run_in_its_study_s_group_also_if_it_fails():
    logger = {"class_path": "wandb", "init_args": {"project": "cells"}}
    study = {
        "recipe": "demo",
        "overrides": [*TINY[1:], NO_KERNELS, f"--trainer.logger={json.dumps(logger)}"],
        "space": {"model.optimizer.lr": [0.01, 1e30]},
        "trials": 4,
    }
    Path("rates.yaml").write_text(yaml.safe_dump(study))
    Worker("tune", "-c", "rates.yaml", draws=True).finish()
    runs, trials = read_runs("runs/rates"), read_json("runs/rates/results.json")["trials"]
    assert {(run.group, run.project) for run in runs} == {("rates", "cells")}
    assert [run.name for run in runs] == ["0000", "0001", "0002", "0003"]
    assert len({run.id for run in runs}) == 4
    assert [run.exit_code for run in runs] == [trial["state"] == "failed" for trial in trials]
    assert {run.exit_code for run in runs} == {0, 1}


def test_without_it_wandb_is_not_even_imported():
    with FORKS.Pool(1) as process:
        assert process.apply(main, [["fit", *TINY, NO_KERNELS, "--run_dir=run"]]) == 0
        assert process.apply(eval, ["'wandb' not in __import__('sys').modules"])
    assert not Path("run/wandb").exists()
