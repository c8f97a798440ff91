"""What Windows, macOS and containers do differently, staged on this machine."""

import io
import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from lightning.fabric.accelerators import MPSAccelerator
from lightning.pytorch import Trainer

import batlight
from batlight import BatlightError
from batlight.cli.main import main
from batlight.export.c.toolchain import split_command
from batlight.io import ArrayStore
from batlight.runs.folder import RunFolder
from tests.cycler_files import cycling, plain
from tests.helpers import REPOSITORY, TINY, experiment_of
from tests.processes import Worker, free_port, run_python


def test_output_in_cp1252_escapes_what_that_lacks(monkeypatch):
    plain(cycling(), **{"电阻 Ω": 1}).to_csv("电池.csv", index=False)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["inspect", "电池.csv"]) == main(["fit", *TINY, "--run_dir=电池"]) == 0
    assert main(["inspect", "无.csv"]) != 0
    sys.stdout.flush()
    assert sys.stdout.buffer.getvalue().count(rb"\u7535\u6c60") >= 2
    assert sys.stdout.errors == "strict"


def test_without_mat_io_plain_vectors_are_read_and_the_rest_names_it(monkeypatch):
    truth = cycling()
    monkeypatch.setitem(sys.modules, "matio", None)
    vectors = dict(zip(["Time", "Voltage", "Current"], plain(truth).to_numpy().T, strict=True))
    scipy.io.savemat("old.mat", {"meas": vectors})
    with pytest.warns(UserWarning, match="Time"):
        np.testing.assert_allclose(batlight.read("old.mat").voltage_volt, truth.voltage_volt)
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["Time"] = truth.test_time_second
    with Path("new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(BatlightError, match="pip install mat-io"):
        batlight.read("new.mat")


@pytest.mark.slow
def test_with_a_read_only_install_and_home_the_caches_go_to_a_temporary_folder():
    """Root may write anywhere, so a file stands where each folder would have to be made."""
    Path("site/batlight").mkdir(parents=True)
    Path("site/batlight/machine.py").write_bytes((REPOSITORY / "batlight/machine.py").read_bytes())
    Path("site/batlight/kernel.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef twice(x):\n    return 2 * x\n"
    )
    for name in ("site/batlight/__pycache__", "home"):
        Path(name).touch()
    Path("temp").mkdir()
    variables = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    variables |= {"HOME": str(Path("home").absolute()), "TMPDIR": str(Path("temp").absolute())}
    start = "import sys; sys.path.insert(0, 'site/batlight'); "
    bare = [sys.executable, "-c", f"{start}import kernel"]
    assert b"no locator" in subprocess.run(bare, env=variables, capture_output=True).stderr
    code = "import machine; machine.prepare_numba(); import kernel; print(kernel.twice(2)); "
    code += "from batlight.io.cache import cache_folder; print(cache_folder())"
    result, folder = run_python(start + code, env=variables).split()
    assert (result, Path(folder).parent.name) == ("4", "temp")
    assert list(Path(folder).rglob("*.nbi"))


def test_on_macos_numba_brings_no_second_openmp(monkeypatch):
    from batlight.machine import prepare_numba

    monkeypatch.setattr("numba.config.reload_config", lambda: None)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(sys, "platform", "darwin")
    prepare_numba()
    assert os.environ["NUMBA_THREADING_LAYER"] == "workqueue"


def test_apple_s_gpu_is_not_picked_and_is_refused_if_asked_for(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert Trainer(logger=False).strategy.root_device.type == "mps"
    folder = RunFolder(Path("run"))
    assert experiment_of(TINY).make_trainer(folder).strategy.root_device.type == "cpu"
    with pytest.raises(BatlightError, match="no float64"):
        experiment_of([*TINY, "--trainer.accelerator=mps"]).make_trainer(folder)


def test_files_that_an_earlier_run_could_not_remove_are_swept(tmp_path, monkeypatch):
    monkeypatch.setenv("BATLIGHT_CACHE", str(tmp_path))
    Path("arrays").mkdir()
    for name, age_s in {"old.tmp": 3600, "new.tmp": 0, "lasting.bin": 3600}.items():
        Path("arrays", name).touch()
        os.utime(Path("arrays", name), (time.time() - age_s,) * 2)
    monkeypatch.setenv("BATLIGHT_MEMORY_MB", "0")
    ArrayStore().keep([np.ones(3)])
    assert [Path("arrays", n).exists() for n in ("old.tmp", "new.tmp", "lasting.bin")] == [0, 1, 1]


@pytest.mark.parametrize(
    ("text", "windows", "words"),
    [
        (r"C:\msys64\bin\gcc.exe -m64", True, [r"C:\msys64\bin\gcc.exe", "-m64"]),
        (r'"C:\Program Files\clang.exe" -g', True, [r"C:\Program Files\clang.exe", "-g"]),
        (r"ccache /opt/my\ tools/gcc", False, ["ccache", "/opt/my tools/gcc"]),
    ],
)
def test_the_compiler_s_command_is_split_by_the_system_s_rules(text, windows, words):
    assert split_command(text, windows) == words


@pytest.mark.slow
def test_wandb_without_a_login_is_refused_before_the_run_folder_is_made(tmp_path):
    """If the check fails, W&B finds only a closed port of this machine."""
    variables = {"HOME": str(tmp_path), "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}"}
    variables |= {"WANDB_MODE": "online", "WANDB_API_KEY": "", "NETRC": str(tmp_path / "netrc")}
    worker = Worker("fit", *TINY, "--trainer.logger=wandb", "--run_dir=run", **variables)
    assert "wandb login" in worker.finish(2)
    assert not Path("run").exists()


def test_make_rebuilds_an_environment_that_is_unfinished_or_of_another_python(tool):
    def planned():
        command = [tool("make"), "-n", "-C", REPOSITORY, f"VENV={Path('env').absolute()}"]
        return subprocess.check_output([*command, f"PYTHON={sys.executable}", "install"], text=True)

    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], check=True)
    assert "venv --clear" in planned()
    Path("env/usable").touch()
    assert ("[dev]" in planned(), "--clear" in planned()) == (True, False)
    Path("env/installed").touch()
    assert "pip install" not in planned()
    Path("env/bin/python").unlink()
    assert "venv --clear" in planned()
