import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from batlight.cli.study import read_study
from batlight.runs.recipes import command_of, packaged_studies, read_mapping
from batlight.studies import Comparison, Search, compare, jobs
from batlight.studies.comparison.plan import variants_of
from batlight.studies.search.settings import Space
from tests.cycler_files import write_cells
from tests.helpers import TINY, read_json, snapshot
from tests.processes import NO_KERNELS, Worker

pytestmark = pytest.mark.slow

IDEA = """
from batlight.nn import Encoder

class Idea(Encoder):
    def forward(self, tokens):
        return {}
"""


def write_study(**settings):
    study = {"recipes": ["demo"], "overrides": TINY[1:], "seeds": [0]} | settings
    Path("s.yaml").write_text(yaml.safe_dump(study, sort_keys=False))


def table():
    return pd.read_csv("runs/s/table.csv", index_col="name")


def test_the_table_has_what_plain_fits_give(cli):
    variants = {"base": {}, "gru": {"model.encoder": "gru"}}
    write_study(variants=variants, grid={"data.length": [8, 16]}, seeds=[3, 4])
    assert cli("compare", "-c", "s.yaml").status == 0
    errors = []
    for seed in (3, 4):
        flags = ["--model.encoder=gru", "--data.length=8", f"--seed_everything={seed}"]
        cli("fit", *TINY, *flags, f"--run_dir=r{seed}")
        errors.append(read_json(f"r{seed}/metrics.json")["test"]["mae"])
    names = [f"{variant}, length={length}" for variant in variants for length in (8, 16)]
    assert list(table().index) == [*names, "baseline: coulomb_counting", "baseline: ridge"]
    row = table().loc["gru, length=8"]
    assert (row.mae, row.mae_sd) == pytest.approx((np.mean(errors), np.std(errors, ddof=1)))
    assert row.parameters == read_json("r3/provenance.json")["parameters"]
    assert row.train_s > 0
    ridge = read_json("r3/metrics.json")["baselines"]["ridge"]["mae"]
    assert table().mae["baseline: ridge"] == pytest.approx(ridge)
    for name in ("table.md", "report.html"):
        assert f"{row.mae:.3f} ± {row.mae_sd:.3f}" in Path("runs/s", name).read_text()


def test_folds_are_averaged_within_each_seed():
    write_cells(Path("cells"), count=3, cycles=4)
    settings = {"data.files": "cells", "data.rated_capacity_ah": 2.5, "trainer.max_epochs": 1}
    settings["intervals.level"] = 0
    study = Comparison(recipes=["my_cells_soh"], overrides=settings, folds=[1, 3], seeds=[0, 1])
    row = compare(study, "out").iloc[0]
    runs = read_json("out/results.json")["runs"]
    assert [run["fold"] for run in runs] == ["cell1", "cell3"] * 2
    scores = [read_json(f"out/{run['folder']}/metrics.json") for run in runs]
    assert [list(own["per_cell"]) for own in scores] == [["cell1"], ["cell3"]] * 2
    by_seed = np.reshape([own["test"]["mae"] for own in scores], (2, 2)).mean(1)
    assert (row.mae, row.mae_sd) == pytest.approx((by_seed.mean(), by_seed.std(ddof=1)))


def test_a_killed_comparison_goes_on_to_the_same_table(cli):
    write_study(seeds=[0, 1], overrides=[*TINY[1:], NO_KERNELS, "--trainer.max_epochs=12"])
    worker = Worker("compare", "-c", "s.yaml")
    worker.wait_for(lambda: list(Path("runs").glob("s/runs/*seed-1*/last.ckpt")))
    worker.kill()
    first, second = sorted(Path("runs/s/runs").glob("[!.]*"))
    assert not (second / "metrics.json").exists()
    before = snapshot(first)
    assert cli("compare", "-c", "s.yaml").out.count("from before") == 1
    assert snapshot(first) == before
    cli("compare", "-c", "s.yaml", "--run_dir=unbroken")
    assert table().mae.tolist() == pytest.approx(pd.read_csv("unbroken/table.csv").mae.tolist())


def test_two_workers_share_the_runs():
    write_study(seeds=[0, 1, 2, 3], overrides=[*TINY[1:], NO_KERNELS])
    for worker in [Worker("compare", "-c", "s.yaml") for _ in range(2)]:
        assert "over 4 seeds" in worker.finish()
    assert len(list(Path("runs/s/runs").glob("*/logs/version_*"))) == 4


def test_only_what_has_changed_runs_again(cli, install):
    install("idea", "[batlight.encoders]\nidea = idea:Idea", IDEA.format("tokens"))

    def kept(**variants):
        write_study(variants=variants)
        return cli("compare", "-c", "s.yaml").out.count("from before")

    idea = {"model.encoder": "idea"}
    assert kept(a={}, b=idea) == 0
    assert kept(renamed={}, b=idea, c={"data.length": 8}) == 2
    assert kept(a={"data.length": 9}) == 0
    Path("site/idea.py").write_text(IDEA.format("2 * tokens"))
    assert kept(a={}, b=idea) == 1


def test_a_failed_run_costs_no_other(cli):
    write_study(variants={"wild": {"model.optimizer.lr": 1e30}, "sound": {}})
    status, _, err = cli("compare", "-c", "s.yaml")
    assert (status, "1 of 2 runs failed" in err, "not finite" in err) == (2, True, True)
    assert table().runs["wild"] == "0 of 1"
    assert table().mae.notna().tolist() == [False, True, True, True]


def test_a_variant_starts_from_another_and_val_leaves_the_test_alone(cli):
    frozen = {"init_from": "trained", "model.optimizer.lr": 0}
    write_study(variants={"trained": {}, "frozen": frozen}, split="val")
    assert "Validation errors" in cli("compare", "-c", "s.yaml").out
    assert table().mae["frozen"] == table().mae["trained"]
    assert not any("test" in read_json(path) for path in Path("runs").rglob("metrics.json"))


def test_it_needs_no_file_and_warns_of_other_test_data(cli):
    grid = '--grid={"data.test_cells": [[x], [y]]}'
    result = cli("compare", "--recipes=[demo]", "--seeds=[0]", grid, *TINY[1:])
    assert "Not all rows were scored on the same data" in result.out
    assert result.out.count("baseline: ridge (data of") == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variants": {"a": {}, "b": {"model.encoder": "gur"}}}, "b: No plugin named 'gur'"),
        ({"variants": {"a": "gru"}}, "keys with values"),
        ({"variants": {"a": {"init_from": "b"}, "b": {}}}, "a variant above"),
        ({"grid": {"data.length": 8}}, "needs a list"),
        ({"grid": {"seed_everything": [1, 2]}}, "Use seeds"),
        ({"seeds": [1, 1]}, "none twice"),
        ({"folds": True}, "has no folds"),
        ({"recipes": ["dmeo"]}, "Did you mean 'demo'"),
        ({"space": {}}, "for `batlight tune`"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(cli, settings, message):
    write_study(**settings)
    status, _, err = cli("compare", "-c", "s.yaml")
    assert (status, message in err) == (2, True), err
    assert not Path("runs").exists()


def test_a_folder_of_other_things_is_left_alone(cli):
    write_study()
    assert "not a folder of `batlight compare`" in cli("compare", "-c", "s.yaml", "--run_dir=.").err
    assert os.listdir() == ["s.yaml"]


@pytest.mark.parametrize("name", packaged_studies())
def test_every_variant_of_a_packaged_study_builds(name):
    command, built = command_of(read_mapping(packaged_studies()[name])), []
    if command == "compare":
        study, _ = read_study(Comparison, command, ["-c", name])
        built = [jobs.build(flags, name) for _, flags, _ in variants_of(study)]
    elif command == "tune":
        search, _ = read_study(Search, command, ["-c", name])
        built = [jobs.build(search.settings(probe), name) for probe in Space(search.space).probes()]
    assert built or command == "select-features"
