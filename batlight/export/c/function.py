"""One traced graph as the body of a C function."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.fx import Node
from torch.fx.node import map_arg

from batlight.errors import BatlightError
from batlight.export.c.body import Body
from batlight.export.c.constants import Constants
from batlight.export.c.operators import Known, Operators, Unsupported
from batlight.export.c.values import Stored, Value
from batlight.export.tracing import Origin, quietly

# Up to this size, each line of Python gets its own statement. Larger values are not kept apart.
_MAX_NAMED_SIZE = 64
_READABLE_AS_THEY_ARE = (
    torch.ops.aten.addcmul.default,
    torch.ops.aten.addcdiv.default,
    torch.ops.aten.lerp.Tensor,
    torch.ops.aten.nan_to_num.default,
    torch.ops.aten.silu.default,
    torch.ops.aten.softplus.default,
)


def translate(
    program: ExportedProgram,
    inputs: Sequence[Stored],
    outputs: Sequence[Stored],
    constants: Constants,
) -> Body:
    """Values that do not depend on the inputs are computed now, and become constants."""
    rules = torch.export.default_decompositions()
    for kept in _READABLE_AS_THEY_ARE:
        rules.pop(kept)
    with quietly():
        program = program.run_decompositions(rules)
    body, given = Body(), iter(inputs)
    operators, tensors = Operators(body, constants), program.state_dict | program.constants
    specs = {spec.arg.name: spec.target for spec in program.graph_signature.input_specs}
    values: dict[Node, Any] = {}
    for node in program.graph.nodes:
        body.origin = Origin.of(node)
        if node.op == "placeholder":
            target = specs[node.name]
            values[node] = _known(target, tensors[target]) if target else next(given)
        elif node.op == "output":
            pairs = zip(outputs, map_arg(node.args[0], values.get), strict=True)
            body.give([(place, operators.value(result, place.wide)) for place, result in pairs])
        elif "_assert" not in str(node.target):
            value = _evaluate(node, values, operators)
            values[node] = body.store(value) if _deserves_a_name(node, value) else value
    return body


def _known(name: str, tensor: Tensor) -> Known:
    short = name.removeprefix("inner.").removeprefix("model.")
    return Known(tensor.detach(), "table" if "lifted" in short else short)


def _evaluate(node: Node, values: dict[Node, Any], operators: Operators) -> Any:
    target: Any = node.target
    args: Any
    args, kwargs = map_arg((node.args, node.kwargs), values.get)
    result: Any = node.meta.get("val")
    sources = [values[source] for source in node.all_input_nodes]
    if target is operator.getitem:
        return args[0][args[1]]
    if target is torch.ops.aten.full_like.default:
        return Known(torch.full(result.shape, args[1], dtype=result.dtype), "table")
    if all(isinstance(source, Known) for source in sources):
        args, kwargs = map_arg((node.args, node.kwargs), lambda source: values[source].tensor)
        folded, name = target(*args, **kwargs), next((source.name for source in sources), "table")
        if isinstance(folded, Tensor):
            return Known(folded, name)
        return [Known(part, name) for part in folded]
    try:
        return operators(target, result, *args, **kwargs)
    except (Unsupported, TypeError, AttributeError) as error:
        origin, what = Origin.of(node), error if isinstance(error, Unsupported) else target
        raise BatlightError(
            f"C has no translation for {what}, which {origin.owner or 'the model'} needs at "
            f"`{origin.line}`. Use --format onnx, or another component."
        ) from error


def _deserves_a_name(node: Node, value: Any) -> bool:
    if not isinstance(value, Value):
        return False
    users = (user for user in node.users if "_assert" not in str(user.target))
    uses = [user for user in users for _ in range(max(user.args.count(node), 1))]
    ends_a_line = any(Origin.of(user) != Origin.of(node) for user in uses)
    return len(uses) > 1 or (ends_a_line and value.size <= _MAX_NAMED_SIZE)
