"""Every export checks itself. Here, each component must pass that, and stricter tools too."""

import subprocess
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest

from batlight.export import export
from tests.export.models import GATED, SANITISED, STRICT, run_on_host, saved, strict_export

pytestmark = pytest.mark.slow

SMALL = {"n_layers": 2, "d_state": 4}
STREAMS = {
    "mamba": {"embedding": GATED, "encoder": ("mamba", SMALL), "head": "physics_residual"},
    "li_mamba": {"kind": "pack", "spatial": "depthwise", "encoder": ("li_mamba", SMALL)},
    "lstm": {
        "kind": "pack",
        "spatial": ("graphconv", {"pooling": "max"}),
        "encoder": "lstm",
        "head": ("observer", {"ocv_curve": True, "anchor_points": 1.5}),
    },
    "gru": {"kind": "pack", "spatial": "spread", "encoder": "gru", "head": "observer"},
    "fused": {
        "kind": "pack",
        "branches": {
            "graph": {"spatial": "graphconv", "head": "kalman"},
            "mean": {"spatial": "mean", "encoder": ("dplr", SMALL)},
            "count": {"embedding": "identity", "head": "coulomb_counting"},
        },
        "fusion": "avm",
    },
}
WINDOW = {"context": 6, "pool": 2}
ONNX_ALONE = {
    "windows": {
        "branches": {k: {"encoder": (k, WINDOW)} for k in ("bigru", "informer")},
        "fusion": "gate",
    },
    "sambamixer": {
        "kind": "soh",
        "embedding": (
            "linear",
            {"d_model": 8, "encode_sample_time": True, "encode_cycle_gap": True},
        ),
        "encoder": ("sambamixer", {"n_layers": 1, "d_state": 4}),
        "head": "gated_charge",
    },
    "fused_curves": {
        "kind": "soh",
        "branches": {
            "ridge": {"embedding": "identity", "head": "local_ridge"},
            "mlp": {"embedding": ("curve", {"slopes": ["voltage_volt"]})},
        },
        "fusion": "fixed",
    },
}


@pytest.mark.parametrize("name", STREAMS)
def test_c_compiles_clean_and_runs_clean(name, tool):
    compiler = tool("cc")
    facts = strict_export(saved(**STREAMS[name]), "out", period_s=10)
    assert facts["check"]["largest_difference"] < 1e-3
    vectors = pd.read_csv("out/test_vectors.csv")
    assert vectors.expected_soc_percent.between(1, 99).mean() > 0.5
    samples = vectors[facts["inputs"]].to_numpy()
    actual = run_on_host(Path("out"), "batlight", samples, SANITISED)
    np.testing.assert_allclose(actual, vectors.expected_soc_percent, atol=1e-3)

    subprocess.run(
        [compiler, "-std=c99", *STRICT, "main.c", "model.c", "-lm"], cwd="out", check=True
    )
    assert subprocess.check_output("out/a.out", text=True).startswith("Passed: 500 samples")


@pytest.mark.parametrize("name", [*STREAMS, *ONNX_ALONE])
def test_onnx_is_standard_and_agrees(name):
    facts = export(saved(**(STREAMS | ONNX_ALONE)[name]), "out", format="onnx")
    assert facts["check"]["largest_difference"] < 1e-3
    assert facts["check"]["data"] == "made up"
    assert np.ptp(np.load("out/test_vectors.npz")["expected"]) > 0.1
    model = onnx.load("out/model.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    assert b".py" not in Path("out/model.onnx").read_bytes()
