import json
from pathlib import Path

import pytest
import yaml

from batlight.runs.recipes import packaged_recipes, packaged_studies
from tests.processes import run_python


def test_listing_imports_nothing_heavy():
    output = run_python(
        "import sys; from batlight.cli.main import main\n"
        "for command in '--help', '--version', 'plugins', 'recipes': assert main([command]) == 0\n"
        "print({'torch', 'lightning', 'numba', 'pandas', 'batlight_plugins'} & set(sys.modules))"
    )
    assert output.endswith("set()\n")


def test_plugins(cli):
    listed = {
        (p["kind"], p["name"], p["distribution"]) for p in json.loads(cli("plugins", "--json").out)
    }
    assert ("encoders", "sambamixer", "batlight") in listed
    assert len(cli("plugins").out.splitlines()) == len(listed)


def test_recipes_are_listed_and_copied_but_never_over_a_file(cli):
    listed = [line.split()[0] for line in cli("recipes").out.splitlines()]
    assert listed == [*packaged_recipes(), *packaged_studies()]
    assert "select-features --config" in cli("recipes", "copy", "studies/pack_features").out
    assert cli("recipes", "copy", "demo").status == 0
    assert Path("demo.yaml").read_text() == packaged_recipes()["demo"].read_text()
    assert cli("check", "demo.yaml").status == 0
    Path("demo.yaml").write_text("edited")
    assert "already exists" in cli("recipes", "copy", "demo").err
    assert Path("demo.yaml").read_text() == "edited"


def test_check_reports_every_recipe_and_writes_nothing(cli):
    Path("a.yaml").write_text("extends: demo\ntrainer: {accelerator: abacus}")
    Path("b.yaml").write_text("extends: demo\nmodel: {head: nope}")
    result = cli("check", "a.yaml", "soh_nasa", "b.yaml")
    assert result.status == 2
    assert result.out.startswith("soh_nasa: ok")
    assert [line.split(": ")[1] for line in result.err.splitlines()] == ["a.yaml", "b.yaml"]
    assert sorted(path.name for path in Path().iterdir()) == ["a.yaml", "b.yaml"]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [(["--help"], "--run_dir"), (["-c", "demo", "--model.encoder.help", "sambamixer"], "d_state")],
)
def test_help(cli, capsys, arguments, text):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", *arguments)
    assert text in capsys.readouterr().out


def test_print_config_shows_the_recipe_with_what_it_extends(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", "-c", "sambamixer_s", "--model.encoder.d_state", "4", "--print_config")
    encoder = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["encoder"]["init_args"]
    assert (encoder["n_layers"], encoder["d_state"], encoder["drop_path"]) == (8, 4, 0.2)
