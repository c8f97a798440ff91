"""The head `adaptive` as a whole model, with no fit."""

from functools import partial

from batlight.cell.chemistry import Chemistry
from batlight.data import DataSpec
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.nn import Network
from batlight_plugins.networks.embeddings import IdentityEmbedding
from batlight_plugins.networks.encoders.tokenwise import IdentityEncoder
from batlight_plugins.soc.heads.adaptive.head import AdaptiveHead
from batlight_plugins.soc.heads.adaptive.learner import Levels
from batlight_plugins.soc.target import SocIntervals

VOLT_RANGES = {"nmc": [2.5, 4.25], "lfp": [2.0, 3.65]}


def any_cell_network(name: str, chemistry: Chemistry, levels: Levels) -> Network:
    """For a cell of 1 Ah, to which the current of any other is scaled."""
    ranges = {VOLTAGE: VOLT_RANGES[name], CURRENT: [-15.0, 6.0], SURFACE_TEMPERATURE: [-25.0, 55.0]}
    spec = DataSpec(
        preprocessing="steps",
        quantity="soc",
        channels=tuple(ranges),
        length=360,
        rated_capacity_ah=1.0,
        period_s=10.0,
        max_gap_s=300.0,
        options={"guard": True, "any_size": True},
    )
    head = partial(AdaptiveHead, chemistry=name)
    network = Network(spec, IdentityEmbedding, IdentityEncoder, head).eval()
    assert isinstance(network.head, AdaptiveHead)
    network.head.expect(chemistry, levels)
    network.input_ranges = dict(ranges)
    basis = "other cell types"
    network.intervals = SocIntervals(level=0.9, basis=basis, times_s=[0.0], half_widths=[1.0])
    return network
