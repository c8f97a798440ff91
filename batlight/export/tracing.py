"""Trace a module to a graph of torch's core operators, each marked with where it came from."""

import linecache
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Node, config
from torch.fx.traceback import annotate, preserve_node_meta
from torch.overrides import TorchFunctionMode

from batlight import ops
from batlight.errors import BatlightError
from batlight.nn import Model

_LIBRARIES = (str(Path(torch.__file__).parent), str(Path(ops.__file__).parent), __file__)


class Origin(NamedTuple):
    owner: str = ""  # such as "the encoder 'lstm'"
    line: str = ""  # the line of Python that made the node

    @classmethod
    def of(cls, node: Node) -> "Origin":
        marks = node.meta.get("custom", {})
        return cls(marks.get("owner", ""), marks.get("line", ""))


class _MarkOrigins(TorchFunctionMode):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.owners = {id(s): f"the {k} {model.slot_name(k)!r}" for k, s in model.slots.items()}
        self.latest = Origin()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        frame: Any = sys._getframe()
        owner = line = ""
        while frame and not owner:
            if not (line or frame.f_code.co_filename.startswith(_LIBRARIES)):
                line = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
            owner, frame = self.owners.get(id(frame.f_locals.get("self")), ""), frame.f_back
        self.latest = Origin(owner, line)
        with annotate(self.latest._asdict()):
            return func(*args, **(kwargs or {}))


class _Marked(nn.Module):
    def __init__(self, inner: nn.Module, marks: _MarkOrigins) -> None:
        super().__init__()
        self.inner, self.marks = inner, marks

    def forward(self, *inputs: Tensor) -> Any:
        with self.marks:
            return self.inner(*inputs)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of the tracers. The result is checked afterwards."""
    before = logging.root.manager.disable, getattr(config, "do_not_emit_stack_traces", False)
    logging.disable(logging.CRITICAL)
    config.do_not_emit_stack_traces = True  # one for each node is slow, and the marks tell enough
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before[0])
        config.do_not_emit_stack_traces = before[1]


def trace(
    module: nn.Module, inputs: Sequence[Tensor], model: Model
) -> torch.export.ExportedProgram:
    """`model` is the one whose slots the module runs."""
    marks = _MarkOrigins(model)
    try:
        with quietly(), torch.no_grad(), preserve_node_meta():
            return torch.export.export(_Marked(module, marks).eval(), tuple(inputs))
    except Exception as error:  # a plugin may fail in any way
        raise BatlightError(
            f"Cannot export {marks.latest.owner or 'the model'}: at `{marks.latest.line}`, "
            f"{str(error).strip().partition(chr(10))[0]:.200}. Its code must be torch alone, and "
            "must not branch on values."
        ) from error
