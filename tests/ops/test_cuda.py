"""The call into mamba-ssm, against a stand-in with the signature and checks of its 2.3.2 source."""

import sys

import pytest
import torch

from batlight.ops import ScanInputs, cuda, dispatch, scan_backend, selective_scan

INTERFACE = """
import torch
from batlight.ops import ScanInputs, selective_scan_reference

def selective_scan_fn(u, delta, A, B, C, D=None, z=None, delta_bias=None, delta_softplus=False,
                      return_last_state=False):
    batch, dim, length = u.shape
    assert delta.shape == z.shape == u.shape and A.shape[0] == dim
    assert B.shape == C.shape == (batch, A.shape[1], length)
    assert delta.dtype == B.dtype == C.dtype == z.dtype == u.dtype
    assert A.dtype == D.dtype == delta_bias.dtype == torch.float32
    inputs = ScanInputs(u, delta, A, B, C, D, z, delta_bias, delta_softplus)
    return selective_scan_reference(inputs.map_sequences(lambda t: t.mT.float()))[0].mT.to(u.dtype)
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    (tmp_path / "mamba_ssm/ops").mkdir(parents=True)
    (tmp_path / "mamba_ssm/__init__.py").touch()
    (tmp_path / "mamba_ssm/ops/selective_scan_interface.py").write_text(INTERFACE)
    (tmp_path / "selective_scan_cuda.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    cuda.find_kernel.cache_clear()
    yield tmp_path
    cuda.find_kernel.cache_clear()
    for name in [name for name in sys.modules if name.startswith(("mamba_ssm", "selective_scan"))]:
        del sys.modules[name]


def test_used_on_cuda_within_its_limits(site):
    assert scan_backend("cuda") == "mamba-ssm CUDA kernel"
    assert scan_backend("cuda", d_state=257) == "chunked PyTorch"
    assert scan_backend("cpu") == "fused CPU kernel"


def test_an_unbuilt_kernel_falls_back_with_a_warning(site):
    (site / "selective_scan_cuda.py").write_text("raise ImportError('not built')")
    with pytest.warns(UserWarning, match="not built.*MAMBA_KEEP_CUDA_BUILD"):
        assert scan_backend("cuda") == "chunked PyTorch"


def test_the_warning_shows_a_failed_import_of_a_dependency(site):
    (site / "mamba_ssm/__init__.py").write_text("from json import GreedySearchDecoderOnlyOutput")
    with pytest.warns(UserWarning, match="ImportError: cannot import name 'Greedy.*2.3 or later"):
        assert scan_backend("cuda") == "chunked PyTorch"


@pytest.mark.parametrize("reverse", [False, True])
def test_layout_and_dtypes_of_the_call(site, monkeypatch, reverse):
    u, delta, z = torch.randn(3, 2, 7, 5).bfloat16()
    B, C = torch.randn(2, 2, 7, 3).bfloat16().float()
    inputs = ScanInputs(u, delta, -torch.rand(5, 3), B, C, torch.randn(5), z, torch.randn(5), True)
    expected = selective_scan(inputs, reverse)
    monkeypatch.setattr(dispatch, "scan_backend", lambda *_: dispatch.Backend.MAMBA_SSM)
    torch.testing.assert_close(selective_scan(inputs, reverse), expected)
