"""`batlight data`: list the public data sets, or get one."""

import sys
import warnings
from argparse import ArgumentParser

from batlight.errors import BatlightError
from batlight.io.dataset_source import DatasetSource
from batlight.io.datasets import dataset_names, find_folder, get, remedy, source_of


def run(command: str, arguments: list[str]) -> None:
    parser = ArgumentParser(prog="batlight data", description="List the public data sets.")
    actions = parser.add_subparsers(dest="action")
    getting = actions.add_parser("get", help="download, verify and convert data sets")
    getting.add_argument("names", nargs="+", metavar="NAME")
    getting.add_argument(
        "--from",
        dest="origin",
        metavar="PLACE",
        help="a folder that has the files already, or the address of a mirror",
    )
    files = actions.add_parser("files", help="list the path and the address of each file")
    files.add_argument("name", metavar="NAME")
    options = parser.parse_args(arguments)
    if options.action == "get":
        for name in options.names:
            source_of(name)  # report a wrong name before a long download
        for name in options.names:
            _get(name, options.origin or None)
    elif options.action == "files":
        _files(options.name)
    else:
        print(*map(_entry, dataset_names()), sep="\n\n")


def _size(source: DatasetSource) -> str:
    return "" if source.size_mb is None else f", {source.size_mb:g} MB"


def _entry(name: str) -> str:
    try:
        source, folder = source_of(name), find_folder(name)
        state = f"Present in {folder}" if folder else f"Missing. {remedy(name)}"
    except BatlightError as error:  # a broken plugin must not hide the others
        return f"{name}: cannot be used\n  {error}"
    return (
        f"{name}: {source.description}{_size(source)}\n"
        f"  Cite:  {source.citation}\n"
        f"  Terms: {source.terms}\n"
        f"  {state}"
    )


def _get(name: str, origin: str | None) -> None:
    if folder := find_folder(name):
        print(f"{name} is already in {folder}. To get it again, remove that folder.")
        return
    source = source_of(name)
    if not source.by_hand:
        print(f"Getting {name}{_size(source)}.", flush=True)
    with warnings.catch_warnings(record=True) as caught:
        folder = get(name, origin)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    print(f"{name} is in {folder}.\n  Cite:  {source.citation}\n  Terms: {source.terms}")


def _files(name: str) -> None:
    if not (files := source_of(name).files):
        raise BatlightError(f"batlight downloads no file for {name!r}. See `batlight data`.")
    print(*(f"{file.path}\t{file.url}" for file in files), sep="\n")
