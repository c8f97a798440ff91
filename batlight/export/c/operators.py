"""Torch's core operators in C. A component that uses only these needs no C of its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from batlight.export.c.body import Body
from batlight.export.c.constants import Constants
from batlight.export.c.values import Index, Shape, Stored, Value, bare, loop_index, loops

# For floats, and for wide numbers. Without the second, a wide number is rounded to a float first.
ELEMENTWISE: dict[str, tuple[str, str | None]] = {
    "add": ("({} + {})", "wide_add({}, {})"),
    "sub": ("({} - {})", "wide_sub({}, {})"),
    "mul": ("({} * {})", "wide_mul({}, {})"),
    "div": ("({} / {})", "wide_div({}, {})"),
    "neg": ("(-{})", "wide_neg({})"),
    "abs": ("fabsf({})", "wide_abs({})"),
    "reciprocal": ("(1.0f / {})", "wide_div(widen(1.0f), {})"),
    "maximum": ("at_least({}, {})", "wide_at_least({}, {})"),
    "minimum": ("at_most({}, {})", "wide_at_most({}, {})"),
    "square": ("square({})", "wide_square({})"),
    "pow": ("powf({}, {})", None),
    "rsqrt": ("(1.0f / sqrtf({}))", None),
    "relu": ("at_least({}, 0.0f)", None),
    "sigmoid": ("sigmoid({})", None),
    "silu": ("silu({})", None),
    "lerp": ("interpolate({}, {}, {})", "wide_interpolate({}, {}, {})"),
    "exp": ("quick_exp({})", None),
    "tanh": ("quick_tanh({})", None),
    "gelu": ("gelu({})", None),
}
_IN_LIBM = "expm1 log log1p sqrt sin cos atan asinh erf floor ceil trunc"
ELEMENTWISE |= {name: (name + "f({})", None) for name in _IN_LIBM.split()}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
LOGIC = {"and": "({} && {})", "or": "({} || {})", "not": "(!{})"}
REDUCTIONS = {"sum": ("add", 0.0), "amax": ("maximum", -math.inf), "amin": ("minimum", math.inf)}
VIEWS = {"view", "permute", "squeeze", "unsqueeze", "expand", "slice", "select", "unfold"}
VIEWS |= {"split_with_sizes", "_unsafe_view", "diagonal"}


class Unsupported(Exception):
    pass


@dataclass(frozen=True)
class Known:
    """A tensor that does not depend on the inputs, with the name of the weight behind it."""

    tensor: Tensor
    name: str


Operand = Value | Known | float


def shape_of(operand: Operand) -> Shape:
    return tuple(getattr(operand.tensor if isinstance(operand, Known) else operand, "shape", ()))


class Operators:
    """Public methods are named as the operators are, and take their arguments."""

    def __init__(self, body: Body, constants: Constants) -> None:
        self._body, self._constants = body, constants
        self._result = torch.empty(0)

    def __call__(self, operator: Any, result: Any, *args: Any, **kwargs: Any) -> Any:
        """`result` has the shape and the type of what the operator gives."""
        name = operator.overloadpacket.__name__
        self._result = result[0] if isinstance(result, tuple | list) else result
        logic = name.removeprefix("bitwise_").removeprefix("logical_")
        if name in VIEWS:
            return self._view(operator, *args, **kwargs)
        if name in COMPARISONS:
            return self._compare(COMPARISONS[name], *args)
        if logic in LOGIC and self._result.dtype == torch.bool:
            return self._combine(LOGIC[logic], args, [False] * len(args), False)
        if name in REDUCTIONS:
            return self._reduce(name, *args, **kwargs)
        if name == "pow" and args[1] == 2:
            return self._apply("square", args[0])
        if name in ELEMENTWISE and set(kwargs.values()) <= {1, None, "none"}:
            return self._apply(name, *args)
        if not (method := getattr(self, name.lstrip("_"), None)):
            raise Unsupported(name)
        return method(*args, **kwargs)

    @property
    def _wide(self) -> bool:
        return self._result.dtype == torch.float64

    def value(self, operand: Operand, wide: bool) -> Value:
        if isinstance(operand, Known):
            return self._constants.value(operand.tensor, wide, operand.name)
        if not isinstance(operand, Value):
            return self._constants.value(torch.tensor(operand, dtype=torch.float64), wide, "")
        if operand.wide == wide:
            return operand
        form = "widen({})" if wide else "narrow({})"
        return Value(operand.shape, wide, lambda index: form.format(bare(operand.at(index))))

    def _combine(
        self, form: str, operands: Sequence[Operand], wides: Sequence[bool], wide: bool
    ) -> Value:
        shape = tuple(torch.broadcast_shapes(*map(shape_of, operands)))
        values = []
        for term, is_wide in zip(operands, wides, strict=True):
            is_broadcast = math.prod(shape_of(term)) < math.prod(shape)
            values.append(self.value(self._once(term) if is_broadcast else term, is_wide))
        tidy = str if form.startswith("(") else bare
        return Value(shape, wide, lambda i: form.format(*(tidy(v.broadcast_at(i)) for v in values)))

    def _once(self, operand: Any) -> Any:
        """Store an operand whose elements are each needed several times."""
        return self._body.store(operand) if isinstance(operand, Value) else operand

    def _apply(self, name: str, *operands: Operand) -> Value:
        for_floats, for_wides = ELEMENTWISE[name]
        wide = self._wide and for_wides is not None
        form = for_wides if wide and for_wides else for_floats
        return self.value(self._combine(form, operands, [wide] * len(operands), wide), self._wide)

    def _compare(self, sign: str, *operands: Operand) -> Value:
        wide = any(isinstance(term, Value) and term.wide for term in operands)
        form = f"(wide_order({{}}, {{}}) {sign} 0.0f)" if wide else f"({{}} {sign} {{}})"
        return self._combine(form, operands, [wide] * 2, False)

    def _view(self, operator: Any, value: Value, *args: Any, **kwargs: Any) -> Any:
        plain = operator(torch.empty(value.shape, device="meta"), *args, **kwargs)
        if not isinstance(value, Stored) and _in_the_same_order(plain, value.shape):
            return _reshaped(value, tuple(plain.shape))
        stored = self._body.store(value)
        try:
            seen = operator(stored.layout, *args, **kwargs)
        except (RuntimeError, ValueError):  # its strides do not allow this shape
            stored, seen = self._body.copy(stored), plain
        return stored.seen_as(seen) if isinstance(seen, Tensor) else list(map(stored.seen_as, seen))

    def _accumulate(
        self,
        shape: Shape,
        start: str,
        step: Callable[[Index], list[str]],
        end: Callable[[Index], str],
    ) -> Stored:
        target = self._body.new(shape, self._wide, is_array=math.prod(shape) > 1)
        first = f"{'wide' if self._wide else 'float'} total = {start};"
        self._body.add(target, lambda i: [first, *step(i), f"{target.at(i)} = {end(i)};"])
        return target

    def _reduce(
        self, name: str, operand: Value, dims: Any = (), keepdim: bool = False, **_: Any
    ) -> Value:
        value, (how, start) = self.value(operand, self._wide), REDUCTIONS[name]
        axes = sorted({d % len(value.shape) for d in dims or range(len(value.shape))})
        sizes = tuple(value.shape[axis] for axis in axes)
        kept = tuple(1 if axis in axes else size for axis, size in enumerate(value.shape))
        inner = dict(zip(axes, (n + n if n != "0" else n for n in loop_index(sizes)), strict=True))
        form = ELEMENTWISE[how][self._wide] or ""

        def step(index: Index) -> list[str]:
            term = value.at([inner.get(axis, outer) for axis, outer in enumerate(index)])
            line = f"total = {bare(form.format('total', term))};"
            return loops(list(inner.values()), sizes, [line])

        first = self.value(start, self._wide).at(())
        total = self._accumulate(kept, first, step, lambda _: "total")
        return total if keepdim else total.seen_as(total.layout.squeeze(axes))

    def mean(self, value: Value, dims: Any = (), keepdim: bool = False, **_: Any) -> Value:
        total = self._reduce("sum", value, dims, keepdim)
        return self._apply("div", total, value.size / total.size)

    def native_layer_norm(self, value: Value, axes: Any, weight: Any, bias: Any, eps: float) -> Any:
        dims, value = range(-len(axes), 0), self._body.store(value)
        centred = self._body.store(self._apply("sub", value, self.mean(value, dims, True)))
        variance = self.mean(self._apply("square", centred), dims, True)
        scale = self._apply("rsqrt", self._apply("add", variance, eps))
        normed = self._apply("mul", centred, scale)
        normed = normed if weight is None else self._apply("mul", normed, weight)
        return [normed if bias is None else self._apply("add", normed, bias)]

    def softmax(self, value: Value, dim: int, half_to_float: bool) -> Value:
        value = self._body.store(value)
        shifted = self._apply("sub", value, self._reduce("amax", value, [dim], True))
        powers = self._body.store(self._apply("exp", shifted))
        return self._apply("div", powers, self._reduce("sum", powers, [dim], True))

    def addmm(self, bias: Operand | None, left: Operand, right: Operand) -> Value:
        """It also takes batches of matrices. The inner loop runs along the rows of the weights."""
        if self._wide:
            raise Unsupported("a matrix product in double precision")
        rows, scales = self.value(self._once(left), False), None
        if isinstance(right, Known) and right.tensor.ndim == 2:
            columns, scales = self._constants.rows(right.tensor.T, right.name)
        else:
            matrix = self._body.store(self.value(right, False))
            columns = matrix.seen_as(matrix.layout.mT)
        if _is_array(columns) and _is_array(rows, vector=True):
            product = self._body.new(tuple(self._result.shape), False)
            operands = (f"&{v.at(['0'] * len(v.shape))}" for v in (columns, rows))
            sizes = map(str, columns.shape)
            self._body.call(product, f"multiply({', '.join([product.name, *operands, *sizes])});")
            return product if bias is None else self._apply("add", product, bias)
        inner = "n" if rows.shape[-1] > 1 else "0"
        added = None if bias is None else self.value(self._once(bias), False)

        def step(i: Index) -> list[str]:
            product = f"{columns.at([*i[:-2], i[-1], inner])} * {rows.at([*i[:-1], inner])}"
            return loops([inner], rows.shape[-1:], [f"total += {product};"])

        def end(i: Index) -> str:
            scaled = f"total * {scales.at(i[-1:])}" if scales else "total"
            return f"{scaled} + {added.broadcast_at(i)}" if added else scaled

        return self._accumulate(tuple(self._result.shape), "0.0f", step, end)

    def mm(self, left: Operand, right: Operand) -> Value:
        return self.addmm(None, left, right)

    bmm = mm

    def cat(self, parts: Sequence[Operand], dim: int = 0) -> Value:
        values = [self.value(part, self._wide) for part in parts if math.prod(shape_of(part))]
        if len(values) == 1:
            return values[0]
        whole = self._body.new(tuple(self._result.shape), self._wide)
        places = whole.layout.split([value.shape[dim] for value in values], dim)
        for place, value in zip(places, values, strict=True):
            self._body.assign(whole.seen_as(place), value, alone=False)
        return whole

    def index(self, table: Operand, positions: Sequence[Operand | None]) -> Value:
        """Index the first axis. A position outside of the table is clipped to it."""
        if len(positions) != 1 or positions[0] is None:
            raise Unsupported("indexing along a later axis")
        source = self._body.store(self.value(table, self._wide))
        where = self.value(positions[0], False)
        axes = len(where.shape)

        def at(i: Index) -> str:
            row = f"position({bare(where.at(i[:axes]))}, {source.shape[0]})"
            return source.at([row, *i[axes:]])

        return Value(tuple(self._result.shape), self._wide, at)

    def where(self, condition: Operand, chosen: Operand, other: Operand) -> Value:
        wides = [False, self._wide, self._wide]
        return self._combine("({} ? {} : {})", [condition, chosen, other], wides, self._wide)

    def clamp(self, value: Value, min: Operand | None = None, max: Operand | None = None) -> Value:
        value = value if min is None else self._apply("maximum", value, min)
        return value if max is None else self._apply("minimum", value, max)

    def addcmul(self, base: Operand, left: Operand, right: Operand, value: float = 1) -> Value:
        return self._add_scaled(base, self._apply("mul", left, right), value)

    def addcdiv(self, base: Operand, left: Operand, right: Operand, value: float = 1) -> Value:
        return self._add_scaled(base, self._apply("div", left, right), value)

    def _add_scaled(self, base: Operand, term: Value, scale: float) -> Value:
        return self._apply("add", base, term if scale == 1 else self._apply("mul", term, scale))

    def softplus(self, value: Value) -> Value:
        return self.value(self._combine("softplus({})", [value], [False], False), self._wide)

    def nan_to_num(self, value: Value, nan: float | None = None) -> Value:
        value, largest = self._body.store(value), torch.finfo(torch.float32).max
        return self.where(self.isnan(value), nan or 0.0, self.clamp(value, -largest, largest))

    def isnan(self, value: Value) -> Value:
        return self._combine("(isnan({}) != 0)", [value], [False], False)

    def cumsum(self, value: Value, dim: int, **_: Any) -> Value:
        if value.shape[dim] > 1:
            raise Unsupported("cumsum over more than one step")
        return self.value(value, self._wide)

    def to_copy(self, value: Value, **_: Any) -> Value:
        if self._result.dtype == torch.bool:
            return self._compare("!=", value, 0.0)
        if not self._result.dtype.is_floating_point:
            return self._apply("trunc", value)
        same = self.value(value, self._wide)
        if same.wide or isinstance(same, Stored):
            return same
        return self._combine("(float){}", [same], [False], False)

    def clone(self, value: Value, **_: Any) -> Value:
        return value

    alias = detach = clone


def _is_array(value: Value, vector: bool = False) -> bool:
    """Whether it lies in memory as one row, if `vector`, or else as rows one after the other."""
    if not (isinstance(value, Stored) and value.is_array and value.layout.is_contiguous()):
        return False
    return value.size == value.shape[-1] if vector else len(value.shape) == 2


def _in_the_same_order(view: Any, shape: Shape) -> bool:
    whole = isinstance(view, Tensor) and view.is_contiguous()
    return whole and [n for n in view.shape if n > 1] == [n for n in shape if n > 1]


def _reshaped(value: Value, shape: Shape) -> Value:
    """The same value, with axes of size 1 added or removed."""

    def at(index: Index) -> str:
        positions = (i for i, size in zip(index, shape, strict=True) if size > 1)
        return value.at([next(positions) if size > 1 else "0" for size in value.shape])

    return Value(shape, value.wide, at)
