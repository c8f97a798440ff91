"""What `make gpu-check` can show without a GPU."""

import importlib
from pathlib import Path

import pytest
import torch

from batlight import registry
from batlight.ops import parallel
from batlight.training import DirectTask


@pytest.fixture
def gpu_check(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("gpu_check")


def test_it_fails_without_a_gpu(gpu_check, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr("sys.argv", ["gpu_check.py"])
    with pytest.raises(SystemExit, match="no GPU"):
        gpu_check.main()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_passes_the_scan_for_gpus_and_finds_a_lost_state(gpu_check, monkeypatch, dtype):
    gpu_check.check_scan("batlight", dtype, "cpu")
    scan = parallel.scan
    monkeypatch.setattr(parallel, "scan", lambda inputs, state: scan(inputs, None))
    with pytest.raises(AssertionError, match="not close"):
        gpu_check.check_scan("batlight", dtype, "cpu")


def test_it_times_each_method(gpu_check, capsys):
    gpu_check.check_speed(["loop", "mambapy", "batlight"], "cpu", small=True)
    assert "| SambaMixer-L, bf16 | " in capsys.readouterr().out


def test_it_fits_every_task(gpu_check):
    trained = (p for p in registry.plugins("tasks") if not issubclass(p.load(), DirectTask))
    assert {plugin.name for plugin in trained} <= set(gpu_check.FITS)
