import math
from dataclasses import replace
from functools import partial

import pytest
import torch

from batlight import registry
from batlight.data import Batch
from batlight.nn import Layout
from batlight.nn.network import Network
from batlight_plugins.networks.embeddings import CurveEmbedding, LinearEmbedding, sinusoidal
from batlight_plugins.networks.encoders.mamba import MambaEncoder
from batlight_plugins.networks.encoders.sambamixer import SambaMixerEncoder
from batlight_plugins.networks.heads.mlp import MlpHead
from batlight_plugins.soh.discharge.gated_charge import GatedChargeHead
from batlight_plugins.soh.discharge.local_ridge import LocalRidgeHead
from tests.helpers import layout, random_batch, spec


def test_sinusoidal_encoding_by_hand():
    expected = [math.sin(300), math.cos(300), math.sin(3), math.cos(3)]
    assert sinusoidal(torch.tensor(300.0), 4).tolist() == pytest.approx(expected, abs=1e-5)
    assert sinusoidal(torch.zeros(2, 3), 5).shape == (2, 3, 5)


@pytest.mark.parametrize("time", [False, True])
@pytest.mark.parametrize("gap", [False, True])
def test_each_time_encoding_is_added_only_when_asked_for(time, gap):
    embedding, batch = LinearEmbedding(layout(), 2, time, gap), random_batch()
    added = embedding(batch.inputs, batch) - embedding.projection(batch.inputs)
    hours = batch.context["hours_since_previous"][:, None]
    expected = time * batch.time_s.sin() + gap * hours.sin()
    torch.testing.assert_close(added[..., 0], expected)


@pytest.mark.parametrize(("position", "index"), [("head", 0), ("middle", 2), ("tail", 5)])
def test_the_class_token_is_inserted_and_read(position, index):
    embedding, batch = LinearEmbedding(layout(), 4, cls_position=position), random_batch()
    tokens = embedding(batch.inputs, batch)
    assert torch.equal(tokens[1, index], embedding.cls_token)
    assert torch.equal(tokens[:, torch.arange(6) != index], embedding.projection(batch.inputs))
    encoded = SambaMixerEncoder(embedding.outputs, n_layers=1)(tokens)
    (gradient,) = torch.autograd.grad(MlpHead(embedding.outputs)(encoded, batch).sum(), encoded)
    assert gradient.abs().sum((0, 2)).nonzero().flatten().tolist() == [index]


@pytest.mark.parametrize("encoder_class", [MambaEncoder, SambaMixerEncoder])
def test_causal_is_declared_exactly_when_the_future_does_not_matter(encoder_class):
    encoder, tokens = encoder_class(layout(8, 10), n_layers=2).eval(), torch.randn(2, 10, 8)
    changed = torch.cat([tokens[:, :6], torch.randn(2, 4, 8)], 1)
    past_is_the_same = torch.equal(encoder(tokens)[:, :6], encoder(changed)[:, :6])
    assert past_is_the_same == ("causal" in encoder.capabilities)


@pytest.mark.parametrize("encoder", registry.plugins("encoders"), ids=lambda plugin: plugin.name)
@pytest.mark.parametrize("head", [MlpHead, GatedChargeHead])
def test_any_encoder_works_with_any_soh_head(encoder, head):
    network = Network(spec(), LinearEmbedding, encoder.load(), head).eval()
    for parameter in network.head.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    batch = random_batch(3)
    estimates = network(batch)
    alone = network(Batch(inputs=batch.inputs[:1], time_s=batch.time_s[:1]))
    torch.testing.assert_close(estimates[:1], alone, rtol=1e-4, atol=1e-4)
    estimates.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert network.embedding.projection.weight.grad.abs().sum() > 0


@pytest.mark.parametrize("options", [{}, {"encode_sample_time": True, "cls_position": "tail"}])
def test_sambamixer_trains_under_bf16_autocast(options):
    embedding = partial(LinearEmbedding, **options)
    network = Network(spec(length=16), embedding, partial(SambaMixerEncoder, n_layers=2), MlpHead)
    batch = random_batch(4, 16)
    network.calibrate([batch])
    with torch.autocast("cpu", torch.bfloat16):
        network(batch).sum().backward()
        rounded = network.eval()(batch)
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    torch.testing.assert_close(rounded, network(batch), rtol=0, atol=0.02)


def test_sambamixer_against_its_equations():
    encoder = SambaMixerEncoder(layout(8, 6), n_layers=2).eval()
    x, direction = torch.randn(3, 6, 8, requires_grad=True), torch.randn(3, 6, 8)
    for average in encoder.averages:
        torch.nn.init.normal_(average.logits)
    outputs = [x]
    for number, (average, mixer) in enumerate(zip(encoder.averages, encoder.mixers, strict=True)):
        mixed = torch.einsum("k,kbld->bld", average.logits.softmax(0), torch.stack(outputs))
        if number % 2 == 0:
            outputs.append(mixed + mixer.layer(mixer.norm(mixed)))
        else:
            outputs.append(mixed + mixer.mixer.layer(mixer.mixer.norm(mixed.mT)).mT)
    results = [encoder(x), encoder.norm(outputs[-1])]
    torch.testing.assert_close(*results)
    for wanted in ([x, *encoder.parameters()], encoder.averages[2].logits):
        grads = (torch.autograd.grad(y, wanted, direction, retain_graph=True) for y in results)
        torch.testing.assert_close(*grads)


def test_drop_path_rises_with_depth():
    mixers = SambaMixerEncoder(layout(8, 6), n_layers=3, drop_path=0.2).mixers
    rates = [getattr(mixer, "mixer", mixer).drop_path for mixer in mixers]
    assert rates == pytest.approx([0, 0, 0.1, 0.1, 0.2, 0.2])


def test_gated_charge_by_hand():
    head, batch = GatedChargeHead(layout(1, 4), max_gate=2), random_batch(1, 4)
    batch.inputs[0, :, 1] = torch.tensor([0.1, 0.5, 1.2, 1.6])
    tokens = torch.tensor([0, 0, math.log(3), -99]).reshape(1, 4, 1)
    assert head(tokens, batch).item() == pytest.approx(80)  # untrained: 1.6 of 2 Ah
    torch.nn.init.ones_(head.gate.weight)  # the gates are now 1, 1, 1.5 and 0
    assert head(tokens, batch).item() == pytest.approx(100 * (0.5 + 1.5 * 0.7) / 2)


@pytest.mark.parametrize(("name", "expected"), [("mae", 2), ("mse", 5)])
def test_losses(name, expected):
    loss = registry.resolve("losses", name)()
    assert loss(torch.tensor([81.0, 77]), torch.tensor([80.0, 80])).item() == expected


def curve_batch(size, seed=0):
    """Straight curves whose log SOH falls with their slope, in a way that the load decides."""
    generator = torch.Generator().manual_seed(seed)
    slope, heavy = torch.rand(size, generator=generator), torch.arange(size) % 2
    voltage = 4 - 0.02 * (1 + slope[:, None]) * torch.arange(5) - 0.1 * torch.rand(size, 1)
    inputs = torch.stack([voltage, (-1.0 - 3 * heavy)[:, None].expand(-1, 5)], -1)
    target = 100 * torch.exp(-(0.1 + 0.3 * heavy) * slope)
    return Batch(inputs=inputs, time_s=torch.zeros(size, 5), target=target)


def curve_layout():
    return Layout(data=spec(("voltage_volt", "current_ampere")), length=5, width=2)


def test_local_ridge_finds_each_loads_own_law():
    head, unseen = LocalRidgeHead(curve_layout(), penalty=1e-6), curve_batch(20, seed=1)
    head.calibrate([curve_batch(200)])
    torch.testing.assert_close(head(None, unseen).float(), unseen.target, atol=0.01, rtol=0)


def test_the_curve_embedding_ignores_the_level_of_a_slope_and_bounds_a_glitch():
    embedding, batch = CurveEmbedding(curve_layout(), 4, [], ["voltage_volt"]), curve_batch(50)
    embedding.calibrate([batch])
    tokens = embedding(None, batch)
    assert tokens.shape == (50, 1, 4)
    assert tokens.std(0).min() > 0.01
    torch.testing.assert_close(
        embedding(None, replace(batch, inputs=batch.inputs + 0.5)), tokens, atol=1e-3, rtol=0
    )
    assert embedding(None, replace(batch, inputs=1e4 * batch.inputs)).abs().max() < 20
