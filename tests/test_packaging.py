"""Install as a user would, into an environment that borrows only the dependencies."""

import functools
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest

from batlight import registry
from batlight.runs.recipes import packaged_recipes, packaged_studies
from tests.helpers import REPOSITORY, code_blocks, read_json, run_commands
from tests.nasa_files import made_up_tests, write_csv_layout

pytestmark = pytest.mark.slow

EXAMPLE = REPOSITORY / "examples/batlight-pybamm"
EXAMPLE_TASK = REPOSITORY / "examples/batlight-temperature"


def run(*command, **options):
    variables = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(command, capture_output=True, text=True, env=variables, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build_wheel(project):
    folder = Path("dist", project.name).absolute()
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=project)
    (wheel,) = folder.glob("*.whl")
    return wheel


def install(*packages):
    """Gives the environment's `bin`. A path in a .pth file brings no editable install along."""
    venv.create(root := Path("env").absolute())
    (site,) = root.glob("lib/python*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    alone = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(root / "bin/python", "-m", "pip", "install", *alone, *packages)
    installed = {path.name for path in site.iterdir() if not path.suffix}
    assert installed - {"batlight_pybamm"} == {"batlight", "batlight_plugins"}
    return root / "bin"


def check_batlight(scripts):
    where = run(scripts / "python", "-c", "import batlight_plugins as p; print(p.__file__)")
    assert where.startswith(str(scripts.parent))
    listed = [line.split()[0] for line in run(scripts / "batlight", "recipes").splitlines()]
    assert listed == [*packaged_recipes(), *packaged_studies()]
    assert len(run(scripts / "batlight", "models").splitlines()) == 8
    # The lists of files are no Python modules, so a wheel could lack them.
    assert len(run(scripts / "batlight", "data", "files", "tju_charge").splitlines()) == 61


def passed_checks(example):
    """Runs an example's own tests."""
    test = runpy.run_path(str(example / "tests/test_conformance.py"))["test_conformance"]
    (checks,) = (mark.args[1] for mark in test.pytestmark)
    for check in checks:
        test(check)
    return len(checks)


def check_a_packaged_recipe_trains(scripts):
    write_csv_layout(Path("nasa"), {f"B000{n}": made_up_tests(n) for n in (5, 6)})
    cells = ["--data.root=nasa", "--data.train_cells=[B0005]", "--data.test_cells=[B0006]"]
    small = ["--model.encoder.n_layers=1", "--model.embedding.d_model=16", "--data.length=16"]
    # By the path that the manual gives, and through `extends`. There is no folder `recipes` here.
    recipe = ["--config=recipes/sambamixer_s.yaml", "--trainer.max_epochs=1", "--run_dir=paper"]
    run(scripts / "batlight", "fit", *recipe, *cells, *small, "--intervals.level=0")
    rows = pd.read_parquet("paper/predictions.parquet")
    assert set(rows.cell) == {"B0006"}
    mae = (rows.prediction - rows.target).abs().mean()
    assert read_json("paper/metrics.json")["test"]["mae"] == pytest.approx(mae)
    assert "class_path: sambamixer" in Path("paper/config.yaml").read_text()


def test_the_wheels_of_batlight_and_of_the_example_plugins_train_by_name(monkeypatch):
    scripts = install(build_wheel(REPOSITORY), build_wheel(EXAMPLE))
    check_batlight(scripts)
    check_a_packaged_recipe_trains(scripts)
    run(scripts / "batlight", "fit", "--config", EXAMPLE / "recipe.yaml", "--run_dir=run")
    metrics = read_json("run/metrics.json")
    assert metrics["test"]["mae"] < metrics["baselines"]["mean"]["mae"] / 3
    assert "Learning curves" in Path("run/report.html").read_text()
    assert read_json("run/provenance.json")["versions"]["batlight-pybamm"] == "0.1.0"

    monkeypatch.syspath_prepend(EXAMPLE)
    assert passed_checks(EXAMPLE) == 13


def test_the_example_task_installs_and_gets_every_command_of_its_tutorial(cli, monkeypatch):
    alone = ["--no-deps", "--no-index", "--no-build-isolation", "--target=site"]
    run(sys.executable, "-m", "pip", "install", *alone, EXAMPLE_TASK)
    monkeypatch.syspath_prepend(Path("site").absolute())
    monkeypatch.setattr(registry, "plugins", functools.cache(registry.plugins.__wrapped__))
    Path("examples").symlink_to(EXAMPLE_TASK.parent)
    _, simulate, fit, *others = code_blocks("plugins.md", "sh")[0].splitlines()
    monkeypatch.setattr(sys, "argv", shlex.split(simulate)[2:])
    runpy.run_module(sys.argv[0], run_name="__main__")
    run_commands(cli, [fit], "--trainer.max_epochs=12")
    run_commands(cli, others, "--trainer.max_epochs=1")

    metrics, estimates = read_json("run/metrics.json"), pd.read_csv("temperature.csv")
    assert metrics["test"]["mae"] < metrics["baselines"]["mean"]["mae"] / 2
    assert metrics["baselines"]["resistance"]["mae"] < 1
    tested = pd.read_parquet("run/predictions.parquet").query("cell == 'cell3'")
    assert list(estimates)[1:3] == ["temperature_celsius", "temperature_lower_celsius"]
    expected = tested[["test_time_second", "prediction", "lower", "upper"]].to_numpy()
    assert estimates.drop(columns="trusted").to_numpy() == pytest.approx(expected, abs=1e-3)
    assert "MAE / K" in Path("run/report.html").read_text("utf-8")
    assert "Surface temperature estimates" in Path("temperature.html").read_text("utf-8")
    assert "baseline: resistance" in Path("runs/comparison/table.md").read_text("utf-8")
    assert cli("check", "runs/search/best.yaml").status == 0
    assert read_json("onnx/model.json")["output"] == "temperature_celsius"
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path("onnx/example.py", run_name="__main__")
    assert passed_checks(EXAMPLE_TASK) == 6


def test_it_installs_from_a_git_url():
    if not (shutil.which("git") and (REPOSITORY / ".git").exists()):
        pytest.skip("needs git and a checkout")
    files = run(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=REPOSITORY
    )
    for name in filter(lambda name: (REPOSITORY / name).is_file(), files.split("\0")):
        Path("clone", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(REPOSITORY / name, Path("clone", name))
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "all"]):
        run("git", *command, cwd="clone")
    scripts = install(f"git+{Path('clone').absolute().as_uri()}")
    check_batlight(scripts)
