"""Can a spatial encoder correct the filter's estimate of a cell from that cell's neighbours?

    python benchmarks/pack_neighbours.py [--split val] [--packs 160] [--steps 1500] [--seeds 3]

Small networks learn on simulated packs to correct each cell's SOC and capacity, both relative to
the median cell. The control has no neighbours, so it can only recalibrate the filter. The test is
on other simulated packs, and on the PyBaMM pack `nmc_1` of `sim_packs`. `--split val` reads
neither.
"""

import argparse
import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from data_sets import locate, run
from torch import Tensor, nn

import batlight
from batlight.cell.chemistry import Chemistry
from batlight.data import DataSpec, Pack
from batlight.inference import Estimator
from batlight.io import SURFACE_TEMPERATURE, TIME
from batlight.nn import Layout, Spatial
from batlight_plugins.networks.spatial import DepthwiseSpatial, GraphConvSpatial
from batlight_plugins.pack.in_use import Unit, healthy_units, simulate_pack

CELLS, DAYS, RATED_AH = 12, 14, 20.0
PYBAMM_PACK, PYBAMM_AH = "nmc_1", 5.153
MOMENTS = 10  # at which the filter is read: from the second day on, and last at the log's end
DAY_S = 86400
WIDTH, BATCH, CHECK_EVERY = 16, 16, 50
FILTER, CONTROL = "filter", "no neighbours"
SPATIAL: dict[str, Callable[[Layout], Spatial]] = {
    CONTROL: partial(DepthwiseSpatial, kernel_size=1),
    "depthwise": partial(DepthwiseSpatial, kernel_size=3),
    "graphconv": GraphConvSpatial,
}
ERRORS = ["SOC / points", "capacity / %"]


class Packs(NamedTuple):
    """Both are (packs, moments, cells, ...), and begin with the relative SOC and capacity."""

    features: Tensor
    truth: Tensor


def relative(values: Tensor) -> Tensor:
    """To the median cell."""
    return values - values.quantile(0.5, -2, keepdim=True)


def drawn_units(rng: np.random.Generator) -> list[Unit]:
    """A gradient of up to 10 K in one of four shapes, uneven joints, and up to three faults."""
    place = np.linspace(0, 1, CELLS)
    hot_spot = np.exp(-(((place - rng.uniform()) / 0.2) ** 2))
    shape = [np.sin(np.pi * place), place, 1 - place, hot_spot][rng.integers(4)]
    kelvins = rng.uniform(0, 10) * (shape - rng.uniform())  # the sensor is anywhere in that range
    joints = rng.uniform(0, rng.uniform(0, 0.0015), CELLS)
    units = [
        replace(unit, kelvin=kelvin, joint_ohm=joint)
        for unit, kelvin, joint in zip(healthy_units(CELLS, rng), kelvins, joints, strict=True)
    ]
    for cell in rng.choice(CELLS, rng.integers(4), replace=False):
        faults = [
            {"size": rng.uniform(0.88, 0.96)},
            {"points": rng.uniform(-5, 5)},
            {"leak_percent_per_day": rng.uniform(0.1, 0.5)},
            {"joint_ohm": rng.uniform(0.002, 0.005)},
        ]
        units[cell] = replace(units[cell], **faults[rng.integers(len(faults))])
    return units


def filtered(
    model: Estimator, log: pd.DataFrame, rated_ah: float, socs: np.ndarray, capacities: np.ndarray
) -> Packs:
    """What the filter knows of one pack at each moment. `socs` has the truth of each row."""
    days = (log[TIME] - log[TIME].iloc[0]).to_numpy() / DAY_S
    ends = np.linspace(np.searchsorted(days, 1) + 1, len(log), MOMENTS).round().astype(int)
    stream, moments = model.stream(rated_capacity_ah=rated_ah), []
    for start, end in zip([0, *ends[:-1]], ends, strict=True):
        stream.update(log[start:end])
        cells = stream.cells
        columns = [
            cells["soc_difference_percent"],
            cells["capacity_difference_percent"],
            cells["resistance_difference_percent"],
            cells["self_discharge_percent_per_day"],
            cells["capacity_difference_upper_percent"] - cells["capacity_difference_percent"],
            cells["soc_percent"].median(),
            log[SURFACE_TEMPERATURE][:end].mean(),
            days[end - 1],
        ]
        moments.append(np.stack(np.broadcast_arrays(*columns), -1))
    sizes = 100 * capacities / np.median(capacities)
    truth = np.stack(np.broadcast_arrays(socs[ends - 1], sizes), -1)
    return Packs(*(torch.tensor(np.array([own]), dtype=torch.float32) for own in (moments, truth)))


def simulated(model: Estimator, count: int, seed: int) -> Packs:
    cell, rng, packs = Chemistry.named("nmc").cell_model(RATED_AH), np.random.default_rng(seed), []
    for _ in range(count):
        log, *truth = simulate_pack(cell, drawn_units(rng), DAYS, rng, rng.uniform(5, 35))
        packs.append(filtered(model, log, RATED_AH, *truth))
    return Packs(*map(torch.cat, zip(*packs, strict=True)))


def pybamm_pack(model: Estimator, folder: Path) -> Packs:
    log, truth = (pd.read_parquet(folder / k / f"{PYBAMM_PACK}.parquet") for k in ("logs", "truth"))
    socs = [np.interp(log[TIME], truth[TIME], truth[k]) for k in truth.filter(regex=r"^cell_\d+")]
    capacities = pd.read_csv(folder / "truth" / f"{PYBAMM_PACK}.csv")["capacity_ah"].to_numpy()
    return filtered(model, log, PYBAMM_AH, np.stack(socs, 1), capacities)


class Corrector(nn.Module):
    """Adds a correction to the filter's relative SOC and capacity. Untrained, it adds zero."""

    def __init__(self, spatial: Callable[[Layout], Spatial], features: Tensor) -> None:
        super().__init__()
        pack = Pack(cells=CELLS, channels=["cell{}"])
        spec = DataSpec(
            preprocessing="", channels=pack.columns, length=1, rated_capacity_ah=RATED_AH, pack=pack
        )
        self.mean, self.std = features.mean((0, 1, 2)), features.std((0, 1, 2))
        self.embedding = nn.Linear(features.shape[-1], WIDTH)
        layout = Layout(data=spec, length=MOMENTS, width=WIDTH)
        self.layers = nn.ModuleList(spatial(layout) for _ in range(2))
        self.head = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.SiLU(), last := nn.Linear(WIDTH, 2))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, features: Tensor) -> Tensor:
        tokens = F.silu(self.embedding((features - self.mean) / self.std))
        for layer in self.layers:  # the sum keeps a cell apart from the mean of its neighbours
            tokens = tokens + layer.per_cell(tokens)
        return features[..., :2] + self.head(tokens)


def errors(estimates: Tensor, truth: Tensor) -> Tensor:
    """The MAE of each pack: of the SOC at all moments, and of the capacity at the last."""
    wrong = (relative(estimates) - relative(truth)).abs()
    return torch.stack([wrong[..., 0].mean((1, 2)), wrong[:, -1, :, 1].mean(1)], -1)


def trained(name: str, train: Packs, val: Packs, steps: int, seed: int) -> Corrector:
    """The validation packs choose the checkpoint."""
    torch.manual_seed(seed)
    network = Corrector(SPATIAL[name], train.features)
    optimizer = torch.optim.AdamW(network.parameters(), 1e-2, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    scale = errors(train.features[..., :2], train.truth).mean(0)  # both errors count alike
    least, best = np.inf, network
    for step in range(1, steps + 1):
        chosen = torch.randint(len(train.truth), (BATCH,))
        features, truth = train.features[chosen], train.truth[chosen]
        if step % 2:  # a pack may be numbered from either end
            features, truth = features.flip(2), truth.flip(2)
        wrong = network(features) - truth
        optimizer.zero_grad()
        ((wrong - wrong.mean(2, True)).abs() / scale).mean().backward()
        optimizer.step()
        schedule.step()
        if step % CHECK_EVERY == 0:
            with torch.no_grad():
                error = float((errors(network(val.features), val.truth) / scale).mean())
            if error < least:
                least, best = error, copy.deepcopy(network)
    return best


def winners(means: pd.DataFrame) -> list[str]:
    """The methods that beat the filter and the control in every column."""
    return means.index[(means < means.loc[[FILTER, CONTROL]].min()).all(axis=1)].tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--split", choices=["val", "test"], default="test")
    parser.add_argument("--packs", type=int, default=160, help="to train; a quarter as many test")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    folder = locate("sim_packs")["sim_packs"] if args.split == "test" else None
    torch.set_num_threads(1)
    model, held_out = batlight.load("any-nmc"), max(args.packs // 4, 1)
    scored = {}
    if folder:
        scored = {"simulated": simulated(model, held_out, 2), "PyBaMM": pybamm_pack(model, folder)}
    train, val = simulated(model, args.packs, 0), simulated(model, held_out, 1)
    scored = scored or {"validation": val}

    methods: list[tuple[str, Callable[[Tensor], Tensor]]] = [
        ("all cells alike", lambda features: 0 * features[..., :2]),
        (FILTER, lambda features: features[..., :2]),
    ]
    for name in SPATIAL:
        methods += [(name, trained(name, train, val, args.steps, k)) for k in range(args.seeds)]
    with torch.no_grad():
        rows = [
            torch.cat([errors(method(own.features), own.truth).mean(0) for own in scored.values()])
            for _, method in methods
        ]
    columns = pd.MultiIndex.from_product([scored, ERRORS])
    table = pd.DataFrame(torch.stack(rows).double().numpy(), [k for k, _ in methods], columns)
    by_method = table.groupby(level=0, sort=False)
    print("MAE relative to the median cell, over the seeds")
    print(by_method.agg(["mean", "std"]).round(3).to_string(na_rep=""))
    won = ", ".join(winners(by_method.mean())) or "none"
    print(f"Better than the filter and the control in every column: {won}")


if __name__ == "__main__":
    run(main)
