"""Small, untrained models with every component that exports."""

from functools import partial
from pathlib import Path

import pytest
import torch

from batlight import registry
from batlight.export import export
from batlight.export.c import toolchain
from batlight.export.check_data import Drive
from batlight.nn import FusedNetwork, Network
from batlight.runs import checkpoint
from batlight.testing.harness import Harness, data_for
from tests.helpers import read_json

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Wshadow", "-Werror"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
SANITISED += ["-O0"]  # every access stays, and it compiles in a seventh of the time
LINEAR = ("linear", {"d_model": 8})
GATED = ("gated", {"d_model": 8, "channel": "surface_temperature_celsius"})


def strict_export(model, folder, **options):
    """To C. Its own check compiles with the optimiser, and here any warning stops it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", " ".join(["cc", *STRICT]))
        return export(model, folder, format="c", **options)


def run_on_host(folder, prefix, samples, flags=()):
    """The estimates at the export's own period."""
    drive = Drive.at_fixed_rate(samples, read_json(folder / "model.json")["period_s"])
    return toolchain.run_on_host(folder, prefix, drive, flags)[0][:, 0]


def factories(**slots):
    pairs = {key: (own, {}) if isinstance(own, str) else own for key, own in slots.items()}
    return {
        key: partial(registry.resolve(registry.kind_of(key), name), **options)
        for key, (name, options) in pairs.items()
    }


def saved(kind="soc", branches=None, path="model.ckpt", **slots):
    data, usual = (
        data_for(Harness)[kind],
        {"embedding": LINEAR, "encoder": "identity", "head": "mlp"},
    )
    if branches:
        networks = {name: factories(**usual | own) for name, own in branches.items()}
        model = FusedNetwork(data.spec, networks, **factories(**slots))
    else:
        model = Network(data.spec, **factories(**usual | slots))
    Harness(model, "head", data).prepare()
    weights = {f"network.{name}": own for name, own in model.state_dict().items()}
    torch.save({checkpoint.KEY: checkpoint.describe(model), "state_dict": weights}, path)
    return Path(path)
