from dataclasses import replace
from functools import partial

import pytest

from batlight import registry
from batlight.data import CurveWindow
from batlight.testing import parametrize_with_checks
from batlight_plugins.life.simulated import SimulatedLives
from batlight_plugins.soh.charge.simulated import SimulatedCharges
from tests.helpers import soc_spec, spec

pytestmark = pytest.mark.slow

OPTIONS = {
    "discharges": [
        {"spec": spec()},
        {"spec": replace(spec(), window=CurveWindow(time_s=(0, 600)))},
    ],
    "charges": [{"spec": SimulatedCharges().spec}],
    "histories": [{"spec": SimulatedLives().spec}],
    "simulated_charges": [{"cells": 3, "cycles": 6}],
    "simulated_lives": [{"cells": 7}],
    "steps": [{"spec": soc_spec(period_s=20)}],
    "gated": [{"channel": "surface_temperature_celsius"}],
    "linear": [
        {},
        {"encode_sample_time": True},
        {"encode_cycle_gap": True, "cls_position": "head"},
    ],
    "graphconv": [{"topology": "2s2p"}, {"topology": "4s1p", "pooling": "max"}],
    "li_mamba": [{"n_layers": 2}, {"n_layers": 2, "mixer": "attention"}],
    "sambamixer": [{"n_layers": 2}],
    "observer": [{}, {"ocv_curve": True, "anchor_points": 1.5}],
    "avm": [{}, {"form": "hard"}, {"feedback_delay_steps": 2}],
    "simulated_ageing": [{"train_cells": ["a"], "cycles": 6}],
    "simulated_drive": [{"temperatures": [25], "period_s": 30, "train_profiles": ["highway"]}],
    "simulated_pack": [{"temperatures": [25], "period_s": 30, "train_profiles": ["highway"]}],
}


def built_ins():
    for kind in sorted(set(registry.KIND_BY_KEY.values()) - {"readers"}):
        for plugin in registry.plugins(kind):
            reads_files = kind == "datamodules" and plugin.name not in OPTIONS
            if plugin.distribution == "batlight" and not reads_files:
                yield from (partial(plugin.load(), **own) for own in OPTIONS.get(plugin.name, [{}]))
    yield partial(registry.resolve("embeddings", "piece"), per_part=True)


@parametrize_with_checks(built_ins())
def test_every_built_in_conforms(check):
    check()
