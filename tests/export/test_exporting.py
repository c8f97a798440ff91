import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import batlight
from batlight.export import export
from tests.export.models import saved
from tests.helpers import REPOSITORY, SENSORS, read_json, snapshot

IDEAS = """
import torch
from batlight.nn import Encoder

class Idea(Encoder):
    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs, body: str):
        super().__init__(inputs)
        self.body = body

    def forward(self, tokens):
        if self.body == "branches" and tokens.sum() > 0:
            return -tokens
        if self.body == "sorts":
            return tokens.sort(-1).values
        if self.body == "differs" and torch.compiler.is_exporting():
            return 1.01 * tokens
        return tokens.softmax(-1) + tokens.sin()
"""


def without_batlight(script):
    """In an interpreter that can import NumPy and onnxruntime alone."""
    Path("site").mkdir()
    for module in (np, onnxruntime):
        for folder in Path(module.__file__).parents[1].glob(f"{module.__name__}*"):
            Path("site", folder.name).symlink_to(folder)
    python, alone = [sys.executable, "-S"], {"env": os.environ | {"PYTHONPATH": "site"}}
    assert subprocess.run(
        [*python, "-c", "import batlight"], capture_output=True, **alone
    ).returncode
    return subprocess.check_output([*python, script], text=True, **alone)


@pytest.mark.slow
def test_an_soc_graph_runs_without_batlight_and_outlasts_a_bad_sample(cli, soc_run):
    printed = cli("export", soc_run, "--format=onnx", "-o", "out", "--period=8").out
    assert "largest difference from PyTorch" in printed
    assert "in 2000 estimates" in without_batlight("out/example.py")

    session, samples = (
        onnxruntime.InferenceSession("out/model.onnx"),
        np.load("out/test_vectors.npz")["inputs"][:60],
    )
    table = pd.DataFrame(samples[1:], columns=SENSORS).assign(test_time_second=8.0 * np.arange(59))
    table.loc[19, "current_ampere"] = table.current_ampere[18]
    samples[0] = samples[20, 1] = np.nan
    state, actual = np.zeros(read_json("out/model.json")["state_size"]), []
    state[:2] = 1, 20  # a first guess
    for sample in samples:
        (soc_percent,), state = session.run(None, {"inputs": sample, "state": state})
        actual.append(soc_percent)
    expected = batlight.load(soc_run).stream(initial_soc_percent=20).update(table)
    np.testing.assert_allclose(actual, [np.nan, *expected], atol=1e-3)


@pytest.mark.slow
def test_an_soh_graph_gives_what_estimate_gives_on_a_file(cli):
    model, file = (REPOSITORY / "tests/fixtures" / name for name in ("format_1", "cell.csv"))
    Path("out").mkdir()
    for name in ("notes.txt", "model.onnx"):
        Path("out", name).write_text("mine")
    before, command = snapshot("out"), ["export", model, "--format=onnx", "-o=out", "--data", file]
    assert "already exists" in cli(*command).err
    assert snapshot("out") == before
    assert cli(*command, "--force").status == 0
    assert Path("out/notes.txt").read_text() == "mine"

    assert "Largest difference" in without_batlight("out/example.py")
    expected = batlight.load(model).estimate(batlight.read(file)).soh_percent
    np.testing.assert_allclose(np.load("out/test_vectors.npz")["expected"], expected, atol=1e-4)


@pytest.mark.slow
def test_the_file_to_check_on_is_read_as_the_flags_say(cli, soc_run, tool):
    tool("cc")
    table = pd.read_csv(REPOSITORY / "tests/fixtures/drive.csv")
    table.rename(columns={"voltage_volt": "probe 1"}).to_csv("own.csv", index=False)
    command = ["export", soc_run, "--format=c", "-o", "out", "--data=own.csv"]
    assert "--column" in cli(*command).err
    assert cli(*command, "--column=voltage=probe 1", "--unit=voltage=V").status == 0
    first_volt = pd.read_csv("out/test_vectors.csv").voltage_volt[0]
    assert first_volt == pytest.approx(table.voltage_volt[0])


@pytest.fixture
def idea(install, tool):
    tool("cc")
    install("ideas", "[batlight.encoders]\nidea = ideas:Idea", IDEAS)
    yield lambda body: saved(encoder=("idea", {"body": body}))
    del sys.modules["ideas"]


def test_a_third_party_needs_only_to_declare_it(idea):
    assert export(idea("plain"), "out", format="c")["check"]["largest_difference"] < 1e-3
    assert "tokens.softmax(-1) + tokens.sin()" in Path("out/model.c").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("branches", "Cannot export the encoder 'idea'"),
        ("sorts", "no translation for sort, which the encoder 'idea' needs at `return tokens.sort"),
        ("differs", "differs from the PyTorch model"),
    ],
)
def test_a_third_party_s_fault_is_named_and_nothing_is_written(cli, idea, body, message):
    status, _, err = cli("export", idea(body), "--format=c", "-o", "out")
    assert (status, message in err) == (2, True), err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("slots", "flags", "message"),
    [
        ({"encoder": "transformer"}, ["--format=onnx"], "the encoder 'transformer' lacks"),
        ({"head": "ekf_2rc"}, ["--format=c"], "'export', which the head 'ekf_2rc' lacks"),
        ({"kind": "soh"}, ["--format=c"], "use --format onnx"),
        ({}, ["--format=c", "--prefix=a;b"], "not a valid name in C"),
        ({}, ["--format=c", "--period=7"], "must divide the model's step of 30 s"),
        ({}, ["--format=c", "--period=0"], "must be positive"),
        ({}, ["--format=onnx", "--int8"], "for --format c"),
    ],
)
def test_what_cannot_be_exported_is_refused(cli, slots, flags, message):
    status, _, err = cli("export", saved(**slots), *flags, "-o", "out")
    assert (status, message in err) == (2, True), err
    assert not Path("out").exists()
