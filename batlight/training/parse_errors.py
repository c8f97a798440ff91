"""Condense jsonargparse's nested error reports into one sentence."""

import pkgutil
import re

from jsonargparse import ArgumentParser

from batlight.errors import suggest

_UNKNOWN_KEY = re.compile(
    r"Option '(.+?)' is not accepted|Group '(.+?)' does not accept option '(.+?)'"
    r"|[Uu]nrecognized arguments: --?([^=\s]+)"
)
_MISSING_KEY = re.compile(r"(?:Option '|arguments are required: -*)([\w.]+)(?:' is required)?")
_CLASS_PATH = re.compile(r"class_path[ =]'([\w.]+)'")
_TYPE_NOISE = re.compile(r"<class '|'>|typing\.|collections\.abc\.|pathlib\.")


def explain(report: str, parser: ArgumentParser) -> str:
    """Name the key, the cause and the remedy. A report of an unforeseen form is returned whole."""
    keys = re.findall(r'Parser key "(.+?)"', report)
    if unknown := _UNKNOWN_KEY.search(report):
        key = ".".join(filter(None, unknown.groups()))
        groups = {action.dest.partition(".")[0] for action in parser._actions} | {"extends"}
        if keys:
            known = _class_options(report)
        elif (group := key.partition(".")[0]) in groups:
            known = [action.dest for action in parser._actions if action.dest.startswith(group)]
        else:
            key, known = group, list(groups)
        return f"Unknown key {'.'.join([*keys, key])}. {suggest(key, known)}"
    if "required" in report and (missing := _MISSING_KEY.search(report)):
        key = ".".join([*keys, missing[1].replace("init_args.", "")])
        return f"{key} is missing. Set it in the recipe or with --{key}."
    if not keys:
        return report
    key = ".".join(keys)
    if cause := re.search(
        r"No module named '.+?'|module '.+?' has no attribute '.+?'"
        r"|Expected '.+?' to be a subclass of .+?>"
        r"|Import path \S+ does not correspond to a subclass of \w+",
        report,
    ):
        return f"{key}: {_TYPE_NOISE.sub('', cause[0])}. See `batlight plugins` for what fits."
    given = re.search(r"G(?:iven|ot) value: (.*?)(?:\. Got value:|$)", report, re.MULTILINE)
    expected = re.findall(
        r"Expected an? ((?:<class|typing\.|collections\.|\w+\[).*?)(?:\. Got|$)",
        report,
        re.MULTILINE,
    )
    kinds = [_TYPE_NOISE.sub("", kind).replace("Literal", "one of ") for kind in expected]
    if given and (kinds := [kind for kind in dict.fromkeys(kinds) if kind != "NoneType"]):
        return f"Bad value for {key}: {given[1]}. Expected {' or '.join(kinds)}."
    return f"Bad value for {key}. {report.rpartition('Parser key')[2].partition(':')[2].strip()}"


def _class_options(report: str) -> list[str]:
    """The arguments of the innermost class that the report names."""
    first_line = report.partition("is not accepted")
    paths = _CLASS_PATH.findall(first_line[0] + first_line[2].partition("\n")[0])
    if not paths:
        return []
    added = ArgumentParser().add_class_arguments(
        pkgutil.resolve_name(paths[-1]), fail_untyped=False
    )
    return [name for name in added if name not in ("inputs", "params")]
