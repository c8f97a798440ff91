"""The C export as firmware would use it."""

import ctypes
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batlight
from batlight.export import export
from batlight.export.c.values import comment
from batlight_plugins.soc.data.simulated import SimulatedDrive
from tests.export.models import SANITISED, STRICT, run_on_host, saved, strict_export
from tests.helpers import REPOSITORY, SENSORS, read_json
from tests.shortcuts import cross_compiler

pytestmark = pytest.mark.slow

PERIOD_S = 4  # of the samples; the network of `soc_run` steps every 16 s


@pytest.fixture(scope="module")
def drive():
    recording = next(SimulatedDrive(temperatures=[25]).load_recordings())
    return recording.table[list(SENSORS)].to_numpy(np.float32)[::PERIOD_S]


@pytest.fixture(scope="module")
def firmware(soc_run, tmp_path_factory, tool):
    tool("cc")
    with cross_compiler():
        strict_export(soc_run, folder := tmp_path_factory.mktemp("c"), period_s=PERIOD_S)
    return folder


def streamed(model, samples, period_s=PERIOD_S, **options):
    table = pd.DataFrame(samples, columns=SENSORS)
    table["test_time_second"] = period_s * np.arange(len(table), dtype=float)
    return batlight.load(model).stream(**options).update(table)


def test_it_has_no_heap_no_double_and_no_state_of_its_own(firmware, tool):
    subprocess.run(["cc", "-std=c99", "-O2", "-fno-pic", "-c", firmware / "model.c"], check=True)
    symbols = subprocess.check_output([tool("nm"), "model.o"], text=True)
    needed = set(re.findall(r" U (\w+)", symbols)) - {"memset", "memcpy", "__stack_chk_fail"}
    assert needed <= {"expf", "tanhf", "fmaf", "truncf"}
    assert not re.search(r" [bBdDC] ", symbols)
    assert re.findall(r" T (\w+)", symbols) == [
        f"batlight_{n}" for n in ("read", "reset", "reset_to", "step", "step_after")
    ]
    code = (firmware / "model.c").read_text()
    assert "double" not in re.sub(r"/\*.*\*/", "", code)
    assert "/* ---- the head 'observer' ---- */" in code
    about = read_json(firmware / "model.json")
    assert (about["inputs"], about["period_s"]) == (list(SENSORS), PERIOD_S)


def test_one_firmware_serves_several_cells_and_takes_a_first_guess(firmware, soc_run, drive):
    subprocess.run(
        ["cc", "-shared", "-fPIC", firmware / "model.c", "-lm", "-o", "m.so"], check=True
    )
    library = ctypes.CDLL(str(Path("m.so").absolute()))
    library.batlight_step.restype = ctypes.c_float
    size = read_json(firmware / "model.json")["memory"]["state_bytes"]
    cells = [ctypes.create_string_buffer(b"\xff" * size, size) for _ in range(2)]
    library.batlight_reset(cells[0])
    library.batlight_reset_to(cells[1], ctypes.c_float(30))
    samples = drive[:400].copy(), drive[600:1000].copy()
    actual = [
        [
            library.batlight_step(cell, own[n].ctypes)
            for cell, own in zip(cells, samples, strict=True)
        ]
        for n in range(400)
    ]
    expected = streamed(soc_run, samples[0]), streamed(soc_run, samples[1], initial_soc_percent=30)
    np.testing.assert_allclose(np.transpose(actual), expected, atol=1e-3)
    assert abs(expected[1][0] - streamed(soc_run, samples[1])[0]) > 1


def test_a_sample_that_is_not_finite_poisons_nothing(firmware, soc_run, drive):
    samples = drive[:900].copy()
    samples[0, 2] = samples[100, 0] = np.nan
    samples[200, 1], samples[300], samples[400, 2] = np.inf, -np.inf, 9.9e37
    held = pd.DataFrame(np.where(abs(samples) < 1e12, samples, np.nan)).ffill().to_numpy()
    samples[500:520, 0] = np.nan  # for 80 s, which is a gap
    actual = run_on_host(firmware, "batlight", samples, SANITISED)
    assert np.flatnonzero(np.isnan(actual)).tolist() == [0, *range(515, 520)]
    np.testing.assert_allclose(actual[1:500], streamed(soc_run, held[1:500]), atol=1e-3)
    np.testing.assert_allclose(actual[520:], streamed(soc_run, samples[520:]), atol=1e-3)


@pytest.mark.parametrize("head", ["observer", "physics_residual"])
def test_it_holds_over_a_million_steps(head, tool):
    tool("cc")
    model = saved(encoder=("lstm", {"n_layers": 1}), head=head)
    export(model, "out", format="c")
    steps = np.arange(10**6)
    # A trickle whose steps are near float32's resolution, and pulses that cancel.
    current = -1.2e-4 + np.where(steps % 2000 < 100, np.sin(np.pi * steps / 5), 0)
    samples = np.stack([3.9 - 3e-7 * steps, current, 22 + np.sin(steps / 500)], 1).astype("f4")
    expected = streamed(model, samples, 30)
    assert np.mean((expected > 1) & (expected < 99)) > 0.5
    assert np.abs(run_on_host(Path("out"), "batlight", samples) - expected).max() < 1e-3


def test_it_runs_on_an_emulated_cortex_m7_within_what_it_says_it_needs(firmware, tool):
    for name in ("make", "arm-none-eabi-gcc", "qemu-system-arm"):
        tool(name)
    shutil.copytree(firmware, "out")

    def make(goal):
        command = [
            "make",
            "-s",
            "-f",
            REPOSITORY / "examples/cortex_m7/Makefile",
            "EXPORT=out",
            goal,
        ]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    assert make("run").stdout.startswith("Passed: 500 samples")
    used, said = json.loads(make("measure").stdout), read_json("out/model.json")["memory"]
    assert said["measured"]
    assert used["state_bytes"] == said["state_bytes"]
    assert 0 < used["stack_bytes"] <= said["stack_bytes"]
    assert used["most_instructions"] > 2 * used["mean_instructions"] > 0

    code = Path("out/model.c").read_text()
    Path("out/model.c").write_text(code.replace("latest[0] + since_step", "latest[0] - since_step"))
    assert (broken := make("run")).returncode
    assert broken.stdout.startswith("FAILED")


def test_int8_is_smaller_and_says_what_it_costs_and_prefixes_keep_models_apart(cli, tool):
    model = saved(embedding=("linear", {"d_model": 32}), encoder=("gru", {"n_layers": 1}))
    assert cli("export", model, "--format=c", "-o", "a", "--prefix=front").status == 0
    printed = cli("export", model, "--format=c", "-o", "b", "--prefix=rear", "--int8").out
    plain, small = read_json("a/model.json"), read_json("b/model.json")
    assert small["memory"]["weight_bytes"] < plain["memory"]["weight_bytes"] / 3
    samples = pd.read_csv("a/test_vectors.csv").to_numpy()[:, :3]
    shifts = run_on_host(Path("a"), "front", samples) - run_on_host(Path("b"), "rear", samples)
    assert small["check"]["int8_largest_shift"] == pytest.approx(abs(shifts).max(), abs=1e-3)
    assert f"by {small['check']['int8_largest_shift']:.2g} at most" in printed

    Path("both.c").write_text(
        '#include "a/model.h"\n#include "b/model.h"\n'
        "int main(void) { front_state a; rear_state b; front_reset(&a); rear_reset(&b); }\n"
    )
    subprocess.run([tool("cc"), *STRICT, "both.c", "a/model.c", "b/model.c", "-lm"], check=True)


def test_any_text_stays_inside_its_comment(tool):
    texts = ["a */ boom /* b", "ends in \\", "??/", "new\nline", "Dehnung / µm", "*", "/", "*/*/"]
    Path("c.c").write_text("".join(f"{comment(text)}\nint v{n};\n" for n, text in enumerate(texts)))
    subprocess.run([tool("cc"), "-std=c99", *STRICT, "-c", "c.c"], check=True)
