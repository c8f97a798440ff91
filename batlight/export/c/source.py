"""The text of a C export: traced functions, with their helpers and constants, in templates."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import torch
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.export.c.body import Body
from batlight.export.c.constants import Constants
from batlight.export.c.function import translate
from batlight.export.c.values import Stored, comment, identifier, literal
from batlight.export.tracing import trace
from batlight.nn import Model

_HERE = Path(__file__).parent
_RESERVED = ("_INPUTS", "_PERIOD_S", "_CALLS_PER_RUN", "_MODEL_H", "_MAX_GAP_S", "_SAVED_BYTES")
_ARRAYS = ("inputs", "channels", "conditions", "sample", "latest")  # also if they hold one number
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_HERE),
    trim_blocks=True,
    keep_trailing_newline=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.globals["comment"] = comment
_TEMPLATES.filters["literal"] = literal


def render(name: str, prefix: str, **facts: Any) -> str:
    template = _TEMPLATES.get_template(f"{name}.jinja")
    return template.render(prefix=prefix, PREFIX=prefix.upper(), **facts)


class Translator:
    """Turns the modules of one model into C functions, which share its constants."""

    def __init__(self, model: Model, prefix: str, int8: bool) -> None:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
            raise BatlightError(
                f"--prefix {prefix!r} is not a valid name in C. Use letters, digits and _."
            )
        self._model, self._prefix, self._constants = model, prefix, Constants(int8)
        self._functions: list[str] = []
        self.scratch_bytes = self.weight_bytes = 0

    def add_function(
        self,
        name: str,
        module: nn.Module,
        inputs: Mapping[str, Tensor],
        read_state: Mapping[str, Tensor],
        outputs: Mapping[str, Tensor],
        written_state: Mapping[str, Tensor],
    ) -> None:
        """The module takes the inputs and a state, and gives the outputs and a state."""
        program = trace(module, [*inputs.values(), *read_state.values()], self._model)
        given = [Stored.of(k, t.shape, False, k in _ARRAYS) for k, t in inputs.items()]
        results = [Stored.of(key, tensor.shape, False) for key, tensor in outputs.items()]
        read, written = in_state(read_state).values(), in_state(written_state).values()
        body = translate(program, [*given, *read], [*results, *written], self._constants)
        lines = body.lines()
        self.scratch_bytes = max(self.scratch_bytes, body.scratch_bytes)
        mentioned = _names_in(lines)
        lines[:0] = [f"(void){key};" for key in inputs if key not in mentioned]
        state = f"{'' if written_state else 'const '}{self._prefix}_state *state"
        parameters = [state] if read_state or written_state else []
        parameters += [f"const float *{v.name}" if v.is_array else f"float {v.name}" for v in given]
        parameters += [f"float *{key}" for key in outputs]
        self._define(name, parameters, lines)

    def add_assignments(self, name: str, values: Mapping[str, Tensor]) -> None:
        """A function that sets these parts of the state."""
        body = Body()
        for (key, tensor), place in zip(values.items(), in_state(values).values(), strict=True):
            if tensor.any():
                body.assign(place, self._constants.value(tensor.detach(), place.wide, key))
            else:
                body.call(place, f"memset(&{place.name}, 0, sizeof {place.name});")
        self._define(name, [f"{self._prefix}_state *state"], body.lines() or ["(void)state;"])

    def _define(self, name: str, parameters: Sequence[str], lines: Sequence[str]) -> None:
        indented = "\n".join(f"    {line}".rstrip() for line in lines)
        self._functions.append(f"static void {name}({', '.join(parameters)})\n{{\n{indented}\n}}")

    def definitions(self, more_helpers: Sequence[str] = ()) -> list[str]:
        """The functions, after the helpers and the constants that they use."""
        used = _names_in([*self._functions, *more_helpers])
        constants = {k: text for k, text in self._constants.definitions.items() if k in used}
        self.weight_bytes = sum(self._constants.sizes[name] for name in constants)
        return [*_helpers(used), *constants.values(), *self._functions]


def _names_in(code: Sequence[str]) -> set[str]:
    """The words of the code, without those in comments."""
    return set(re.findall(r"\w+", re.sub(r"/\*.*\*/", "", "\n".join(code))))


def in_state(state: Mapping[str, Tensor]) -> dict[str, Stored]:
    """The tensors as fields of the state's struct."""
    fields = {}
    for name, tensor in state.items():
        wide, is_array = tensor.dtype == torch.float64, name in _ARRAYS or tensor.numel() > 1
        fields[name] = Stored.of(f"state->{name}", tensor.shape, wide, is_array)
    return fields


def unique_names(texts: Iterable[str], taken: Container[str] = ()) -> list[str]:
    """Names for C, which differ from one another and from those of the header."""
    names: list[str] = []
    for name in map(identifier, texts):
        name = name if name[0].isalpha() else f"n{name}"
        while name in names or name in taken or name.endswith(_RESERVED):
            name += "_"
        names.append(name)
    return names


def _helpers(used: set[str]) -> list[str]:
    """Each helper that is called, after those that it needs. A compiler may warn of others."""
    needed: list[str] = []
    for code in reversed((_HERE / "helpers.c").read_text("ascii").strip().split("\n\n")):
        if re.findall(r"static [\w ]+ (\w+)\(", code)[0] in used:
            needed.insert(0, code)
            used = used | set(re.findall(r"(\w+)\(", code))
    return needed
