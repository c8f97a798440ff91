import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight.io import ArrayStore, CachedReader, ReadOptions, cached_reading, read_file
from tests.cycler_files import write_cells
from tests.helpers import read_json


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("BATLIGHT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_what_is_over_the_budget_is_mapped_and_holds_no_file_open(cache, monkeypatch):
    monkeypatch.setenv("BATLIGHT_MEMORY_MB", "1")
    store, rng, files_open = (
        ArrayStore(),
        np.random.default_rng(0),
        len(os.listdir("/proc/self/fd")),
    )
    given = [[rng.random((300, 250)).T, np.arange(n, dtype="i2"), np.empty(0)] for n in range(9)]
    kept = list(map(store.keep, given))
    assert kept[0][0] is given[0][0]
    for before, after in zip(given, kept, strict=True):
        for pair in zip(before, after, strict=True):
            np.testing.assert_array_equal(*pair, strict=True)
    assert Path("/proc/self/maps").read_text().count(str(cache)) == 8
    assert len(os.listdir("/proc/self/fd")) <= files_open
    assert not os.listdir(cache / "arrays")

    table = pd.DataFrame(
        {"a": rng.random(10**5), "b": "text", "c": 3}, index=np.arange(10**5)[::-1]
    )
    pd.testing.assert_frame_equal(mapped := store.keep_table(table), table)
    del kept, after, pair
    gc.collect()
    assert Path("/proc/self/maps").read_text().count(str(cache)) == 1, mapped


def test_a_damaged_file_in_the_cache_is_written_anew(cache, monkeypatch):
    monkeypatch.setenv("BATLIGHT_MEMORY_MB", "0")
    ArrayStore(lasting=True).keep([np.arange(8.0)])
    (path,) = cache.glob("arrays/*")
    path.write_bytes(bytes(64))
    assert ArrayStore(lasting=True).keep([np.arange(8.0)])[0].tolist() == list(range(8))


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["my_cells_soh", "my_cells_soc"])
def test_mapped_data_gives_the_same_fit(cli, cache, monkeypatch, recipe):
    write_cells(Path("cells"), count=3, cycles=2, period_s=120)
    flags = ["-c", recipe, "--data.files=cells", "--data.rated_capacity_ah=2.5"]
    flags += ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2"]
    flags += ["--model.service_suite=false"] * (recipe == "my_cells_soc")
    assert cli("fit", *flags, "--run_dir=held").status == 0
    assert not (cache / "arrays").exists()
    monkeypatch.setenv("BATLIGHT_MEMORY_MB", "0")
    assert cli("fit", *flags, "--run_dir=mapped").status == 0
    assert list(cache.glob("arrays/*.bin"))
    assert read_json("mapped/metrics.json") == read_json("held/metrics.json")


def test_a_file_is_parsed_once_until_it_changes(cache, monkeypatch):
    write_cells(Path("cells"), count=1, cycles=2)
    (path,) = Path("cells").iterdir()
    parsed = []
    monkeypatch.setattr(cached_reading, "read_file", lambda *a: parsed.append(1) or read_file(*a))
    for _ in range(2):
        reading, plain = CachedReader(ReadOptions())(path), read_file(path)
        pd.testing.assert_frame_equal(reading.table, plain.table)
        assert vars(reading) | {"table": None} == vars(plain) | {"table": None}
    assert len(parsed) == 1
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    assert len(CachedReader(ReadOptions())(path).table) == len(plain.table) - 1
    assert len(list(cache.glob("tables/*"))) == 1
