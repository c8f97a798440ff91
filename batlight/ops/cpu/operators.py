"""Register a function that runs kernels as an operator of torch."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch

_hidden_from_compiler = functools.cache(torch.compiler.disable)


def cpu_operator(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Like `torch.library.custom_op`, whose first call takes over a second to import Dynamo."""

    def register(body: Callable[..., Any]) -> Any:
        def run(*arguments: Any) -> Any:
            may_compile = "torch._dynamo" in sys.modules
            return (_hidden_from_compiler(body) if may_compile else body)(*arguments)

        schema = torch.library.infer_schema(body, mutates_args=())
        torch.library.define(f"batlight::{name}", schema, tags=torch.Tag.pt2_compliant_tag)
        torch.library.impl(f"batlight::{name}", "cpu", run)
        return getattr(torch.ops.batlight, name).default

    return register


def save_inputs(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
    """The `setup_context` of an operator that takes tensors, and then one flag."""
    *tensors, ctx.flag = inputs
    ctx.save_for_backward(*tensors)
