import contextlib
import importlib
import io
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import yaml

import batlight
from batlight.cli.main import main
from batlight.studies import Comparison, Search
from batlight.studies.comparison.plan import variants_of
from batlight.studies.search.settings import Space
from batlight.training.experiment import Experiment
from batlight_plugins.life.examples import capacities
from batlight_plugins.soh.simulated_cell import ageing_log
from tests.cycler_files import write_cells
from tests.helpers import REPOSITORY, TINY, code_blocks, experiment_of, read_json, run_commands

PAGES = [page for own in ("*.md", "docs/**/*.md", "models/*.md") for page in REPOSITORY.glob(own)]
SHORT = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2", "--intervals.level=0"]


@pytest.fixture
def short_fits(monkeypatch):
    fit, short = batlight.fit, {"trainer.max_epochs": 1, "intervals.refits": 0}
    monkeypatch.setattr(batlight, "fit", lambda name, more, **k: fit(name, more | short, **k))


@pytest.fixture(scope="module")
def example_data(tmp_path_factory):
    """The folder that `batlight examples` writes, and the commands that it lists."""
    folder = tmp_path_factory.mktemp("examples") / "example_data"
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(["examples", str(folder)]) == 0
    return folder, [line for line in text.getvalue().splitlines() if line.startswith("batlight")]


@pytest.mark.slow
def test_the_readme_runs(cli, tool, example_data):
    tool("cc")
    shutil.copytree(example_data[0], ".", dirs_exist_ok=True)
    install, make, lines = (block.splitlines() for block in code_blocks("../README.md", "sh"))
    shutil.copy("new_day.csv", "my_log.csv")
    run_commands(cli, install)
    assert pd.read_csv("soc.csv")["trusted"].all()
    demo = cli("demo", *SHORT, "--data.cells=3", "--data.validating_cells=1").out
    assert "Cell 3 has lost capacity" in demo
    assert [Path(page).is_file() for page in re.findall(r": +(runs\S+html)", demo)] == [True, True]
    assert cli("examples", "cells").status == 2  # it overwrites nothing
    # tests/export/test_service.py exports lg-hg2-bms, which takes four times as long.
    lines = [line.replace("export lg-hg2-bms", "export lg-hg2-soc") for line in lines]
    run_commands(cli, lines[:-1], *SHORT)
    run_commands(
        cli, lines[-1:], *SHORT, "--data.cells=3", "--data.validating_cells=1", "--seeds=[0]"
    )
    exec(*code_blocks("../README.md", "python"), names := {})
    assert len(names["estimates"]) == len(Path("soh.csv").read_text().splitlines()) - 1 == 60
    assert 30 < names["lower"] < names["soc_percent"] < names["upper"] < 80
    assert Path("firmware/model.c").is_file()

    dry_run = [tool("make"), "-n", "-C", REPOSITORY, f"VENV={Path.cwd() / 'new'}"]
    demo, test = (subprocess.check_output([*dry_run, own.split()[1]], text=True) for own in make)
    assert ("pip install" in demo, "[dev]" in demo, "batlight demo" in demo) == (True, False, True)
    assert "pytest" in test


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "column"),
    [("soc", "soc_percent"), ("soh", "soh_tracked_percent"), ("life", "eol_cycle")],
)
def test_each_tutorial_runs_the_commands_that_come_with_the_examples(
    cli, tool, example_data, name, column
):
    tool("cc")
    shutil.copytree(example_data[0], ".", dirs_exist_ok=True)
    _, _, *lines = "".join(code_blocks(f"tutorials/{name}.md", "sh")).splitlines()
    assert set(lines) < set(example_data[1])
    run_commands(cli, lines, *SHORT, *["--model.service_suite=false"] * (name == "soc"))
    assert pd.read_csv(f"{name}.csv")[column].notna().all()


@pytest.mark.slow
def test_the_tutorial_and_the_page_on_packs_run(cli, example_data):
    shutil.copy(example_data[0] / "pack.csv", ".")
    _, _, *lines = "".join(code_blocks("tutorials/pack.md", "sh")).splitlines()
    assert set(lines) < set(example_data[1])
    run_commands(cli, lines)
    assert pd.read_csv("pack_soc.csv")["lowest_cell"].iloc[-1] == 3
    exec(*code_blocks("pack/index.md", "python"), names := {})
    assert names["cells_now"]["finding"].equals(names["cells"]["finding"])


@pytest.mark.slow
def test_the_page_on_fleets_runs(cli, example_data, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # tests/fleet starts the workers
    shutil.copytree(example_data[0] / "bikes", "bikes")
    run_commands(cli, lines := code_blocks("fleet.md", "sh")[0].splitlines())
    assert set(lines) < set(example_data[1])
    exec(*code_blocks("fleet.md", "python"), names := {})
    assert list(names["summary"].query("finding != ''")["battery"]) == ["bike2", "bike5"]
    assert names["estimates"]["lowest_cell"].iloc[-1] == 1


def test_the_page_on_limits_runs(cli, example_data):
    shutil.copy(example_data[0] / "new_day.csv", ".")
    run_commands(cli, code_blocks("soc/limits.md", "sh")[0].splitlines())
    assert pd.read_csv("limits.csv")["energy_watt_hour"].between(0, 8).all()


@pytest.mark.slow
def test_the_examples_serve_the_other_templates_too(cli, example_data):
    shutil.copytree(example_data[0], ".", dirs_exist_ok=True)
    lines = [line for line in example_data[1] if re.search("my_cells_(soh|pressure) ", line)]
    run_commands(cli, lines, *SHORT, "--trainer.limit_test_batches=0")
    assert len(list(Path("runs").glob("*/best.ckpt"))) == 2


@pytest.mark.slow
def test_the_notebook_runs():
    cells = read_json(REPOSITORY / "docs/tutorials/life.ipynb")["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    exec("\n".join(code), names := {})
    assert (names["forecast"].table.eol_cycle > 200).sum() == len(names["axes"].lines) - 1 == 4


@pytest.mark.slow
def test_the_plugin_of_the_tutorial_conforms_and_trains(cli, install):
    source, (project,) = (
        code_blocks("tutorials/plugin.md", "python")[0],
        code_blocks("tutorials/plugin.md", "toml")[:1],
    )
    ((group, names),) = tomllib.loads(project)["project"]["entry-points"].items()
    install("my_idea", "\n".join([f"[{group}]", *map(" = ".join, names.items())]), source)
    pip, check, fit, comparison = code_blocks("tutorials/plugin.md", "sh")[0].splitlines()
    assert Path(pip.split()[-1]).name != "my_idea"  # such a folder would hide the module
    exec(shlex.split(check)[-1], {})
    run_commands(cli, [fit], *TINY[1:])
    run_commands(cli, [comparison], *TINY[1:], "--seeds=[0]")
    assert "gated_mlp" in Path(*Path("runs").glob("*/table.md")).read_text()
    del sys.modules["my_idea"]


def test_the_tutorial_quotes_the_example_task():
    folder = REPOSITORY / "examples/batlight-temperature"
    files = (path for suffix in ("py", "toml", "yaml") for path in folder.rglob(f"*.{suffix}"))
    source = "".join(path.read_text("utf-8") for path in files)
    quotes = [code_blocks("plugins.md", "python")[0], code_blocks("plugins.md", "toml")[0]]
    assert all(quote in source for quote in [*quotes, *code_blocks("plugins.md", "yaml")])


@pytest.mark.slow
def test_the_python_page_runs(short_fits):
    write_cells(Path("cells"), cycles=4)
    exec("\n".join(code_blocks("python.md", "python")), names := {})
    assert (len(names["estimates"]), "5 tables in memory" in repr(names["run"])) == (4, True)


@pytest.mark.slow
def test_the_studies_page_runs():
    exec(*code_blocks("studies.md", "python"), names := {})
    assert (len(names["table"]), len(names["study"].trials)) == (3, 1)
    comparison, search, _ = map(yaml.safe_load, code_blocks("studies.md", "yaml"))
    for _, settings, _ in variants_of(Comparison(**comparison)):
        Experiment(settings)
    for probe in Space(search["space"]).probes():
        Experiment(Search(**search).settings(probe))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}


@pytest.mark.slow
def test_the_example_of_a_day_in_service_draws_its_picture(plots, real_data, monkeypatch, capsys):
    file = real_data / "lg_hg2_days/test_0degC.parquet"
    monkeypatch.setattr(sys, "argv", ["day_in_service.py", str(file), "out.png"])
    runpy.run_path(str(REPOSITORY / "examples/day_in_service.py"))
    assert float(capsys.readouterr().out.split()[1]) < 2
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_the_slurm_script_gives_srun_a_valid_fit(tool):
    """SLURM itself is not run."""
    script = f"srun() {{ echo $@; }}; source {REPOSITORY / 'examples/two_nodes.sbatch'}"
    job = {"SLURM_JOB_ID": "7", "SLURM_NNODES": "2", "SLURM_NTASKS_PER_NODE": "4"}
    command = [tool("bash"), "-c", script]
    _, _, *flags = subprocess.check_output(command, env=job, text=True).split()
    config = experiment_of(flags).config
    assert (config["trainer.num_nodes"], int(config["trainer.devices"])) == (2, 4)
    Path("runs/job-7").mkdir(parents=True)
    Path("runs/job-7/last.ckpt").touch()
    assert b"--ckpt_path runs/job-7/last.ckpt" in subprocess.check_output(command, env=job)


@pytest.mark.slow
def test_the_example_trains_saves_and_estimates(capsys):
    runpy.run_path(str(REPOSITORY / "examples/own_encoder.py"), run_name="__main__")
    assert float(re.search(r"simulated cell: ([\d.]+)", capsys.readouterr().out)[1]) < 3


def test_the_scan_page_runs():
    names = {}
    exec("\n".join(code_blocks("scan.md", "python")), names)
    assert names["state"].shape == (8, 128, 16)


def test_the_streaming_page_runs(soc_run):
    shutil.copytree(soc_run, "runs/NAME")
    exec(*code_blocks("streaming.md", "python"), names := {})
    assert names["stream"].state_dict()["latest_percent"] == names["soc_percent"] > 0


@pytest.mark.slow
def test_the_pages_on_charges_and_life_run(cli):
    Path("cells").mkdir()
    for name in ("cell1", "cell2", "cell3"):
        ageing_log(name, 4).to_csv(f"cells/{name}.csv", index=False)
    run_commands(cli, code_blocks("soh/index.md", "sh")[0].splitlines(), *SHORT)
    assert len(pd.read_csv("soh.csv").soh_tracked_percent) == 4
    (table := capacities(7, 10)).to_csv("capacities.csv", index=False)
    table.query("cycle_count < 150").to_csv("running.csv", index=False)
    run_commands(cli, code_blocks("life/index.md", "sh")[0].splitlines())
    assert (pd.read_csv("life.csv").remaining_cycles > 0).sum() == 7


@pytest.mark.slow
def test_the_page_on_own_data_runs(cli):
    write_cells(Path("cells"), cycles=4)
    write_cells(Path("new"), count=9, cycles=3)
    lines = "".join(code_blocks("own-data.md", "sh")).splitlines()
    run_commands(cli, lines, "--trainer.max_epochs=1", "--intervals.refits=0")
    assert len(Path("soh.csv").read_text().splitlines()) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    code_blocks("recipes.md", "yaml")
    + code_blocks("pack/networks.md", "yaml")
    + code_blocks("networks.md", "yaml"),
    ids=len,
)
def test_the_recipes_in_the_docs_are_valid(cli, recipe):
    Path("page.yaml").write_text(recipe)
    assert cli("check", "page.yaml").status == 0


@pytest.mark.parametrize(
    "name", ["nn", "ops", "data", "io", "metrics", "training", "studies", "export", "testing"]
)
def test_the_api_page_lists_what_each_module_exports(name):
    page = (REPOSITORY / "docs/api.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)`", re.search(rf"\| `batlight\.{name}` \|(.*)", page)[1])
    module = importlib.import_module(f"batlight.{name}")
    assert sorted(listed) == sorted(module.__all__)
    assert all(hasattr(module, export) for export in listed)
