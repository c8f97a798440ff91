import numpy as np
import pytest
import torch

from batlight.ops import dispatch
from batlight.ops.cpu import bf16_matmul, compiler
from batlight.ops.cpu.launch import Kernel
from batlight.ops.cpu.matmul import matmul_op


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("transposed", [False, True])
def test_values_and_gradients_are_torch_s(seed, transposed):
    rows, depth, width = (
        np.random.default_rng(seed).choice([1, 5, 12, 16, 37, 256, 530], 3).tolist()
    )
    left = torch.randn(rows, depth + 3)[:, 1:-2].requires_grad_()
    right = torch.randn(width, rows if transposed else depth).T.requires_grad_()
    actual = matmul_op(left, right, transposed)
    expected = (left.T if transposed else left).double() @ right.double()
    torch.testing.assert_close(actual, expected.float(), rtol=1e-4, atol=2e-4)
    grad = torch.randn_like(actual)
    both = (torch.autograd.grad(own, (left, right), grad) for own in (actual, expected.float()))
    torch.testing.assert_close(*both, rtol=1e-4, atol=2e-4)


@Kernel
def bf16_products(job, left, right, panels, out, other_out, turned, transposed_out):
    bf16_matmul.product_job(left, panels[0], out, False)
    bf16_matmul.product_job(left, panels[1], other_out, True)
    bf16_matmul.transposed_job(turned, right, transposed_out, False)


@pytest.mark.slow
@pytest.mark.parametrize("instructions", [False, True])
def test_bf16_products_round_the_factors_and_nothing_else(instructions, monkeypatch):
    host = compiler.Host()
    if instructions and not host.has_bf16:
        pytest.skip("This processor has no bf16 instructions.")
    host.has_bf16 = instructions
    monkeypatch.setattr(compiler, "host", lambda: host)
    for seed in range(24):
        sizes = np.random.default_rng(seed).choice([1, 5, 8, 16, 37, 256, 531], 3).tolist()
        (rows, depth, width), before = sizes, torch.randn(sizes[0], sizes[2])
        left, right = torch.full((rows, depth + 3), torch.nan)[:, 1:-2], torch.randn(depth, width)
        left.normal_()
        panels = torch.stack([bf16_matmul.packed(own) for own in (right, right.T.contiguous().T)])
        out, added, transposed = before.clone(), before.clone(), before.clone()
        turned = left.T.contiguous().bfloat16()
        bf16_products(1, left, right, panels, out, added, turned, transposed)
        expected = (left.bfloat16().double() @ right.bfloat16().double()).float()
        for actual in (out, added - before, transposed):
            torch.testing.assert_close(actual, expected, rtol=1e-4, atol=2e-4)


def test_it_is_a_sound_operator_and_a_projection_on_any_processor(monkeypatch):
    x, weight = torch.randn(3, 200, 7, requires_grad=True), torch.randn(20, 7, requires_grad=True)
    torch.library.opcheck(matmul_op, (x[0].detach().requires_grad_(), weight.detach().T, False))
    monkeypatch.setattr(dispatch, "_OWN_PRODUCTS", True)
    monkeypatch.setattr(dispatch, "_OWN_PROJECTIONS", True)
    torch.testing.assert_close(dispatch.project(x, weight), x @ weight.T)
