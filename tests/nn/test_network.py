from dataclasses import replace
from functools import partial

import pytest
import torch

from batlight import BatlightError
from batlight.nn import Encoder
from batlight.nn.network import Network
from batlight_plugins.networks.embeddings import LinearEmbedding
from batlight_plugins.networks.encoders.mamba import MambaEncoder
from batlight_plugins.networks.encoders.sambamixer import SambaMixerEncoder
from batlight_plugins.networks.heads.mlp import MlpHead
from tests.helpers import random_batch, spec


class Doubling(Encoder):
    def __init__(self, inputs):
        super().__init__(inputs)
        self.outputs = replace(inputs, width=2 * inputs.width)

    def forward(self, tokens):
        return tokens.repeat(1, 1, 2)


def test_widths_flow_through_the_slots():
    network = Network(spec(), partial(LinearEmbedding, d_model=6), Doubling, MlpHead)
    assert network.head.inputs.width == 12
    assert network(random_batch(3)).shape == (3,)


def test_slots_get_scaled_inputs_and_no_label():
    network, batch, seen = Network(spec(), LinearEmbedding, Doubling, MlpHead), random_batch(50), []
    batch.inputs = torch.stack([3 + 0.1 * batch.inputs[..., 0], torch.full((50, 5), 24.1)], -1)
    network.calibrate([batch])
    network.embedding.register_forward_pre_hook(lambda _, arguments: seen.extend(arguments))
    estimates = network(batch)
    scaled, given = seen
    assert given.target is None
    assert scaled[..., 0].mean().item() == pytest.approx(0, abs=1e-4)
    assert scaled[..., 0].std().item() == pytest.approx(1, abs=0.01)
    assert scaled[..., 1].abs().max() < 1e-4  # a constant channel is not blown up
    assert estimates.mean().item() == pytest.approx(80, abs=1)


def test_a_lacking_capability_names_the_component():
    causal = Network(spec(), LinearEmbedding, MambaEncoder, MlpHead)
    with pytest.raises(BatlightError, match="'causal', which the head 'mlp' lacks"):
        causal.require(["causal"], "This task")
    mixing = Network(spec(), LinearEmbedding, SambaMixerEncoder, MlpHead)
    with pytest.raises(BatlightError, match="the encoder 'sambamixer' lacks"):
        mixing.require(["causal"], "This task")


def test_a_class_token_that_sees_nothing_is_refused():
    with pytest.raises(BatlightError, match="'mamba' is causal"):
        Network(spec(), partial(LinearEmbedding, cls_position="head"), MambaEncoder, MlpHead)
