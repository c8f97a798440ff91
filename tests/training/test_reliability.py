"""Kills, a full disk, and checkpoints that are not what they seem."""

import os
import random
import resource
import shutil
import sys
import time
from pathlib import Path

import pytest
import torch

import batlight
from batlight.runs.checkpoint import Checkpoint
from tests.helpers import REPOSITORY, TINY, read_json
from tests.processes import Worker

pytestmark = pytest.mark.slow


def test_twenty_kills_at_random_moments_lose_no_checkpoint(cli):
    # Epochs of one tiny step, so that saving takes much of the time.
    flags = [*TINY, "--model.encoder=gru", "--trainer.limit_train_batches=1"]
    flags += ["--model.lr_scheduler=null", "--data.length=4"]
    assert cli("fit", *flags, "--run_dir=run").status == 0
    resume, last, epochs = "fit -c run/config.yaml --ckpt_path run", Path("run/last.ckpt"), [1]
    rng = random.Random(0)
    for _ in range(20):
        before = last.stat().st_mtime_ns
        worker = Worker(*resume.split(), "--trainer.max_epochs=9999")
        worker.wait_for(lambda before=before: last.stat().st_mtime_ns != before)
        time.sleep(rng.uniform(0, 0.1))
        worker.kill()
        batlight.load("run")
        epochs.append(Checkpoint.read(last).content["epoch"])
        assert epochs[-1] > epochs[-2]
    end = f"--trainer.max_epochs={epochs[-1] + 2}"
    assert cli(*resume.split(), end).status == 0
    assert cli("fit", *flags, end, "--run_dir=unbroken").status == 0
    assert read_json("run/metrics.json") == read_json("unbroken/metrics.json")


def test_a_save_that_finds_no_room_keeps_the_last_checkpoint(cli, trained_run):
    shutil.copytree(trained_run, "run")
    resume = ["fit", "-c", "run/config.yaml", "--ckpt_path=run", "--trainer.max_epochs=4"]
    limits, before = resource.getrlimit(resource.RLIMIT_FSIZE), Path("run/last.ckpt").read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        status, _, err = cli(*resume)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, "File too large" in err, ".ckpt'" in err) == (2, True, True), err
    assert Path("run/last.ckpt").read_bytes() == before
    assert not list(Path("run").glob(".*.partial"))
    batlight.load("run")
    assert cli(*resume).status == 0


def edit(change):
    def spoil(path):
        change(content := torch.load(path))
        torch.save(content, path)

    return spoil


def flip_a_weight(path):
    weights = Checkpoint.read(path).weights["embedding.projection.weight"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, weights[::-1]))


def name_encoder(name):
    return edit(lambda c: c["batlight"]["network"]["encoder"].update(class_path=name))


SPOILED = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "damaged": flip_a_weight,
    "not a batlight checkpoint": edit(lambda c: c.pop("batlight")),
    "not a complete batlight checkpoint": edit(lambda c: c["batlight"].pop("network")),
    "Upgrade batlight": edit(lambda c: c["batlight"].update(format_version=99)),
    "No plugin named 'gone'": name_encoder("gone"),
    "may not import code": name_encoder("antigravity.Encoder"),
}


@pytest.mark.parametrize("message", SPOILED)
def test_every_command_refuses_an_unusable_checkpoint(cli, trained_run, message):
    shutil.copytree(trained_run, "run")
    SPOILED[message](bad := Path("run/last.ckpt"))
    commands = [
        ["estimate", bad, REPOSITORY / "tests/fixtures/cell.csv", "-o", "out.csv"],
        ["export", bad, "--format=onnx", "-o", "out"],
        ["fit", *TINY, "--init_from", bad],
        *([name, *TINY, "--ckpt_path", bad] for name in ("fit", "validate", "test", "predict")),
    ]
    for command in commands:
        status, _, err = cli(*command)
        assert (status, message in err, str(bad) in err) == (2, True, True), (command, err)
    assert os.listdir() == ["run"]
    assert "antigravity" not in sys.modules
