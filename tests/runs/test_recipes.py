from pathlib import Path

import pytest

from batlight import BatlightError
from batlight.runs.recipes import PACKAGED, find_recipe, read_chain


def test_a_file_wins_over_the_packaged_recipe_of_its_name():
    for name in ("demo", "demo.yaml", "recipes/demo.yaml"):
        assert find_recipe(name) == PACKAGED / "demos/demo.yaml"
    Path("demo.yaml").touch()
    assert find_recipe("demo.yaml") == Path("demo.yaml")


def test_a_mistyped_folder_does_not_fall_back_to_a_packaged_recipe():
    with pytest.raises(BatlightError, match="is neither a file"):
        find_recipe("mine/demo.yaml")


def test_extends_looks_beside_the_recipe_then_in_the_package():
    Path("mine").mkdir()
    Path("mine/top.yaml").write_text("extends: soh_nasa.yaml")
    Path("mine/soh_nasa.yaml").write_text("extends: soh_nasa")
    assert [path for path, _ in read_chain("mine/top.yaml")] == [
        PACKAGED / "benchmarks/soh_nasa.yaml",
        Path("mine/soh_nasa.yaml"),
        Path("mine/top.yaml"),
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_recipes_as_windows_saves_them(encoding):
    Path("r.yaml").write_bytes("# 25 °C\r\nseed_everything: 3\r\n".encode(encoding))
    assert read_chain("r.yaml")[0][1] == {"seed_everything": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"extends: other.yaml", "extends itself"),
        (b"extends: soh_naza", "r.yaml: extends: .*Did you mean 'soh_nasa'"),
        (b"extends: [a, b]", "must name one recipe"),
        (b"trainer: {}\ndata: nasa\ntrainer: {}", "line 3.*'trainer' is repeated"),
        (b"trainer:\n\tmax_epochs: 1", "line 2: not valid YAML"),
        (b"data: !!python/name:os.getcwd ''", "not valid YAML"),
        (b"data: 25 \xb0C", "Save the recipe as UTF-8"),
        (b"", "is not a recipe"),
    ],
)
def test_bad_recipes(content, message):
    Path("r.yaml").write_bytes(content)
    Path("other.yaml").write_text("extends: r.yaml")
    with pytest.raises(BatlightError, match=message):
        read_chain("r.yaml")


ALIASES = "k0: &k0 1\n" + "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "nests deeper than 32"),
        ("a: &a [*a]", "expands to over"),
        (ALIASES, "expands to over"),
        ("# " * 2**20, "larger than a recipe may be"),
    ],
    ids=["deep", "circular", "aliases", "large"],
)
def test_a_recipe_beyond_the_limits_is_refused(cli, tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    assert message in cli("check", "r.yaml").err
