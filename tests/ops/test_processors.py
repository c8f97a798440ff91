"""The kernels for other processors than this one."""

import array
import re

import llvmlite.binding as llvm
import pytest
import torch

from batlight.nn import Mamba, mamba
from batlight.ops import causal_conv_silu
from batlight.ops.cpu import compiler, launch

pytestmark = pytest.mark.slow


class Assembler(compiler.Compiler):
    text = ""

    def take(self, module):
        self.text += self.machine().emit_assembly(module)


def step(layer, tokens):
    y = layer(tokens)
    return y, *torch.autograd.grad(y.square().sum(), layer.parameters())


@pytest.fixture(autouse=True)
def _whole_layer(monkeypatch):
    """It calls every subroutine."""
    monkeypatch.setattr(mamba, "suits_whole_layer", lambda *_: True)


@pytest.mark.parametrize(
    ("target", "instruction"),
    [
        (("x86_64-pc-windows-msvc", "haswell", "+avx,+avx2,+fma"), r"vfmadd\w+ps.*ymm"),
        (("x86_64-unknown-linux-gnu", "znver4", "+avx512f,+avx512bf16"), r"vdpbf16ps.*zmm"),
        (("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), r"vfmadd\w+ps.*zmm"),
        (("arm64-apple-darwin", "apple-m1", "+neon"), r"fmla.*\.4s"),
    ],
)
def test_they_compile_to_its_vector_instructions(target, instruction, monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    assembler = Assembler(*target)

    def compile_only(kernel, jobs, *arguments, **fixed):
        assembler.name_of(kernel.body, launch.describe(arguments, array.array("q"), []), fixed)

    monkeypatch.setattr(launch.Kernel, "__call__", compile_only)
    with torch.autocast("cpu", torch.bfloat16, enabled=assembler.has_bf16):
        step(Mamba(4), torch.randn(2, 3, 4))
    causal_conv_silu(torch.ones(1, 3, 4).bfloat16(), torch.ones(4, 2), torch.ones(4))
    assert "bf2" not in assembler.text  # as in __truncsfbf2, which not every system has
    assert len(re.findall(instruction, assembler.text)) > 100


@pytest.mark.parametrize("choice", [0, 1])
def test_the_code_for_other_registers_gives_the_same_values(choice, monkeypatch):
    """LLVM splits any vector into what this processor has, so each layout can run here."""
    layer, tokens = Mamba(21, d_state=5), torch.randn(3, 45, 21)
    expected, other = step(layer, tokens), compiler.Host()
    other.lanes = [lanes for lanes in (4, 8, 16) if lanes != other.lanes][choice]
    other.has_avx512 = False
    monkeypatch.setattr(compiler, "host", lambda: other)
    torch.testing.assert_close(step(layer, tokens), expected, rtol=1e-4, atol=1e-5)
    assert len(other._names) > 5
