import shutil
from pathlib import Path

import pandas as pd
import pytest

from batlight.studies import Comparison, compare
from tests.cycler_files import write_cells
from tests.helpers import REPOSITORY, read_json, snapshot

pytestmark = pytest.mark.slow

SHORT = ["--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=1"]
CHANNELS = "--data.channels=[voltage_volt,surface_temperature_celsius]"
FLAGS = [*SHORT, CHANNELS, "--data.rated_capacity_ah=2", "--intervals.refits=0", "--run_dir=study"]


def write_data(celsius):
    """Only the temperature differs, which no fingerprint covers."""
    write_cells(Path("cells"), count=3, cycles=4)
    for number, path in enumerate(sorted(Path("cells").iterdir())):
        table = pd.read_csv(path).assign(surface_temperature_celsius=celsius if number else 25)
        table.to_csv(path, index=False)


def test_a_comparison_runs_anew_on_changed_data_and_keeps_the_old_runs(cli):
    def start():
        result = cli("compare", "--recipes=[my_cells_soh]", "--seeds=[0]", *FLAGS)
        return result, read_json("study/results.json")["runs"][0]

    write_data(20)
    _, first = start()
    kept = snapshot(Path("study", first["folder"]))
    write_data(30)
    result, second = start()
    assert ("data has changed" in result.out, "from before" in result.out) == (True, False)
    assert second["scores"] != first["scores"]
    assert snapshot(Path("study", first["folder"])) == kept
    write_data(20)
    result, third = start()
    assert ("from before" in result.out, third) == (True, first)
    shutil.rmtree("cells")
    result, last = start()
    assert (result.status, "No file matches" in result.err, last) == (2, True, first)


def test_a_search_refuses_changed_data(cli):
    search = ["tune", "--recipe=my_cells_soh", "--space={model.optimizer.lr: [0.01, 0.1]}", *FLAGS]
    write_data(20)
    assert cli(*search, "--trials=1").status == 0
    write_data(30)
    assert "The data has changed" in cli(*search, "--trials=2").err
    assert len(list(Path("study/trials").glob("0*"))) == 1
    write_data(20)
    assert cli(*search, "--trials=2").status == 0


def test_studies_from_before_the_digest_notice_changed_data_too(cli):
    for name in ("run_1", "study_1/search"):
        shutil.copytree(REPOSITORY / "tests/fixtures" / name, Path(name).name)
    shutil.copy("run_1/recipe.yaml", ".")
    write_cells(Path("cells"), count=3, cycles=4)
    result = cli("compare", "-c", "run_1/comparison/study.yaml", "--run_dir=run_1/comparison")
    assert (result.status, "so 2 runs start anew" in result.out) == (0, True)

    shutil.copy(REPOSITORY / "tests/fixtures/study_1/recipe.yaml", ".")
    record = Path("search/trials/0000/provenance.json")
    fingerprint, *_ = read_json(record)["data"]["fingerprints"].values()
    record.write_text(record.read_text().replace(fingerprint, "other data"))
    assert "The data has changed" in cli("tune", "-c", "search/study.yaml", "--run_dir=search").err


def test_variants_with_different_tables_in_memory_do_not_share_a_run():
    variants = {}
    for cycles in (4, 5):
        write_cells(Path("cells"), count=3, cycles=cycles)
        variants[cycles] = {"data.files": {p.stem: pd.read_csv(p) for p in Path("cells").iterdir()}}
    short = {"trainer.max_epochs": 1, "intervals.refits": 0, "data.rated_capacity_ah": 2}
    compare(Comparison(recipes=["my_cells_soh"], overrides=short, variants=variants, seeds=[0]))
    assert sorted(len(pd.read_parquet(p)) for p in Path("runs").rglob("*.parquet")) == [4, 5]
