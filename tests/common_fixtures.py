"""The fixtures of all tests. conftest.py loads them."""

import os
import shutil
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from filelock import FileLock

from batlight import fit, registry
from batlight.cli.main import main
from batlight_plugins.life.examples import capacities
from batlight_plugins.soh.simulated_cell import ageing_log
from tests.drawing import start_drawing, stop_drawing
from tests.helpers import TINY, TINY_SOC
from tests.service_logs import SMALL_BMS, day
from tests.shortcuts import PARSED, take_shortcuts

REAL_DATA = Path(os.environ["BATLIGHT_DATA"]).resolve() if "BATLIGHT_DATA" in os.environ else None


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory, request):
    """A temporary folder that is the same for all workers of xdist."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if hasattr(request.config, "workerinput") else own


@pytest.fixture(scope="session", autouse=True)
def _isolated_session(tmp_path_factory, shared_folder):
    """No test downloads anything, or sees the user's cache or data unasked."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BATLIGHT_OFFLINE", "1")
        patch.setenv("BATLIGHT_CACHE", str(shared_folder / "cache"))
        patch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        for name in ("CACHE", "CONFIG", "DATA"):
            patch.setenv(f"WANDB_{name}_DIR", str(tmp_path_factory.mktemp("wandb")))
        patch.delenv("BATLIGHT_DATA", raising=False)
        take_shortcuts(patch)
        yield


@pytest.fixture(autouse=True)
def _isolated_test(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def _blank_plots():
    """Drawing is two thirds of a tiny fit, so only tests that ask for `plots` draw."""
    with pytest.MonkeyPatch.context() as patch:
        stop_drawing(patch)
        yield


@pytest.fixture
def plots(monkeypatch):
    start_drawing(monkeypatch)


@pytest.fixture(scope="session")
def real_data():
    folders = ["nasa", "nasa_mat", "lg_hg2", "drive_cycles", "cyclers", "calce_cs2", "polisoc"]
    folders += ["pylontech", "samsung_30q_strain", "lg_hg2_days", "calce_a123", "stanford_m50t"]
    folders += ["tju_charge", "tju_raw", "tju_relaxation", "severson", "cyclers_hard", "bms_logs"]
    folders += ["sdu_charge", "attia_charge", "rwth_capacity", "sources"]
    if REAL_DATA is None or not all((REAL_DATA / name).is_dir() for name in folders):
        stop = pytest.fail if os.environ.get("CI") and REAL_DATA else pytest.skip
        stop(f"needs the folders {', '.join(folders)} in $BATLIGHT_DATA")
    return REAL_DATA


@pytest.fixture(scope="session")
def tool():
    """Finds a system program on the PATH or in the folders given. CI must have it."""

    def find(name, *folders):
        path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *map(str, folders)]))
        if not path:
            (pytest.fail if os.environ.get("CI") and REAL_DATA else pytest.skip)(f"needs {name}")
        return path

    return find


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the real command in this process."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def fitted_once(shared_folder):
    """Gives a finished run folder, which the workers of xdist share. Tests must not change it."""

    def run(name, fit_into):
        folder = shared_folder / name / "run"
        with FileLock(shared_folder / f"{name}.lock"):
            if not folder.exists():
                fit_into(run_dir=folder)
        return folder

    return run


def _fit_with_plots(*flags, run_dir):
    with pytest.MonkeyPatch.context() as patch:
        start_drawing(patch)
        assert main(["fit", *flags, f"--run_dir={run_dir}"]) == 0


@pytest.fixture(scope="session")
def trained_run(fitted_once):
    """A run of the demo."""
    return fitted_once("trained", partial(_fit_with_plots, *TINY))


@pytest.fixture(scope="session")
def soc_run(fitted_once):
    """A run of the SOC demo."""
    return fitted_once("soc", partial(_fit_with_plots, *TINY_SOC, "--model.service_suite=true"))


@pytest.fixture(scope="session")
def bms_run(fitted_once):
    """A run of the template for SOC in service."""
    logs = {f"day{n}": day(n, celsius) for n, celsius in enumerate([0, 20, 10, 35, 25])}
    cells = {"data.files": logs, "data.val_cells": ["day4"], "data.test_cells": ["day2"]}
    return fitted_once("bms", partial(fit, "my_cells_soc", SMALL_BMS | cells))


@pytest.fixture(scope="session")
def charge_run(fitted_once):
    """A run of the template for pieces of charges."""
    logs = {name: ageing_log(name, 14) for name in "abcdefg"}
    short = {"trainer.max_epochs": 1, "trainer.check_val_every_n_epoch": 1, "data.batch_size": 128}
    overrides = {"data.files": logs, "intervals.refits": 0, "data.val_cells": ["f", "g"], **short}
    overrides |= {"model.embedding.d_model": 32, "model.encoder.n_layers": 2}
    return fitted_once("soh", partial(fit, "my_cells_soh_charge", overrides))


@pytest.fixture(scope="session")
def life_run(fitted_once):
    """A run of the template for life."""
    overrides = {"data.files": {"all": capacities(20)}, "data.rated_capacity_ah": 2}
    return fitted_once("life", partial(fit, "my_cells_life", overrides))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a distribution with one module and some entry points on the import path."""

    def run(name, entry_points, source=""):
        info = tmp_path / "site" / f"{name}-1.2.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(entry_points)
        (info.parent / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(info.parent)
        registry.plugins.cache_clear()

    yield run
    registry.plugins.cache_clear()
    PARSED.clear()
