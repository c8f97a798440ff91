"""What holds for every pair of an encoder and a head."""

from dataclasses import replace
from itertools import pairwise, product

import pytest
import torch

from batlight import registry
from tests.helpers import soc_batch, soc_network

ENCODERS = [plugin.name for plugin in registry.plugins("encoders") if plugin.name != "sambamixer"]
OTHER_HEADS = ("gated_charge", "local_ridge", "piece", "life")
HEADS = [plugin.name for plugin in registry.plugins("heads") if plugin.name not in OTHER_HEADS]
TRAINED_HEADS = ["mlp", "observer", "physics_residual"]
STREAMING_ENCODERS = sorted(set(ENCODERS) - {"transformer", "conformer", "tft"})
BLIND_HEADS = [name for name in HEADS if not registry.resolve("heads", name).reads_tokens]


def pairs(encoders):
    """A head that reads no token needs only one encoder."""
    blind = [("identity", head) for head in BLIND_HEADS]
    return blind + list(product(encoders, sorted(set(HEADS) - set(BLIND_HEADS))))


def unclipped(encoder, head):
    """In training mode, as an untrained estimate that is clipped would hide any difference."""
    return soc_network(encoder, head).train()


@pytest.mark.parametrize("head", BLIND_HEADS)
def test_a_head_that_reads_no_token_gives_the_same_with_any_encoder(head):
    batch = soc_batch(initial_soc=60.0)
    assert torch.equal(unclipped("lstm", head)(batch), unclipped("identity", head)(batch))


@pytest.mark.slow
@pytest.mark.parametrize(("encoder", "head"), pairs(ENCODERS))
def test_the_future_changes_nothing(encoder, head):
    network, batch = unclipped(encoder, head), soc_batch(length=300)
    assert "causal" in network.capabilities
    with torch.no_grad():
        before = network(batch)
        for now in (1, 127, 200):
            inputs = torch.cat([batch.inputs[:, :now], soc_batch(length=300 - now).inputs], 1)
            after = network(replace(batch, inputs=inputs))
            assert torch.equal(after[:, :now], before[:, :now])
            assert not torch.equal(after[:, now], before[:, now])


@pytest.mark.slow
@pytest.mark.parametrize(("encoder", "head"), pairs(STREAMING_ENCODERS))
@pytest.mark.parametrize("initial_soc", [float("nan"), 60.0])
def test_pieces_give_what_one_pass_gives(encoder, head, initial_soc):
    network, batch = unclipped(encoder, head), soc_batch(length=60, initial_soc=initial_soc)
    state, pieces = network.initial_state(2), []
    with torch.no_grad():
        for rows in (slice(*bounds) for bounds in pairwise([0, 1, 2, 5, 6, 40, 60])):
            piece = replace(batch, inputs=batch.inputs[:, rows], time_s=batch.time_s[:, rows])
            estimates, state = network.advance(piece, state)
            pieces.append(estimates)
        torch.testing.assert_close(torch.cat(pieces, 1), network(batch), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize("head", TRAINED_HEADS)
@pytest.mark.parametrize("bf16", [False, True])
def test_every_parameter_learns(encoder, head, bf16):
    network = unclipped(encoder, head)
    with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
        estimates = network(soc_batch(initial_soc=60.0))
    assert estimates.dtype == torch.float32
    estimates.sum().backward()
    for name, parameter in network.named_parameters():
        assert 0 < parameter.grad.abs().sum() < torch.inf, name
