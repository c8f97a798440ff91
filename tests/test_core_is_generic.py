"""The core knows no quantity: a third one, estimated at each step, gets all that SOC gets."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import batlight
from batlight import compat
from batlight.export import export
from batlight.runs.checkpoint import Checkpoint
from tests.helpers import REPOSITORY, cell_table, read_json

pytestmark = pytest.mark.slow

QUANTITIES = re.compile(
    r"(?i:(?<![a-z])so[ch](?![a-z])|state.of.(charge|health)|end.of.life)|So[ch]"
)


def test_only_the_cell_model_and_one_file_of_the_core_name_soc_or_soh():
    files = (
        p
        for p in (REPOSITORY / "batlight").rglob("*.*")
        if not {"__pycache__", "cell"} & set(p.parts[-3:])
    )
    assert [path.name for path in files if QUANTITIES.search(path.read_text("utf-8"))] == [
        "compat.py"
    ]


def test_no_built_in_plugin_goes_through_an_alias():
    for path in (REPOSITORY / "plugins").rglob("*.py"):
        imports = re.findall(
            r"from (batlight\.(?:data|metrics)) import (\([^)]*|.*)", path.read_text("utf-8")
        )
        for module, names in imports:
            assert not set(re.findall(r"\w+", names)) & set(compat.aliases(module)), path


SOURCE = """
from batlight.data import Target

class Swelling(Target):
    name, unit = "swelling", "micrometre"
    label, symbol, error_symbol = "Swelling", "µm", "µm"
"""
RECIPE = """
data:
  class_path: labelled_files
  init_args: {files: logs, sampler: steps, target: swelling, label_column: gauge, length: 16,
    channels: [voltage_volt, current_ampere], rated_capacity_ah: 2, period_s: 4, max_gap_s: 60}
model:
  class_path: batlight.training.Task
  init_args:
    embedding: {class_path: linear, init_args: {d_model: 4}}
    encoder: gru
    head: mlp
    loss: mae
trainer: {max_epochs: 2}
"""


def log(seed):
    """With a gap, and a label outside of 0 to 100."""
    ampere = np.random.default_rng(seed).uniform(-3, 1, 60).repeat(5)
    time_s, volt = 2.0 * np.arange(300), 4 + ampere.cumsum() / 3000 + 0.03 * ampere
    time_s[200:] += 1000
    return cell_table(time_s, volt, ampere, gauge=-100 * volt)


@pytest.fixture
def swelling(install, plots):
    install("swelling", "[batlight.targets]\nswelling = swelling:Swelling", SOURCE)
    Path("recipe.yaml").write_text(RECIPE)
    yield batlight.fit("recipe.yaml", {"data.files": {seed: log(seed) for seed in range(5)}})
    del sys.modules["swelling"]


def test_it_trains_estimates_streams_and_exports(swelling, tool):
    entry = Checkpoint.read(swelling.path).entry
    assert (entry["sampler"], entry["target"]) == ("steps", "swelling")
    assert (entry["task"], entry["versions"]["swelling"]) == ("batlight.training.task.Task", "1.2")
    baselines = swelling.metrics["baselines"]
    assert baselines["ridge"]["mae"] < baselines["mean"]["mae"] / 3
    assert "MAE / µm" in (swelling.path / "report.html").read_text("utf-8")

    model, table = batlight.load(swelling.path), log(2)
    estimates, notes = model.estimate_with_notes(table)
    assert notes == ["Fresh starts after a gap of over 60 s: 1."]
    assert list(estimates)[1:3] == ["swelling_micrometre", "swelling_lower_micrometre"]
    tested = swelling.predictions[["test_time_second", "prediction", "lower", "upper"]]
    np.testing.assert_allclose(estimates.drop(columns="trusted"), tested, atol=1e-3)
    assert estimates.swelling_upper_micrometre.max() < -300

    first, second = model.stream(), model.stream()
    early = first.update(table[:100])
    second.load_state_dict(first.state_dict())
    streamed = [*early, *map(second.step, table[100:-1].to_dict("records"))]
    np.testing.assert_allclose(streamed[::2], estimates.swelling_micrometre, atol=1e-3)
    assert second.interval == pytest.approx(tuple(estimates.iloc[-1, 2:4]), abs=1e-3)
    with pytest.raises(batlight.BatlightError, match="Swelling, and takes no initial value"):
        model.stream(initial=3)

    tool("cc")
    for format in ("onnx", "c"):
        facts = export(swelling.path, format, format=format, data=table, period_s=2)
        assert (facts["output"], facts["check"]["unit"]) == ("swelling_micrometre", "µm")
    assert pd.read_csv("c/test_vectors.csv").expected_swelling_micrometre.max() < -300
    assert not QUANTITIES.search(Path("c/model.c").read_text() + Path("c/model.h").read_text())


@pytest.mark.parametrize("key", ["sampler", "target"])
def test_a_checkpoint_imports_no_sampler_or_target(trained_run, key):
    Path("planted.py").write_text("open('ran', 'w')")
    content = torch.load(trained_run / "best.ckpt")
    for name, message in (("planted.Class", "may not import code"), ("absent", f"batlight.{key}s")):
        content["batlight"][key] = name
        torch.save(content, "model.ckpt")
        with pytest.raises(batlight.BatlightError, match=message):
            batlight.load("model.ckpt")
    assert ("planted" in sys.modules, Path("ran").exists()) == (False, False)


def test_a_target_that_is_no_plugin_trains_and_loads_if_it_is_allowed(install):
    install("gauges", "", SOURCE)
    Path("recipe.yaml").write_text(RECIPE)
    target, tables = __import__("gauges").Swelling, {seed: log(seed) for seed in range(3)}
    run = batlight.fit("recipe.yaml", {"data.files": tables, "data.target": target})
    with pytest.raises(batlight.BatlightError, match="Swelling, is not a plugin"):
        batlight.load(run)
    assert "swelling_micrometre" in batlight.load(run, allow=[target]).estimate(log(0)[:100])
    del sys.modules["gauges"]


def test_a_run_names_its_sampler_target_and_task(trained_run, soc_run):
    for run, names in ((trained_run, "discharges soh soh"), (soc_run, "steps soc soc")):
        for entry in (Checkpoint.read(run).entry, read_json(run / "provenance.json")):
            assert [entry[key] for key in ("sampler", "target", "task")] == names.split()
