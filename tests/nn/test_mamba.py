import numpy as np
import pytest
import torch
from mambapy.mamba import MambaBlock, MambaConfig
from torch.func import functional_call

from batlight.nn import BidirectionalMamba, Mamba, PreNormResidual, mamba
from batlight.ops import dispatch


def peer_with(weights, d_model, d_state=16, d_conv=4, expand=2):
    peer = MambaBlock(MambaConfig(d_model, 1, d_state=d_state, d_conv=d_conv, expand_factor=expand))
    peer.load_state_dict(weights)
    return peer


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sizes", [(32, 16, 4, 2), (21, 5, 16, 3), (3, 1, 1, 1), (136, 2, 2, 2)])
def test_matches_mambapy_with_the_same_weights(sizes, seed, whole, monkeypatch):
    monkeypatch.setattr(mamba, "suits_whole_layer", lambda *_: whole)
    layer, rng = Mamba(*sizes), np.random.default_rng([seed, *sizes])
    peer = peer_with(layer.state_dict(), *sizes)
    shape = rng.integers(1, 6), rng.choice([2, 32, 45, 270]), sizes[0]
    tokens, gradient = torch.randn(*shape, 2).unbind(-1)
    with torch.no_grad():
        torch.testing.assert_close(layer(tokens), peer(tokens), rtol=1e-4, atol=1e-5)
    results = []
    for module in (layer, peer):
        x = tokens.clone().requires_grad_()
        y = module(x)
        y.backward(gradient)
        results.append({"y": y, "x": x.grad} | {k: p.grad for k, p in module.named_parameters()})
    torch.testing.assert_close(*results, rtol=1e-4, atol=5e-5)


@pytest.mark.usefixtures("two_threads")
def test_one_sequence_and_a_hooked_projection_go_operator_by_operator(monkeypatch):
    monkeypatch.setattr(dispatch, "_OWN_PRODUCTS", True)
    layer, tokens = Mamba(8), torch.randn(4, 40, 8)
    assert dispatch.suits_whole_layer(tokens, layer.in_proj.weight)
    assert not dispatch.suits_whole_layer(tokens[:1], layer.in_proj.weight)
    whole = layer(tokens)
    layer.out_proj.register_forward_hook(lambda module, inputs, output: 2 * output)
    torch.testing.assert_close(layer(tokens), 2 * whole)


def test_has_the_parameters_of_mamba_ssm():
    assert {name: tuple(t.shape) for name, t in Mamba(40).state_dict().items()} == {
        "A_log": (80, 16),
        "D": (80,),
        "in_proj.weight": (160, 40),
        "conv1d.weight": (80, 1, 4),
        "conv1d.bias": (80,),
        "x_proj.weight": (35, 80),
        "dt_proj.weight": (80, 3),
        "dt_proj.bias": (80,),
        "out_proj.weight": (40, 80),
    }


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("shape", [(2, 9, 12), (5, 70, 21), (1, 33, 3)])
def test_bidirectional_is_the_mean_of_two_mambapy_layers(shape, whole, monkeypatch):
    monkeypatch.setattr(mamba, "suits_whole_layer", lambda *_: whole)
    layer, (tokens, gradient) = BidirectionalMamba(shape[2]), torch.randn(2, *shape)
    forward = {k: v for k, v in layer.named_parameters() if not k.startswith("reverse.")}
    backward, peer = forward | dict(layer.reverse.named_parameters()), peer_with(forward, shape[2])

    def mean_of_peers(x):
        reversed_y = functional_call(peer, backward, x.flip(1))
        return (functional_call(peer, forward, x) + reversed_y.flip(1)) / 2

    with torch.no_grad():
        torch.testing.assert_close(layer(tokens), mean_of_peers(tokens))
    inputs = tokens.requires_grad_(), *layer.parameters()
    both = (torch.autograd.grad(f(tokens), inputs, gradient) for f in (layer, mean_of_peers))
    torch.testing.assert_close(*both, rtol=1e-4, atol=5e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    ("kind", "shape", "dtype"),
    [
        (Mamba, (2, 40, 32), torch.float32),
        (Mamba, (4, 35, 3), torch.bfloat16),
        (BidirectionalMamba, (4, 301, 37), torch.float32),
    ],
)
def test_bf16_autocast_stays_near_float32(kind, shape, dtype, whole, monkeypatch):
    monkeypatch.setattr(dispatch, "_OWN_BF16_PRODUCTS", whole)
    layer, tokens = kind(shape[2]), torch.randn(shape, dtype=dtype, requires_grad=True)
    exact = layer(tokens.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert dispatch.suits_whole_layer(tokens, layer.in_proj.weight) == whole
        rounded = layer(tokens)
    assert rounded.dtype == torch.bfloat16
    assert (rounded - exact).norm() < 0.02 * exact.norm()
    inputs = tokens, *layer.parameters()
    gradients = [torch.autograd.grad(y.square().sum(), inputs) for y in (rounded, exact)]
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).norm() < 0.05 * theirs.norm()


@pytest.mark.slow
def test_compiles_without_a_graph_break():
    layer, tokens = Mamba(8), torch.randn(2, 9, 8)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    gradients = [torch.autograd.grad(f(tokens).sum(), layer.A_log) for f in (compiled, layer)]
    torch.testing.assert_close(*gradients)


def test_drop_path_skips_whole_samples_and_keeps_the_mean():
    block = PreNormResidual(2, torch.nn.Linear(2, 2), drop_path=0.25)
    tokens = torch.randn(1, 3, 2).expand(4000, 3, 2)
    updates, full = block(tokens) - tokens, block.eval()(tokens[:1]) - tokens[:1]
    skipped = (updates == 0).flatten(1).all(1)
    assert skipped.float().mean().item() == pytest.approx(0.25, abs=0.03)
    torch.testing.assert_close(updates[~skipped], (full / 0.75).expand_as(updates[~skipped]))
