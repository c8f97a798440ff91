"""Write a kernel as a Python function that emits LLVM code when it is run.

The function runs once, on stand-ins for its arguments. Python's own `for` and `if` act while it
runs, and so unroll and specialise. `loop` and `when` become loops and branches of the kernel.
This gives explicit vectors, and compiles far sooner than Numba.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from llvmlite import ir

I32 = ir.IntType(32)
I64 = ir.IntType(64)
POINTER = ir.PointerType()


class Builder(ir.IRBuilder):
    compiler: Any  # the `Compiler` of the processor for which the function is traced


_BUILDER: ContextVar[Builder] = ContextVar("builder")
builder = _BUILDER.get


@contextmanager
def emitting(function: ir.Function, compiler: Any) -> Iterator[None]:
    """The first block is kept for the variables."""
    variables, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(variables).branch(body)
    token = _BUILDER.set(Builder(body))
    builder().compiler = compiler
    try:
        yield
        builder().ret_void()
    finally:
        _BUILDER.reset(token)


def declare(name: str, returns: ir.Type, *arguments: ir.Type) -> ir.Function:
    module, signature = builder().module, ir.FunctionType(returns, arguments)
    return module.globals.get(name) or ir.Function(module, signature, name)


def call(name: str, returns: ir.Type, *arguments: Any) -> Any:
    return builder().call(declare(name, returns, *(arg.type for arg in arguments)), arguments)


def on_stack(kind: ir.Type) -> Any:
    with builder().goto_entry_block():
        return builder().alloca(kind)


class Value:
    """A stand-in. `code` is the LLVM value."""

    def __init__(self, code: Any) -> None:
        self.code = code

    def __bool__(self) -> bool:
        raise TypeError("This value is known only when the kernel runs. Use `when` or `where`.")


def _integer_operator(instruction: str, swapped: bool = False) -> Callable[..., "Int"]:
    def apply(*operands: Any) -> "Int":
        left, right = (integer(arg).code for arg in (operands[::-1] if swapped else operands))
        if instruction.isidentifier():
            return Int(getattr(builder(), instruction)(left, right))
        return Int(builder().icmp_signed(instruction, left, right))

    return apply


class Int(Value):
    """A 64-bit integer, or the result of a comparison. `//` and `%` are for positive numbers."""

    __add__ = __radd__ = _integer_operator("add")
    __mul__ = __rmul__ = _integer_operator("mul")
    __sub__, __rsub__ = _integer_operator("sub"), _integer_operator("sub", swapped=True)
    __floordiv__, __mod__ = _integer_operator("sdiv"), _integer_operator("srem")
    __lt__, __le__ = _integer_operator("<"), _integer_operator("<=")
    __gt__, __ge__ = _integer_operator(">"), _integer_operator(">=")
    __and__, __or__ = _integer_operator("and_"), _integer_operator("or_")
    equals = _integer_operator("==")


Integer = Int | int
V = TypeVar("V", bound=Value)


def integer(value: Integer) -> Int:
    return value if isinstance(value, Int) else Int(I64(int(value)))


def _truth(condition: Integer) -> Any:
    code = integer(condition).code
    return builder().icmp_signed("!=", code, I64(0)) if code.type == I64 else code


def where(condition: Integer, chosen: Any, other: Any) -> Any:
    chosen, other = (arg if isinstance(arg, Value) else integer(arg) for arg in (chosen, other))
    return type(chosen)(builder().select(_truth(condition), chosen.code, other.code))


def minimum(left: Integer, right: Integer) -> Int:
    return where(integer(left) < right, left, right)


def ceil_div(count: Integer, size: int) -> Integer:
    return (count + size - 1) // size


class Variable(Generic[V]):
    """A value that a loop or a branch changes. A Python name would not carry it there."""

    def __init__(self, first: V) -> None:
        self._wrap, self._slot = type(first), on_stack(first.code.type)
        self.value = first

    @property
    def value(self) -> V:
        return self._wrap(builder().load(self._slot))

    @value.setter
    def value(self, new: V) -> None:
        builder().store(new.code, self._slot)


def loop(start: Integer, stop: Integer, step: Integer = 1) -> Iterator[Int]:
    """`range`, with a positive step. The body of the `for` is traced once."""
    counter = Variable(integer(start))
    test, body, after = (builder().append_basic_block() for _ in range(3))
    builder().branch(test)
    builder().position_at_end(test)
    builder().cbranch(((now := counter.value) < stop).code, body, after)
    builder().position_at_end(body)
    yield now
    counter.value = now + step
    builder().branch(test)
    builder().position_at_end(after)


def when(condition: Integer) -> AbstractContextManager[None]:
    return builder().if_then(_truth(condition))


def either(condition: Integer) -> Iterator[bool]:
    """Traces the body of the `for` twice, with True and with False. One of the two will run."""
    with builder().if_else(_truth(condition)) as branches:
        for branch, holds in zip(branches, (True, False), strict=True):
            with branch:
                yield holds
