import numpy as np
import pytest
import torch
import torch.nn.functional as F

from batlight.ops import causal_conv_silu
from batlight.ops.cpu.conv import conv_op


def test_the_last_tap_is_the_current_step():
    x, weight = torch.tensor([[[1.0], [2], [3]]]), torch.tensor([[0.5, -1]])
    y = causal_conv_silu(x, weight, torch.ones(1))
    torch.testing.assert_close(y.flatten(), F.silu(torch.tensor([0, -0.5, -1])))


@pytest.mark.parametrize("seed", range(20))
def test_values_and_gradients_match_torch(seed):
    rng = np.random.default_rng(seed)
    sizes = ([1, 3], [1, 2, 5, 40], [1, 16, 21, 48], [1, 2, 4, 16])
    batch, length, width, taps = (int(rng.choice(size)) for size in sizes)
    tensors = torch.randn(batch, length, width), torch.randn(width, taps), torch.randn(width)
    gradient, results = torch.randn(batch, length, width), []
    for dtype in (torch.float32, torch.float64):  # float64 goes through torch's conv1d
        leaves = [tensor.to(dtype).clone().requires_grad_() for tensor in tensors]
        y = causal_conv_silu(*leaves, reverse=seed % 2 == 1)
        results.append([y, *torch.autograd.grad(y, leaves, gradient.to(dtype))])
    torch.testing.assert_close(*results, check_dtype=False, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("reverse", [False, True])
def test_bf16_is_float32_rounded_as_torch_rounds(reverse):
    x, gradient = torch.randn(2, 3, 40, 37).bfloat16()
    weight, bias, results = torch.randn(37, 4, requires_grad=True), torch.randn(37), []
    for dtype in (torch.bfloat16, torch.float32):
        leaf = x.to(dtype, copy=True).requires_grad_()
        y = causal_conv_silu(leaf, weight, bias, reverse)
        results.append([y, *torch.autograd.grad(y, (leaf, weight), gradient.to(dtype))])
    (y, *gradients), (exact, *exact_gradients) = results
    assert torch.equal(y, exact.bfloat16())
    for ours, theirs in zip(gradients, exact_gradients, strict=True):
        assert (ours - theirs).norm() < 2**-8 * theirs.norm()


@pytest.mark.slow
def test_operator_registration():
    leaves = [torch.randn(shape, requires_grad=True) for shape in ((2, 7, 18), (4, 18), (18,))]
    assert set(torch.library.opcheck(conv_op, (*leaves, False)).values()) == {"SUCCESS"}


def test_widths_must_agree():
    with pytest.raises(ValueError, match="one width"):
        causal_conv_silu(torch.ones(1, 3, 4), torch.ones(5, 2), torch.ones(5))
