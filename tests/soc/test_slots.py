"""Each SOC component against a plain reference or a case worked by hand."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import make_interp_spline

from batlight import BatlightError
from batlight_plugins.networks.encoders.attention import LocalAttention
from batlight_plugins.networks.encoders.mamba import LiMambaEncoder
from batlight_plugins.networks.losses import MaeDerivativeLoss
from batlight_plugins.soc.heads.coulomb_counting import CoulombCountingHead
from batlight_plugins.soc.heads.observer import ObserverHead, OcvCurve
from batlight_plugins.soc.heads.physics_residual import PhysicsResidualHead
from tests.helpers import layout, soc_batch, soc_layout


def transparent_observer(**options):
    """Its tokens are the reading, from -1 to 1, and the logarithm of the confidence."""
    head = ObserverHead(soc_layout(period_s=36.0), **options).requires_grad_(False)
    torch.nn.init.eye_(head.readout.weight)
    torch.nn.init.zeros_(head.readout.bias)
    return head


@pytest.mark.parametrize("track_offset", [False, True])
@pytest.mark.parametrize("given", [math.nan, 30.0])
def test_the_observer_is_a_weighted_regression(track_offset, given):
    head = transparent_observer(memory_s=500.0, track_offset=track_offset)
    tokens, batch = torch.randn(1, 30, 2), soc_batch(1, 30, given)
    estimates = head(tokens, batch)[0]

    charge = batch.inputs[0, :, 1].double().numpy().cumsum() / 3
    readings = 50 + 50 * tokens[0, :, 0].double().numpy() - charge
    confidences, steps = tokens[0, :, 1].double().exp().numpy(), np.arange(30)
    if not math.isnan(given):  # a reading one step before the first
        readings, confidences = np.r_[given - charge[0], readings], np.r_[1, confidences]
        steps = np.r_[-1, steps]
    for now in range(30):
        age_h = (now - steps[steps <= now]) / 100
        weights = confidences[steps <= now] * np.exp(-age_h * 3600 / 500)
        design = np.c_[np.ones_like(age_h), age_h]
        stiffness = head.log_stiffness.exp().item() if track_offset else 1e30
        normal = design.T @ (weights[:, None] * design) + np.diag([0, stiffness])
        level, _ = np.linalg.solve(normal, design.T @ (weights * readings[steps <= now]))
        assert estimates[now].item() == pytest.approx(charge[now] + level, abs=1e-4)


def test_only_the_first_step_gets_its_own_confidence():
    head, batch = transparent_observer(memory_s=1e12, track_offset=False), soc_batch(1, 3)
    head.readout.bias[2] = math.log(8) / 4
    batch.inputs[..., 1] = 0
    tokens = torch.tensor([[[1.0, 0], [-0.8, 0], [-1, 0]]])  # readings of 100, 10 and 0
    assert head(tokens, batch)[0].tolist() == pytest.approx([100, 90, 81])


def test_the_ocv_curve_against_scipy():
    curve, volt = OcvCurve(soc_layout().data), torch.linspace(2.5, 4.5, 200, dtype=torch.float64)
    table = curve.soc_percent.requires_grad_(False).add_(torch.rand(64))
    expected = make_interp_spline(np.linspace(3, 4.2, 64), table, k=1)(volt).clip(max=100)
    np.testing.assert_allclose(curve(volt), expected, atol=1e-3)


def test_counting_by_hand():
    head, batch = CoulombCountingHead(soc_layout(period_s=36.0)), soc_batch(1, 4, 50.0)
    batch.inputs[0, :, 1] = torch.tensor([-9.0, -3, -6, 3])
    assert head(batch.inputs, batch)[0].tolist() == pytest.approx([50, 49, 47, 48])


def test_the_look_up_inverts_the_cell_that_it_was_fitted_to():
    def measured(soc_percent):
        batch = soc_batch(*soc_percent.shape)
        _, ampere, celsius = batch.inputs.unbind(-1)
        celsius.uniform_(-20, 40)
        batch.inputs[..., 0] = 3 + soc_percent / 90 + ampere * (0.05 - celsius / 1000)
        batch.target = soc_percent
        return batch

    head, fresh = CoulombCountingHead(soc_layout()), measured(5 + 90 * torch.rand(50, 1))
    head.calibrate([measured(100 * torch.rand(1, 3000))])
    np.testing.assert_allclose(head(fresh.inputs, fresh), fresh.target, atol=0.2)


def test_the_residual_head_by_hand():
    head, batch = PhysicsResidualHead(soc_layout(1, 36.0), hidden_layers=0), soc_batch(1, 2, 50.0)
    batch.inputs[0, :, 1] = -30
    head.mlp.load_state_dict({"0.weight": torch.tensor([[1.0, 10]]), "0.bias": torch.tensor([-5])})
    tokens = torch.tensor([[[0], [1 - math.log(3)]]])
    assert head(tokens, batch)[0].tolist() == pytest.approx([50 + 0.7 * 50, 25 + 0.7 * 40])


def test_the_derivative_loss_by_hand():
    target, prediction = torch.tensor([[50.0, 49, 48]]), torch.tensor([[51.0, 48, 49]])
    assert MaeDerivativeLoss()(prediction, target).item() == pytest.approx(1 + 0.1 * 4)
    assert MaeDerivativeLoss()(prediction[:, :1], target[:, :1]).item() == 1
    with pytest.raises(BatlightError, match="label at every step"):
        MaeDerivativeLoss()(prediction[0], target[0])


@pytest.mark.parametrize("length", [1, 5, 6, 7, 20])
def test_local_attention_is_masked_full_attention(length):
    local, full = LocalAttention(8, 2, context=6), torch.nn.MultiheadAttention(8, 2)
    weights = local.state_dict().items()
    full.load_state_dict({k.replace("in_proj.", "in_proj_"): v for k, v in weights})
    distance = torch.arange(length)[:, None] - torch.arange(length)
    bias = -torch.tensor([2.0**-4, 2.0**-8])[:, None, None] * distance
    mask = bias.masked_fill((distance < 0) | (distance >= 6), -torch.inf)
    tokens = torch.randn(length, 8)
    expected, _ = full(tokens, tokens, tokens, attn_mask=mask)
    torch.testing.assert_close(local(tokens[None])[0], expected)


@pytest.mark.parametrize("kernel_length", [8, 32])
def test_the_kernel_length_is_the_initial_memory(kernel_length):
    encoder = LiMambaEncoder(soc_layout(8), n_layers=1, d_state=1, kernel_length=kernel_length)
    layer = encoder.blocks[0].layer.requires_grad_(False)
    layer.dt_proj.weight.zero_()
    layer.conv1d.weight.zero_()  # so that B and C stay the same from step to step
    response = layer.impulse_response(torch.randn(1, 40, 8), step=3)[0]
    np.testing.assert_allclose(response[kernel_length] / response[0], 1 / math.e, rtol=1e-3)


def test_li_mamba_with_attention_is_causal_but_does_not_stream():
    encoder, tokens = LiMambaEncoder(soc_layout(8), mixer="attention"), torch.randn(2, 200, 8)
    assert encoder.capabilities == {"causal", "export"}
    before, after = encoder(tokens), encoder(tokens.index_fill(1, torch.tensor(150), 0))
    assert torch.equal(before[:, :150], after[:, :150])
    assert not torch.equal(before[:, 151], after[:, 151])


def test_an_soc_head_refuses_soh_data():
    with pytest.raises(BatlightError, match="no label at each"):
        ObserverHead(layout())
