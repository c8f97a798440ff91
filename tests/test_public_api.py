"""What has been released must stay. Add to `fixtures/public_api.json`, and never take from it."""

import importlib
import inspect
import pkgutil

import pytest

from batlight import registry
from batlight.cli.main import COMMANDS
from batlight.inference import Estimator
from batlight.inference.stream import Stream
from batlight.runs.recipes import find_recipe, packaged_models, packaged_recipes, packaged_studies
from tests.helpers import REPOSITORY, TINY, experiment_of, read_json

MODULES = [
    "",
    ".cell",
    ".nn",
    ".ops",
    ".data",
    ".io",
    ".metrics",
    ".training",
    ".studies",
    ".export",
    ".testing",
]


def arguments(thing):
    """Of a class, also those that it hands on to its bases."""
    owners = (
        [base.__init__ for base in thing.__mro__ if base.__module__.startswith("batlight")]
        if inspect.isclass(thing)
        else [thing]
    )
    found = (inspect.signature(own).parameters for own in owners if inspect.isfunction(own))
    return sorted({name for names in found for name in names} - {"self", "args", "kwargs"})


def surface():
    names = {"commands": list(COMMANDS), "models": list(packaged_models())}
    names["recipes"] = [*packaged_recipes(), *packaged_studies()]
    for suffix in MODULES:
        module = importlib.import_module(f"batlight{suffix}")
        names |= {f"{module.__name__}.{k}": arguments(getattr(module, k)) for k in module.__all__}
    for cls in (Estimator, Stream):
        names |= {f"{cls.__name__}.{k}": arguments(v) for k, v in vars(cls).items() if k[0] != "_"}
    for kind in registry.KIND_BY_KEY.values():
        own = (plugin for plugin in registry.plugins(kind) if plugin.distribution == "batlight")
        names |= {f"{kind}: {plugin.name}": arguments(plugin.load()) for plugin in own}
    return names


def test_every_released_class_path_gives_the_class_of_its_plugin():
    """Each has the path of its entry point, and then that which `--print_config` wrote."""
    pinned = read_json(REPOSITORY / "tests/fixtures/class_paths.json")
    assert sum(paths[0].startswith("batlight_plugins.") for paths in pinned.values()) == 91
    for key, paths in pinned.items():
        cls = registry.resolve(*key.split(": "))
        for module, name in (path.split(":") for path in paths):
            assert getattr(importlib.import_module(module), name) is cls
            assert pkgutil.resolve_name(f"{module}.{name}") is cls


def test_a_recipe_that_the_release_printed_is_the_same_recipe():
    printed = REPOSITORY / "tests/fixtures/run_2/printed_recipe.yaml"
    then, now = (experiment_of([f"--config={name}"]).recipe() for name in (printed, "soc_demo"))
    assert then == now


def test_every_way_to_estimate_takes_the_same_arguments():
    for method in (Estimator.estimate_with_notes, Estimator.estimates):
        assert arguments(method) == arguments(Estimator.estimate)


def test_a_recipe_may_name_a_released_class_path():
    head, data = "heads.mlp.MlpHead", "datamodules.simulated_ageing.SimulatedAgeing"
    flags = [f"--model.head=batlight_plugins.{head}", f"--data=batlight_plugins.{data}"]
    recipe = experiment_of([*TINY, *flags]).recipe()
    assert recipe["model"]["init_args"]["head"]["class_path"] == "mlp"
    assert recipe["data"]["class_path"] == "simulated_ageing"


def test_a_name_that_was_never_released_does_not_import():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("batlight_plugins.heads.absent")
    with pytest.raises(ImportError):
        from batlight_plugins.heads.bms import Absent  # noqa: F401
    assert not hasattr(importlib.import_module("batlight_plugins.datamodules"), "absent")


def test_every_released_recipe_path_resolves():
    for name, path in packaged_recipes().items():
        released = f"recipes/{name}.yaml"
        for given in (name, released, f"./{released}", REPOSITORY / released):
            assert find_recipe(str(given)).samefile(path)


def test_the_public_names_and_their_arguments_are_those_on_record():
    pinned, now = read_json(REPOSITORY / "tests/fixtures/public_api.json"), surface()
    assert {key: sorted(own) for key, own in now.items()} == pinned


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("fit", "--config --run_dir --ckpt_path --init_from --all_folds --intervals.refits"),
        (
            "estimate",
            "--output --report --capacity --initial --initial-soc --reference --join --force "
            "--cells --series --curves --voltage-limits --horizon --max-current",
        ),
        (
            "fleet",
            "--output --batteries --pattern --workers --scheduler --report --capacity --initial "
            "--reference --join --force --cells --series --curves --voltage-limits --restart",
        ),
        ("export", "--format --output --data --period --prefix --int8 --force --capacity --series"),
        ("report", "--output --force"),
        (
            "inspect",
            "--json --column --unit --sign --sheet --encoding --decimal --layout --draft --dbc",
        ),
        ("compare", "--config --run_dir --recipes --variants --grid --folds --seeds --split"),
        ("tune", "--config --run_dir --storage --trials --objectives"),
    ],
)
def test_each_command_keeps_its_flags(cli, capsys, command, flags):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert set(flags.split()) <= set(capsys.readouterr().out.replace(",", " ").split())
