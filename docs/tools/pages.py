"""A MkDocs hook. It generates the reference from the source, and adds the README and the cards."""

import contextlib
import importlib
import inspect
import io
import os
import posixpath
import re
from pathlib import Path
from typing import Any
from unittest import mock

import docstring_parser
from mkdocs.structure.files import File, Files

from batlight import registry
from batlight.cli.main import COMMANDS, main
from batlight.runs.recipes import packaged_recipes, packaged_studies, summary_line

ROOT = Path(__file__).parents[2]
MODULES = ["cell", "nn", "ops", "data", "io", "metrics", "training", "studies", "export", "testing"]
FIRST_NAMES = [
    "batlight.api.fit",
    "batlight.api.Run",
    "batlight.fleet.run.estimate_fleet",
    "batlight.inference.estimator.load",
    "batlight.inference.estimator.Estimator",
    "batlight.inference.stream.Stream",
]


def on_files(files: Files, config: Any) -> Files:
    pages = {"api": api(), "commands": commands(), "plugins": plugins(), "recipes": recipes()}
    texts = {f"reference/{name}.md": "\n\n".join(parts) for name, parts in pages.items()}
    texts["index.md"] = (ROOT / "README.md").read_text("utf-8")
    texts |= {f"models/{card.name}": card.read_text("utf-8") for card in ROOT.glob("models/*.md")}
    for name, text in texts.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for a repository host. One to a file outside the site becomes text."""
    in_site = posixpath.dirname(page.file.src_uri)
    in_repository = in_site if page.file.generated_by else f"docs/{in_site}"

    def moved(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(in_repository, link[2]))
        if not path.startswith(("docs/", "models/")):
            return link[1]
        return (
            f"[{link[1]}]({posixpath.relpath(path.removeprefix('docs/'), in_site or '.')}{link[3]})"
        )

    if in_site == "reference":
        return markdown
    return re.sub(r"\[([^]\n]*)\]\(([^):#]+)([^):]*)\)", moved, markdown)


def api() -> list[str]:
    parts = ["# Python reference", "## batlight", *(f"::: {name}" for name in FIRST_NAMES)]
    parts.append("::: batlight.io.reading.read")
    for name in MODULES:
        module = importlib.import_module(f"batlight.{name}")
        parts.append(f"## batlight.{name}")
        for thing in (getattr(module, export) for export in module.__all__):
            if inspect.isclass(thing) or inspect.isfunction(thing):
                parts += [f"::: {thing.__module__}.{thing.__name__}"] * (
                    thing.__module__.startswith("batlight")
                )
    return parts


def commands() -> list[str]:
    parts = ["# Commands"]
    for name, (module, summary) in COMMANDS.items():
        parts += [f"## {name}", summary]
        if module == "fit" and name != "fit":
            parts.append("It takes the flags of [`fit`](#fit).")
            continue
        with (
            mock.patch.dict(os.environ, COLUMNS="88"),
            contextlib.redirect_stdout(io.StringIO()) as text,
            contextlib.suppress(SystemExit),
        ):
            main([name, "--help"])
        printed = text.getvalue().replace(" \b", "")  # jsonargparse erases a space on screen
        parts.append(f"```text\n{printed}```")
    return parts


def plugins() -> list[str]:
    parts = ["# Plugins and their options"]
    for key, kind in registry.KIND_BY_KEY.items():
        parts += [f"## {kind.title()}", f"The entry-point group is `batlight.{kind}`."]
        for plugin in registry.plugins(kind):
            if plugin.distribution != "batlight":
                continue
            about = docstring_parser.parse(inspect.getdoc(cls := plugin.load()) or "")
            parts += [f"### {plugin.name} ({key})", escaped(about.description or "")]
            if rows := options(cls):
                parts.append("\n".join(["| Option | Default | Meaning |", "| - | - | - |", *rows]))
    return parts


def options(cls: type) -> list[str]:
    """Those of its constructor, and of the bases to which that hands its keywords on."""
    rows: dict[str, str] = {}
    bases = [base for base in reversed(cls.__mro__) if base.__module__.startswith("batlight")]
    texts = (inspect.cleandoc(base.__doc__ or "") for base in bases)
    described = (own for text in texts for own in docstring_parser.parse(text).params)
    meanings = {own.arg_name: own.description or "" for own in described}
    for base in (own for own in cls.__mro__ if "__init__" in vars(own)):
        if not base.__module__.startswith("batlight"):
            break
        parameters = inspect.signature(base.__init__).parameters
        for name, parameter in parameters.items():
            if name in ("self", "inputs", "spec", "kwargs", "args"):
                continue
            default = getattr(parameter.default, "__name__", repr(parameter.default))
            default = "required" if parameter.default is parameter.empty else f"`{default}`"
            meaning = escaped(" ".join(meanings.get(name, "").split()))
            rows.setdefault(name, f"| `{name}` | {default} | {meaning} |")
        if "kwargs" not in parameters:
            break
    return list(rows.values())


def escaped(text: str) -> str:
    """Brackets in a formula are no link."""
    return re.sub(r"`[^`]*`|[][|*]", lambda m: m[0] if m[0][0] == "`" else f"\\{m[0]}", text)


def recipes() -> list[str]:
    parts = ["# Packaged recipes", "`batlight recipes copy NAME` gives you a copy to edit."]
    for title, found in {"Recipes": packaged_recipes(), "Studies": packaged_studies()}.items():
        parts.append(f"## {title}")
        for name, path in found.items():
            parts += [f"### {name}", summary_line(path), f"```yaml\n{path.read_text('utf-8')}```"]
    return parts
