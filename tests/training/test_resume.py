import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from lightning.pytorch import Callback

from batlight.api import fit_settings
from batlight.config.settings import from_flags
from tests.cycler_files import cycling, plain
from tests.helpers import TINY, read_json, snapshot
from tests.processes import Worker

pytestmark = pytest.mark.slow

# Shuffling, anchors and drop-path all draw random numbers.
RANDOM = [*TINY, "--model.encoder.drop_path=0.5", "--trainer.max_epochs=5"]


class Interrupt(Callback):
    """Sends this process a signal, or presses Ctrl-C, in the middle of the third epoch."""

    def __init__(self, signal_name: str | None = None):
        self.signal_name = signal_name

    def on_train_batch_end(self, trainer, task, outputs, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == (2, 1):
            if self.signal_name is None:
                raise KeyboardInterrupt
            os.kill(os.getpid(), signal.Signals[self.signal_name])


INTERRUPT = "--trainer.callbacks+=tests.training.test_resume.Interrupt"


@pytest.fixture(autouse=True)
def _keep_ctrl_c():
    handler = signal.getsignal(signal.SIGINT)  # Lightning ignores further ones after the first
    yield
    signal.signal(signal.SIGINT, handler)


def assert_same_result(first, second):
    assert read_json(f"{first}/metrics.json") == read_json(f"{second}/metrics.json")
    for name in ("best.ckpt", "last.ckpt"):
        weights = [torch.load(f"{run}/{name}")["state_dict"] for run in (first, second)]
        torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize("signal_name", ["SIGKILL", "SIGTERM"])
def test_a_killed_fit_resumes_to_the_result_of_an_unbroken_one(cli, signal_name):
    arguments = [*RANDOM, INTERRUPT, f"--trainer.callbacks.signal_name={signal_name}"]
    killed = Worker("fit", *arguments, "--run_dir=killed").process
    killed.join()
    assert killed.exitcode != 0
    assert torch.load("killed/last.ckpt")["epoch"] == 1
    assert not Path("killed/metrics.json").exists()

    shutil.move("killed", "moved")
    resumed = cli("fit", *RANDOM, "--ckpt_path=moved/last.ckpt")
    assert "epoch 2/5" not in resumed.out
    assert "epoch 3/5" in resumed.out
    cli("fit", *RANDOM, "--run_dir=unbroken")
    assert_same_result("moved", "unbroken")
    assert len(list(Path("moved/logs").glob("*/metrics.csv"))) == 2


@pytest.mark.parametrize(
    "scheduler",
    [
        "{class_path: StepLR, init_args: {step_size: 2}}",
        "{class_path: torch.optim.lr_scheduler.ReduceLROnPlateau, "
        "init_args: {patience: 0, threshold: 0.9}}",
    ],
)
def test_schedulers_resume_after_ctrl_c(cli, capsys, scheduler):
    arguments = [*RANDOM, f"--model.lr_scheduler={scheduler}"]
    with pytest.raises(SystemExit, match="1"):
        cli("fit", *arguments, INTERRUPT, "--run_dir=stopped")
    assert "--ckpt_path stopped/last.ckpt" in capsys.readouterr().out
    before = snapshot("stopped")
    cli("fit", *arguments, "--ckpt_path=stopped", "--run_dir=resumed")
    cli("fit", *arguments, "--run_dir=unbroken")
    assert_same_result("resumed", "unbroken")
    assert torch.load("resumed/last.ckpt")["optimizer_states"][0]["param_groups"][0]["lr"] < 1e-4
    assert snapshot("stopped") == before


def test_a_finished_fit_resumes_to_the_same_result_or_goes_on(cli, trained_run):
    shutil.copytree(trained_run, "run")
    resume = ["fit", "-c", "run/config.yaml", "--ckpt_path", "run/last.ckpt"]
    assert cli(*resume).status == 0
    assert_same_result("run", trained_run)
    saved_s = torch.load("run/last.ckpt")["callbacks"]["Stopwatch"]["seconds"]
    assert read_json("run/provenance.json")["training"]["seconds"] == saved_s
    assert cli(*resume, "--trainer.max_epochs=3").status == 0
    assert read_json("run/provenance.json")["training"]["epochs"] == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--model.optimizer.lr=0.1", "model.optimizer.lr is 0.1 in the recipe"),
        ("--model.embedding.d_model=4", "model.embedding.d_model is 4"),
        ("--data.batch_size=2", "data.batch_size is 2"),
        ("--seed_everything=5", "seed_everything is 5"),
        ("--trainer.max_epochs=1", "has 2 finished epochs"),
        ("--ckpt_path=run/best.ckpt", "holds weights only"),
    ],
)
def test_a_resume_that_would_change_the_run_is_refused(cli, trained_run, change, message):
    shutil.copytree(trained_run, "run")
    before = snapshot("run")
    result = cli("fit", *TINY, "--ckpt_path=run/last.ckpt", change)
    assert result.status == 2
    assert message in result.err
    assert snapshot("run") == before


def test_a_resume_is_refused_while_a_fit_runs_in_its_folder(cli):
    answers = []

    class Resume(Callback):
        def on_train_end(self, trainer, task):
            before = snapshot("run")
            status, _, message = cli("fit", *TINY, "--ckpt_path=run", "--trainer.max_epochs=9")
            answers.append((status, "Another fit is running in run" in message))
            assert snapshot("run") == before

    for more in (["--run_dir=run"], ["--ckpt_path=run", "--trainer.max_epochs=3"]):
        fit_settings(from_flags([*TINY, *more]), [Resume()])
    assert answers == [(2, True)] * 2


def test_a_file_system_without_locks_does_not_stop_a_fit(cli, trained_run, monkeypatch):
    def acquire(*arguments, **options):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", acquire)
    shutil.copytree(trained_run, "run")
    assert cli("fit", *TINY, "--ckpt_path=run", "--trainer.max_epochs=3").status == 0
    assert read_json("run/provenance.json")["training"]["epochs"] == 3


def test_a_resume_on_other_data_is_refused(cli, trained_run):
    shutil.copytree(trained_run, "run", ignore=shutil.ignore_patterns("config.yaml"))
    result = cli("fit", *TINY, "--ckpt_path=run/last.ckpt", "--data.cycles=13")
    assert "trained on other data" in result.err


def test_a_run_from_before_the_rule_for_gaps_resumes_and_knows_its_cells(cli):
    for name, capacity_ah in zip("abc", (2, 1.9, 1.8), strict=True):
        truth = cycling([capacity_ah] * 4, 10.0)
        truth.loc[truth.index[truth.step_index == 4][0] :, "test_time_second"] += 3000  # a sleep
        plain(truth).to_csv(f"{name}.csv", index=False)
    data = ["--data.files=?.csv", "--data.rated_capacity_ah=2", "--data.test_cells=[c]"]
    short = ["--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=1", "--intervals.level=0"]
    assert cli("fit", "-c", "my_cells_soh", *data, *short, "--run_dir=run").status == 0

    def change(name, rule):
        entry = (content := torch.load(name))["batlight"]
        entry["cells"] = {k: {cell: cell for cell in v} for k, v in entry["cells"].items()}
        entry["corrected"] = rule
        torch.save(content, name)

    resume = ["fit", "-c", "run/config.yaml", "--ckpt_path=run", "--trainer.max_epochs=2"]
    change("run/last.ckpt", True)
    assert "trained on other data" in cli(*resume).err
    change("run/last.ckpt", None)
    change("run/best.ckpt", None)
    assert "was trained or" in cli("test", "-c", "run/config.yaml", "--data.test_cells=[a]").err
    assert cli(*resume).status == 0
