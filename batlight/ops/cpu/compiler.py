"""Compile traced functions for a processor, each on its first use.

A function takes arrays, integers and named tuples of them. They are passed as one table of
64-bit words. Its keyword arguments are fixed when it is compiled.
"""

import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from batlight.ops.cpu.arrays import ALLOCATE, FREE, Array
from batlight.ops.cpu.tracing import I64, POINTER, Int, builder, call, emitting, integer, on_stack

# An argument's kind is an array's number of axes (negative if it holds bfloat16), None for an
# integer, or a tuple's type and kinds.
Kinds = tuple[Any, ...]

_NUMBERS = itertools.count()
_COMPILING = threading.Lock()
_Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class Compiler:
    """Compiles for one processor. `lanes` is the number of floats in a vector register."""

    def __init__(self, triple: str, processor: str, features: str) -> None:
        flags = features.split(",")
        self.lanes = 16 if "+avx512f" in flags else 8 if "+avx" in flags else 4
        self.has_avx512, self.has_bf16 = "+avx512f" in flags, "+avx512bf16" in flags
        self._target = llvm.Target.from_triple(triple), processor, features
        self._names: dict[Any, str] = {}

    def machine(self) -> llvm.TargetMachine:
        target, processor, features = self._target
        return target.create_target_machine(
            processor, features, opt=2, codemodel="jitdefault", jit=True
        )

    def take(self, module: llvm.ModuleRef) -> None:
        """Use an optimised module, for example by loading it."""
        raise NotImplementedError

    def name_of(self, body: Callable[..., None], kinds: Kinds, fixed: dict[str, Any]) -> str:
        """The symbol of the compiled function."""
        if (key := (body, kinds, *fixed.items())) not in self._names:
            name = f"batlight_{body.__name__}_{next(_NUMBERS)}"
            self.take(self._optimised(self._traced(name, body, kinds, fixed)))
            self._names[key] = name
        return self._names[key]

    def _traced(self, name: str, body: Any, kinds: Kinds, fixed: dict[str, Any]) -> ir.Module:
        module = ir.Module(name)
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER, I64]), name)
        function.attributes.add("nounwind")
        table, job = function.args
        with emitting(function, self):
            places = (builder().gep(table, [I64(n)], source_etype=I64) for n in itertools.count())
            words = (Int(builder().load(place, typ=I64)) for place in places)
            jobs = [Int(job)] if getattr(body, "takes_job", False) else []
            body(*jobs, *_from_words(kinds, words), **fixed)
        return module

    def _optimised(self, traced: ir.Module) -> llvm.ModuleRef:
        """A few passes are enough, as the kernels vectorise and unroll by themselves."""
        module, machine = llvm.parse_assembly(str(traced)), self.machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return module


class Host(Compiler):
    """Compiles for this processor, into memory."""

    def __init__(self) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        super().__init__(llvm.get_process_triple(), llvm.get_host_cpu_name(), host_features())
        for name in (ALLOCATE, FREE):
            llvm.add_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
        self.engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self.machine())

    def take(self, module: llvm.ModuleRef) -> None:
        self.engine.add_module(module)
        self.engine.finalize_object()


host = functools.cache(Host)


@functools.cache
def compiled(host: Host, body: Any, kinds: Kinds, **fixed: Any) -> tuple[int, Any]:
    """The function's address, and a way to call it from Python."""
    with _COMPILING:
        address = host.engine.get_function_address(host.name_of(body, kinds, fixed))
    return address, _Job(address)


@functools.cache
def host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the processor's name implies them
        return ""


def register_lanes() -> int:
    """The floats in a register of the processor for which a function is being traced."""
    return builder().compiler.lanes


def subroutine(body: Callable[..., None]) -> Callable[..., None]:
    """A function that kernels call. It is compiled once, and not again for each caller."""

    @functools.wraps(body)
    def emit_call(*arguments: Any, **fixed: Any) -> None:
        words: list[Any] = []
        name = builder().compiler.name_of(body, _to_words(arguments, words), fixed)
        table = on_stack(ir.ArrayType(I64, len(words)))
        for number, word in enumerate(words):
            builder().store(word, builder().gep(table, [I64(0), I64(number)]))
        call(name, ir.VoidType(), builder().bitcast(table, POINTER), I64(0))

    return emit_call


def _to_words(arguments: Sequence[Any], words: list[Any]) -> Kinds:
    kinds: list[Any] = []
    for argument in arguments:
        if isinstance(argument, Array):
            words.append(builder().ptrtoint(argument.start, I64))
            words += [integer(number).code for number in (*argument.shape, *argument.strides)]
            kinds.append(-len(argument.shape) if argument.bf16 else len(argument.shape))
        elif isinstance(argument, tuple):
            kinds.append((type(argument), _to_words(argument, words)))
        else:
            words.append(builder().zext(integer(argument).code, I64))
            kinds.append(None)
    return tuple(kinds)


def _from_words(kinds: Kinds, words: Iterator[Int]) -> Iterator[Any]:
    for kind in kinds:
        if kind is None:
            yield next(words)
        elif isinstance(kind, tuple):
            yield kind[0](*_from_words(kind[1], words))
        else:
            start, *numbers = itertools.islice(words, 1 + 2 * (axes := abs(kind)))
            address = builder().inttoptr(start.code, POINTER)
            yield Array(address, numbers[:axes], numbers[axes:], bf16=kind < 0)
