"""Mamba-PG's parts, and the encoders and the head from the paper on AVM fusion."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
import torch
import torch.nn.functional as F

import batlight
from batlight_plugins.networks.embeddings import GatedEmbedding
from batlight_plugins.networks.encoders.dplr import DplrLayer
from batlight_plugins.networks.encoders.informer import (
    InformerEncoder,
    ProbSparseAttention,
)
from batlight_plugins.networks.encoders.windowed import DLinearEncoder
from batlight_plugins.networks.losses import MseL2Loss
from batlight_plugins.soc.heads.filtered_readout import KalmanHead
from tests.cycler_files import write_cells
from tests.helpers import experiment_of, read_json, soc_batch, soc_layout


def test_the_gated_feature_sees_its_channel_alone_also_after_training():
    embedding = GatedEmbedding(soc_layout(3), "current_ampere", d_model=4)
    optimizer, scaled = torch.optim.Adam(embedding.parameters(), 0.1), torch.randn(1, 20, 3)
    for _ in range(3):
        embedding(scaled, None).sum().backward()
        optimizer.step()
    weight, bias = embedding.projection.weight, embedding.projection.bias
    signal, tokens = scaled[..., 1], embedding(scaled, None)
    gate = torch.sigmoid(embedding.gating.weight * signal + embedding.gating.bias)
    torch.testing.assert_close(tokens[..., 3], gate * F.gelu(weight[3, 1] * signal + bias[3]))
    torch.testing.assert_close(tokens[..., :3], F.gelu(scaled @ weight[:3].T + bias[:3]))


@torch.no_grad()
def test_the_state_space_against_scipy_and_stable_for_any_weights():
    layer, tokens = DplrLayer(3, 6, 2, 50), torch.randn(1, 37, 3)
    layer.mix = torch.nn.Identity()
    layer.factors.mul_(10)
    a, rates = (own.double().numpy() for own in layer.continuous())
    assert np.linalg.eigvals(a).real.max() < 0
    assert np.linalg.matrix_rank(a + np.diag(rates), 1e-4) == 4
    transition, admission, *_ = scipy.signal.cont2discrete(
        (a, np.diag(rates), np.eye(6), np.zeros((6, 6))), 1
    )
    hidden, states = np.zeros(6), []
    for driven in layer.inward(tokens[0]).numpy():
        states.append(hidden := transition @ hidden + admission @ driven)
    expected = layer.outward(torch.tensor(np.array(states)).float()) + tokens
    torch.testing.assert_close(
        layer.advance(tokens, layer.initial_state(1))[0], expected, atol=1e-4, rtol=0
    )


def test_the_l2_loss_by_hand():
    loss, layer = MseL2Loss(0.5), torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, 3), torch.nn.init.constant_(layer.bias, -1)
    assert loss(torch.tensor([60.0, 50]), torch.tensor([40.0, 50])) == pytest.approx(0.02)
    assert loss.penalty(layer) == 5


@torch.no_grad()
def test_probsparse_is_full_attention_for_a_few_queries_and_a_mean_for_the_rest():
    attention, tokens = ProbSparseAttention(4, 1, length=20, factor=2), 3 * torch.randn(1, 20, 4)
    attention.out_proj = torch.nn.Identity()
    queries, keys, values = attention.in_proj(tokens).chunk(3, -1)
    full = F.scaled_dot_product_attention(queries, keys, values)
    output = attention(tokens)
    active = ~torch.isclose(output, values.mean(1), atol=1e-6).all(-1)[0]
    assert active.sum() == 6  # 2 × ln 20, rounded up
    torch.testing.assert_close(output[0, active], full[0, active])
    scores = queries[0] @ keys[0, attention.sampled].T
    sparsity = scores.amax(1) - scores.mean(1)
    assert sparsity[active].min() > sparsity[~active].max()


def test_distilling_halves_the_window_between_blocks():
    informer = InformerEncoder(soc_layout(4), n_layers=3, context=24)
    assert informer.blocks(torch.randn(5, 24, 4)).shape == (5, 6, 4)


def test_a_window_holds_pooled_earlier_steps_and_the_present_one():
    encoder, seen = DLinearEncoder(soc_layout(1), context=3, pool=2), []
    encoder.describe = lambda windows: seen.append(windows) or windows[:, -1]
    encoder(torch.arange(1.0, 7)[None, :, None])
    assert seen[0][[0, 2, 5], :, 0].tolist() == [[1, 1, 1], [1, 1.5, 3], [2.5, 4.5, 6]]


@torch.no_grad()
def test_the_kalman_head_against_the_textbook_filter():
    head, batch, tokens = KalmanHead(soc_layout()), soc_batch(1), torch.randn(1, 40, 2)
    head.steady_gain_logit.fill_(-2)
    gain = torch.sigmoid(torch.tensor(-2.0)).item()
    process, soc, variance, expected = gain**2 / (1 - gain), 0.0, 1e12, []
    readings = 50 + 50 * head.readout(tokens)[0, :, 0]
    for reading, current in zip(readings.tolist(), batch.inputs[0, :, 1].tolist(), strict=True):
        soc, variance = soc + current / 36 / 3, variance + process
        soc, variance = soc + variance / (variance + 1) * (reading - soc), variance / (variance + 1)
        expected.append(soc)
    assert head(tokens, batch)[0].tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_pressure_template_leaves_out_each_cell_and_a_zeroed_gauge_may_drift(plots, cli):
    write_cells(Path("cells"), count=3, cycles=3, scale=1.25)
    for path in Path("cells").iterdir():
        table = pd.read_csv(path)
        table.assign(pressure=table["Voltage (V)"] ** 2).to_csv(path, index=False)
    flags = [
        "--trainer.max_epochs=1",
        "--data.zeroed_channels=[pressure]",
        "--model.baselines=[ridge]",
        "--model.service_suite=false",
        "--trainer.limit_train_batches=2",
    ]
    assert cli("fit", "-c", "my_cells_pressure", *flags, "--all_folds", "--run_dir=run").status == 0
    for fold in (1, 2, 3):
        cells = read_json(f"run/fold_{fold}/provenance.json")["data"]["found_cells"]
        assert cells["test"] == [f"cell{fold}"]
        assert len(cells["train"]) == 2
    assert Path("run/fold_1/gate.png").stat().st_size > 10_000

    model, table = batlight.load("run/fold_1"), batlight.read("cells/cell1.csv")
    tested = pd.read_parquet("run/fold_1/predictions.parquet").prediction
    drifted, stream = table.assign(pressure=table.pressure + 5), model.stream()
    np.testing.assert_allclose(model.estimate(drifted).soc_percent, tested, atol=1e-3)
    stream.update(drifted[:50])
    (later := model.stream()).load_state_dict(stream.state_dict())
    np.testing.assert_allclose(later.update(drifted[50:90]), tested[100:180:2], atol=1e-3)


def test_thickness_is_zeroed_at_the_start_and_labels_come_from_the_true_current(real_data):
    flags = [f"--data.root={real_data / 'polisoc'}", "--data.files=NMC/*40G*"]
    data = experiment_of(["-c", "mamba_pg_thickness", *flags]).datamodule
    data.setup("fit")
    for stretch in data.stretches("test"):
        raw = scipy.io.loadmat(real_data / "polisoc/NMC" / stretch.recording, simplify_cells=True)[
            "Meas"
        ]
        assert "DriveCycle" in stretch.recording
        assert stretch.signals[0, 2] == 0
        rows = raw["Time"] <= stretch.time_s[-1]
        true_ah = np.trapezoid(raw["TrueCurrent"][rows], raw["Time"][rows]) / 3600
        assert stretch.soc_percent[-1] == pytest.approx(100 - 100 * true_ah / 7.95, abs=0.05)
