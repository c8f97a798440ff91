import importlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F

import batlight
from batlight import BatlightError, registry
from batlight.data import INITIAL_SOC, Batch, Pack
from batlight.io import read_file
from batlight.nn import Layout, Network, Spatial
from batlight_plugins.networks.spatial import DepthwiseSpatial, GraphConvSpatial, SpreadSpatial
from batlight_plugins.pack.simulated import SimulatedPack
from tests.helpers import REPOSITORY, experiment_of, read_json, soc_spec
from tests.pylontech_files import day_log, write_pylontech

PACK = Pack(cells=4, channels=["v{}", "t{:02}"])
SPEC = replace(soc_spec(channels=("voltage_volt", "current_ampere", *PACK.columns)), pack=PACK)
LAYOUT = Layout(data=SPEC, length=16, width=3)
TINY_PACK = [
    "--config=li_mamba_pack_graphconv",
    "--data.cells=4",
    "--model.spatial.topology=2s2p",
    "--data.temperatures=[25]",
    "--data.train_profiles=[highway,aggressive+urban]",
    "--model.baselines=[coulomb_counting]",
    "--trainer.max_epochs=1",
]


def plugin(kind, name, **options):
    return partial(registry.resolve(kind, name), **options)


def test_the_cell_axis_by_hand():
    assert PACK.columns[:4] == ("v1", "t01", "v2", "t02")
    cells = SPEC.by_cell(torch.arange(10.0)[None, None])
    assert cells[0, 0].tolist() == [[0, 1, 2, 3], [0, 1, 4, 5], [0, 1, 6, 7], [0, 1, 8, 9]]


@pytest.mark.parametrize("name", [own.name for own in registry.plugins("spatial")])
@pytest.mark.parametrize(
    "embedding", [plugin("embeddings", "linear"), plugin("embeddings", "gated", channel="t{:02}")]
)
def test_every_spatial_encoder_sees_each_cell_streams_and_learns(name, embedding):
    slots = plugin("encoders", "gru"), plugin("heads", "mlp"), plugin("spatial", name)
    network = Network(SPEC, embedding, *slots)
    inputs = torch.randn(2, 9, 10, requires_grad=True)
    batch = Batch(inputs=inputs, time_s=torch.zeros(2, 9), context={INITIAL_SOC: torch.zeros(2)})
    whole = network(batch)
    whole[0, 5].backward()
    assert (inputs.grad[0, 5] != 0).all()
    assert not inputs.grad[0, 6:].any()
    assert not inputs.grad[1].any()
    assert all(parameter.grad.any() for parameter in network.parameters())
    first, state = network.advance(replace(batch, inputs=inputs[:, :4]), network.initial_state(2))
    rest, _ = network.advance(replace(batch, inputs=inputs[:, 4:]), state)
    torch.testing.assert_close(torch.cat([first, rest], 1), whole)


def test_cells_share_one_scale():
    network = Network(
        SPEC,
        *(
            plugin(k, n)
            for k, n in (("embeddings", "linear"), ("encoders", "gru"), ("heads", "mlp"))
        ),
    )
    inputs = torch.randn(1, 50, 10) + torch.arange(10.0)
    network.calibrate([Batch(inputs=inputs, time_s=torch.zeros(1, 50), target=torch.rand(1, 50))])
    assert network.input_scaler.mean[2::2].tolist() == pytest.approx(
        [inputs[..., 2::2].mean().item()] * 4
    )


def test_depthwise_against_torchs_convolution():
    spatial, tokens = DepthwiseSpatial(LAYOUT, 3), torch.randn(2, 5, 4, 3)
    rows = F.pad(tokens.flatten(0, 1).mT, (1, 1), "replicate")
    filtered = F.conv1d(rows, spatial.taps.T[:, None], groups=3).mT
    torch.testing.assert_close(
        spatial(tokens).flatten(0, 1), F.silu(spatial.pointwise(filtered)).mean(1)
    )


@pytest.mark.parametrize(
    ("topology", "neighbours"),
    [
        (None, ["01", "012", "123", "23"]),
        ("1S 4P", ["0123"] * 4),
        ([[1, 4], [4, 2]], ["03", "13", "2", "013"]),
    ],
)
@pytest.mark.parametrize("pooling", ["mean", "max"])
def test_graphconv_by_hand(topology, neighbours, pooling):
    spatial, cells = GraphConvSpatial(LAYOUT, topology, pooling), torch.randn(4, 3)
    each = torch.stack(
        [F.silu(spatial.linear(cells[list(map(int, n))].mean(0))) for n in neighbours]
    )
    expected = each.mean(0) if pooling == "mean" else each.amax(0)
    torch.testing.assert_close(spatial(cells[None, None])[0, 0], expected)


def test_parallel_groups_touch_the_next_group_alone():
    six = replace(SPEC, pack=Pack(cells=6, channels=["v{}"]))
    linked = GraphConvSpatial(replace(LAYOUT, data=six), "3s2p").mixing > 0
    assert linked.sum(1).tolist() == [4, 4, 6, 6, 4, 4]


@pytest.mark.parametrize(
    ("name", "options", "reached"),
    [
        ("mean", {}, [0]),
        ("spread", {}, [0, 1, 2, 3]),
        ("depthwise", {}, [0, 1]),
        ("depthwise", {"kernel_size": 1}, [0]),
        ("graphconv", {}, [0, 1]),
        ("graphconv", {"topology": [[1, 4]]}, [0, 3]),
    ],
)
def test_per_cell_keeps_the_cells_and_mixes_only_neighbours(name, options, reached):
    spatial, tokens = plugin("spatial", name, **options)(LAYOUT), torch.randn(2, 5, 4, 3)
    cells = spatial.per_cell(tokens)
    assert cells.shape == tokens.shape
    torch.testing.assert_close(cells.mean(2), spatial(tokens))
    tokens[:, :, 0] += 1
    changed = (spatial.per_cell(tokens) - cells).abs().amax((0, 1, 3)) > 1e-5
    assert changed.nonzero().flatten().tolist() == reached


def test_per_cell_of_an_encoder_that_only_pools():
    class Highest(Spatial):
        def forward(self, tokens):
            return tokens.amax(2)[..., : self.outputs.width]

    spatial = Highest(LAYOUT)
    tokens = torch.tensor([1.0, 2, 3, 6])[:, None].expand(1, 1, 4, 3)
    assert spatial.per_cell(tokens)[0, 0, :, 0].tolist() == [4, 5, 6, 9]
    spatial.outputs = replace(LAYOUT, width=1)
    with pytest.raises(BatlightError, match="Highest changes the width"):
        spatial.per_cell(tokens)


@pytest.fixture
def neighbours(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    return importlib.import_module("pack_neighbours")


def test_only_a_corrector_with_neighbours_learns_an_error_that_they_show(neighbours):
    torch.manual_seed(0)
    features = torch.randn(80, 1, neighbours.CELLS, 3)
    beside = F.pad(features[..., 2:], (0, 0, 1, 1))
    truth = features[..., :2] + beside[:, :, 2:] + beside[:, :, :-2]
    train, val = (neighbours.Packs(features[k], truth[k]) for k in (slice(64), slice(64, None)))
    estimates = {"filter": val.features[..., :2]}
    for name in neighbours.SPATIAL:
        estimates[name] = neighbours.trained(name, train, val, 150, 0)(val.features).detach()
    means = pd.DataFrame(
        {k: neighbours.errors(v, val.truth).mean(0).numpy() for k, v in estimates.items()}
    ).T
    shares = (means / means.loc["filter"]).mean(axis=1)
    assert shares[["depthwise", "graphconv"]].max() < 0.7 < 0.9 < shares["no neighbours"]
    assert neighbours.winners(means) == ["depthwise", "graphconv"]
    means.loc["graphconv", 1] = means.loc["filter", 1]
    assert neighbours.winners(means) == ["depthwise"]


def test_spread_tells_apart_packs_with_one_mean():
    spatial, even = SpreadSpatial(LAYOUT), torch.ones(1, 1, 4, 3, requires_grad=True)
    uneven = even + torch.tensor([-1.0, 1, 0, 0])[:, None]
    assert not torch.allclose(spatial(even), spatial(uneven))
    spatial(even).sum().backward()
    assert even.grad.isfinite().all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            ["--model.spatial.topology=16s1p"],
            "model.spatial: topology 16s1p has 16 cells, and data.pack 4",
        ),
        (["--model.spatial.topology=ring"], "neither like 16s1p nor a list of pairs"),
        (["--model.spatial.topology=[[0,1]]"], r"\[0, 1\] is not a pair of two cells from 1 to 4"),
        (["--model.spatial.topology=[[2,2]]"], "is not a pair"),
        (["--data.cells=1"], "at least two cells"),
        (["--data=simulated_drive"], "model.spatial needs the cells of a pack"),
        (["--config=pack_pylontech", "--data.pack.channels=[volt]"], "'volt' needs one {}"),
        (["--config=pack_pylontech"], "model.baselines: counting charge needs a current with"),
        (
            ["--config=pack_pylontech", "--model.baselines=[]", "--model.head=observer"],
            "has no sign",
        ),
    ],
)
def test_mistakes(flags, message):
    with pytest.raises(BatlightError, match=message):
        experiment_of([*TINY_PACK, *flags])


def test_the_simulated_cells_differ_as_stated():
    rng = np.random.default_rng(0)
    current_a = np.append(np.zeros(50), np.full(5000, -3.0))
    table, soc = SimulatedPack(cells=200).simulate(current_a, 25.0, rng)
    volts = table.filter(regex=r"cell\d+_volt")
    drops = volts[:50].mean() - volts[50:60].mean()
    assert 0.09 < np.ptp(drops) / drops.mean() < 0.13  # ±5 %, and some noise
    assert volts.sum(axis=1).tolist() == pytest.approx(table.voltage_volt.tolist())
    assert soc[1850] == pytest.approx(50, abs=0.2)
    assert 4 < soc[-1] < 6  # the weakest cell has 3 % less, and stops at 2 %


@pytest.mark.slow
def test_a_pack_model_saves_estimates_and_streams(cli):
    assert cli("fit", *TINY_PACK, "--run_dir=run").status == 0
    data = experiment_of(["--config=run/config.yaml"]).datamodule
    recording = next(own for own in data.load_recordings() if own.role == "test")
    tested = pd.read_parquet("run/predictions.parquet").query("cell == @recording.name")
    recording.table.to_csv("pack.csv", index=False)
    assert cli("estimate", "run", "pack.csv", "-o", "out.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").soc_percent, tested.prediction, atol=1e-3)
    stream = batlight.load("run").stream()
    streamed = [stream.step(row) for row in recording.table[:91].to_dict("records")]
    np.testing.assert_allclose(streamed[::30], tested.prediction[:4], atol=1e-3)
    recording.table.drop(columns="cell3_voltage_volt").to_csv("less.csv", index=False)
    assert (
        "one column 'cell3_voltage_volt'" in cli("estimate", "run", "less.csv", "-o", "no.csv").err
    )


def test_a_pylontech_log():
    log = day_log("2021-05-01", [1420, 1430, 1440])
    Path("2021-05-01.csv").write_bytes(log.to_csv(index=False).encode() + b"\0" * 9)
    table = read_file("2021-05-01.csv").table
    assert table.unix_time_second.iloc[-1] == pd.Timestamp("2021-05-02").timestamp()
    assert table.soc_percent[0] == pytest.approx(log.filter(like="SoC").mean(axis=1)[0])
    assert table.current_ampere[1] == pytest.approx(
        log.filter(like="Current").sum(axis=1)[1] / 1000
    )
    assert (table.module6_temperature_celsius[0], "module7_soc_percent" in table) == (26, False)
    with pytest.raises(BatlightError, match="name must hold its date"):
        read_file(Path("2021-05-01.csv").rename("log.csv"))


def days_by_split(*flags):
    data = experiment_of(["--config=pack_pylontech", "--data.root=logs", *flags]).datamodule
    data.setup("fit")
    days = {name: data.rows(name).test_time_second // 86400 for name in ("train", "val", "test")}
    start = pd.Timestamp("2021-03-10")
    return {
        k: sorted({f"{start + pd.Timedelta(days=d):%m-%d}" for d in v}) for k, v in days.items()
    }


@pytest.mark.slow
def test_splits_by_the_calendar():
    write_pylontech(Path("logs"))
    months = days_by_split()
    assert months["val"] == ["03-17", "03-20", "04-17", "04-20"]
    assert months["test"] == ["03-21", "03-25", "04-21", "04-25"]
    quarters = days_by_split("--data.split_by=quarter", "--data.fold=1")
    assert {day[:2] for day in quarters["test"]} == {"03"}
    assert (quarters["val"], len(quarters["train"])) == (["04-25"], 7)


@pytest.mark.slow
def test_all_folds_gives_mean_and_deviation_beside_the_baselines(cli):
    write_pylontech(Path("logs"))
    flags = [
        "--data.root=logs",
        "--data.split_by=quarter",
        "--trainer.max_epochs=1",
        "--run_dir=run",
    ]
    result = cli("fit", "-c", "pack_pylontech", *flags, "--all_folds")
    assert "Mean ± sd over 2 folds" in result.out
    each = [read_json(f"run/fold_{n}/metrics.json")["test"]["mae"] for n in (1, 2)]
    summary = read_json("run/metrics.json")
    assert list(summary["folds"]) == ["2021Q1", "2021Q2"]
    assert summary["over_folds"]["model"]["mae"] == pytest.approx(
        {"mean": np.mean(each), "sd": np.std(each, ddof=1)}
    )
    rows = pd.read_parquet("run/fold_1/predictions.parquet")[:100]
    assert rows.last_reference[1:].tolist() == rows.target[:-1].tolist()
    assert summary["over_folds"]["baseline: ridge"]["mae"]["mean"] < 8
    assert "has no folds" in cli("fit", "-c", "pack_pylontech", "--all_folds").err
    assert "has no folds" in cli("fit", "-c", "demo", "--all_folds").err


@pytest.mark.slow
def test_the_real_pack_gives_five_minute_means(real_data):
    root = real_data / "pylontech"
    flags = [f"--data.root={root}", "--data.files=2021-05-*"]
    data = experiment_of(["--config=pack_avm", *flags]).datamodule
    data.setup("fit")
    inputs, labels = data.steps("test")
    logs = pd.concat(pd.read_csv(path) for path in sorted(root.glob("2021-05-*"))[20:])
    assert len(labels) == pytest.approx(11 * 288, abs=2)
    assert labels.mean() == pytest.approx(logs.filter(like="SoC").mean(axis=1).mean(), abs=0.1)
    assert inputs[:, 0].mean() == pytest.approx(logs.SoC_3.mean(), abs=0.1)


@pytest.mark.slow
def test_the_car_is_tested_after_all_else_and_its_soc_is_no_input(real_data):
    data = experiment_of(["--config=pack_car", f"--data.root={real_data / 'ev_faults'}"]).datamodule
    data.setup("fit")
    train, val, test = (
        np.concatenate([own.time_s for own in data.stretches(k)]) for k in ("train", "val", "test")
    )
    assert max(train.max(), val.max()) < test.min()
    assert not any(
        ((own.time_s[0] <= val) & (val <= own.time_s[-1])).any() for own in data.stretches("train")
    )
    assert len(data.spec.channels) == 3 + 88
    assert not [name for name in data.spec.channels if "soc" in name]
