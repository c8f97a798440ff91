"""The head `adaptive` as a whole model, with no fit."""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import NormalDist

from batlight.cell.chemistry import Chemistry
from batlight.data import DataSpec
from batlight.io import CURRENT, SURFACE_TEMPERATURE, VOLTAGE
from batlight.nn import Network
from batlight_plugins.networks.embeddings import IdentityEmbedding
from batlight_plugins.networks.encoders.tokenwise import IdentityEncoder
from batlight_plugins.soc.heads.adaptive.head import AdaptiveHead
from batlight_plugins.soc.heads.adaptive.learner import Levels
from batlight_plugins.soc.target import SocIntervals

Ranges = Mapping[str, Sequence[float]]
VOLT_RANGES = {"nmc": [2.5, 4.25], "lfp": [2.0, 3.65]}


def usual_ranges(name: str, rated_ah: float, own: Ranges | None = None) -> dict[str, list[float]]:
    """The inputs for which a chemistry's model holds, widened to `own`."""
    ranges = {VOLTAGE: VOLT_RANGES[name], CURRENT: [-15.0 * rated_ah, 6.0 * rated_ah]}
    ranges[SURFACE_TEMPERATURE] = [-25.0, 55.0]
    both = {key: [*usual, *(own or {}).get(key, ())] for key, usual in ranges.items()}
    return {key: [min(limits), max(limits)] for key, limits in both.items()}


def usual_intervals(level: float = 0.9) -> SocIntervals:
    """The head's spread is half of a 90 % interval."""
    wanted, given = (NormalDist().inv_cdf((1 + share) / 2) for share in (level, 0.9))
    basis = "other cell types"
    return SocIntervals(level=level, basis=basis, times_s=[0.0], half_widths=[wanted / given])


def any_cell_network(name: str, chemistry: Chemistry, levels: Levels) -> Network:
    """For a cell of 1 Ah, to which the current of any other is scaled."""
    ranges = usual_ranges(name, 1.0)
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
    network.input_ranges, network.intervals = dict(ranges), usual_intervals()
    return network
