"""Find recipes and packaged models. Read recipes, and follow `extends`."""

import copy
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from batlight.errors import BatlightError, errors_about, suggest

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the recipes inside the package; a checkout holds them beside it.
PACKAGED = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "recipes"

_GROUPS = (".", "templates", "demos", "benchmarks")  # the recipes of the papers are at the top
_MAX_BYTES = 2**20  # a larger file is no recipe
_MAX_VALUES = 100_000  # YAML aliases could otherwise fill the memory
_MAX_DEPTH = 32  # deeper nesting could exhaust the stack


def packaged_recipes() -> dict[str, Path]:
    """The recipes by their flat names, one group after another."""
    return {path.stem: path for g in _GROUPS for path in sorted((PACKAGED / g).glob("*.yaml"))}


def packaged_recipe(name: str, folder: Path = Path()) -> Path:
    """The packaged recipe `NAME`. It may be written as a path, with or without its group's folder.

    That path may start in `folder`, or at the top of the repository.
    """
    given, recipes = Path(name).expanduser(), packaged_recipes()
    stem = given.name.removesuffix(".yaml")
    if stem in recipes:
        group = recipes[stem].parent.relative_to(PACKAGED)
        in_repository = given.parent in (Path(), group, Path("recipes"), "recipes" / group)
        if in_repository or (folder / given.parent).resolve() == PACKAGED.resolve():
            return recipes[stem]
    raise BatlightError(f"{name} is neither a file nor a packaged recipe. {suggest(stem, recipes)}")


def find_recipe(name: str, extended_by: Path | None = None) -> Path:
    """A file, relative to the recipe that extends it if there is one; else a packaged recipe."""
    folder = extended_by.parent if extended_by else Path()
    for path in (folder / Path(name).expanduser(), folder / f"{name}.yaml"):
        # A copy may extend the packaged recipe of the same name.
        if path.is_file() and not (extended_by and path.samefile(extended_by)):
            return path
    return packaged_recipe(name, folder)


def packaged_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted((PACKAGED.parent / "models").glob("*.ckpt"))}


def packaged_studies() -> dict[str, Path]:
    return {f"studies/{path.stem}": path for path in sorted(PACKAGED.glob("studies/*.yaml"))}


def find_study(name: str) -> Path:
    """A file, else a packaged study, written with or without `recipes/`, `studies/` and `.yaml`."""
    if (path := Path(name).expanduser()).is_file():
        return path
    key, studies = f"studies/{path.name.removesuffix('.yaml')}", packaged_studies()
    if key not in studies or path.parent.as_posix() not in (".", "studies", "recipes/studies"):
        raise BatlightError(
            f"{name} is neither a file nor a packaged study. {suggest(key, studies)}"
        )
    return studies[key]


def command_of(study: dict[str, Any]) -> str | None:
    """The command that a study is for, if its keys show that."""
    marks = {"space": "tune", "recipes": "compare", "most_features": "select-features"}
    return next((command for key, command in marks.items() if key in study), None)


def summary_line(path: Path) -> str:
    """The comment with which a recipe opens."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def read_chain(
    name: str, replaced: Mapping[str, str] | None = None
) -> list[tuple[Path, dict[str, Any]]]:
    """A recipe and all that it extends, base first. Later ones override earlier ones.

    `replaced` names packaged recipes, each with the one that is read in its place.
    """
    chain: list[tuple[Path, dict[str, Any]]] = []
    path = find_recipe(name)
    while True:
        if replaced and path.stem in replaced and path.samefile(packaged_recipe(path.stem)):
            path = packaged_recipe(replaced[path.stem])
        if any(path.samefile(seen) for seen, _ in chain):
            raise BatlightError(
                f"{path} extends itself through {chain[0][0]}. Remove one `extends`."
            )
        recipe = read_mapping(path)
        parent = recipe.pop("extends", None)
        chain.insert(0, (path, recipe))
        if parent is None:
            return chain
        if not isinstance(parent, str):
            raise BatlightError(f"{path}: extends must name one recipe, not {parent!r}.")
        with errors_about(f"{path}: extends"):
            path = find_recipe(parent, extended_by=path)


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                problem = f"the key {key.value!r} is repeated"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.append(key.value)
        return super().construct_mapping(node, deep)


def _check_limits(path: Path, text: bytes) -> None:
    """Count the parser's events, so that a file is refused before its values are built."""
    sizes: dict[str | None, int] = {}  # of each anchored node
    opened: list[tuple[str | None, int]] = []
    count = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = _MAX_VALUES  # an alias inside it would never end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > _MAX_DEPTH or count > _MAX_VALUES:
            raise BatlightError(
                f"{path} nests deeper than {_MAX_DEPTH} levels, or expands to over {_MAX_VALUES:,} "
                "values. Simplify it."
            )


def read_mapping(
    path: Path, kind: str = "recipe", keys: str = "`data` and `model`"
) -> dict[str, Any]:
    """A user's YAML file. An error calls it `kind`, and gives `keys` as examples."""
    if path.stat().st_size > _MAX_BYTES:
        raise BatlightError(f"{path} is larger than a {kind} may be, 1 MiB. Name a {kind}.")
    return copy.deepcopy(_parsed(path, path.read_bytes(), kind, keys))


@functools.lru_cache  # a study reads its recipes several times for each run
def _parsed(path: Path, text: bytes, kind: str, keys: str) -> dict[str, Any]:
    try:
        _check_limits(path, text)
        content = yaml.load(text, _Loader)  # bytes, so that a byte-order mark decides
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise BatlightError(f"{path}{line}: not valid YAML: {error.problem}.") from error
    except yaml.YAMLError as error:
        raise BatlightError(f"{path} is not UTF-8 text. Save the {kind} as UTF-8.") from error
    if not isinstance(content, dict):
        raise BatlightError(f"{path} is not a {kind}. It must hold keys such as {keys}.")
    return content
