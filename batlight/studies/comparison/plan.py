"""What a comparison is made of: recipes × overrides × folds × seeds."""

import hashlib
import inspect
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, Literal

from batlight.config.settings import Overrides, Setting, as_text
from batlight.errors import BatlightError, errors_about
from batlight.runs.folder import RunFolder
from batlight.studies import jobs
from batlight.training.experiment import Experiment

_BUILT_IN = ("batlight", "batlight_plugins")


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Every recipe, with every variant, at every point of the grid, on each fold and seed.

    Args:
        recipes: Files or packaged recipes.
        overrides: For all runs: values by key, such as `trainer.max_epochs: 20`.
        variants: Named sets of further overrides. The others are compared with the first.
            `init_from` may name an earlier variant, and then starts from that one's run.
        grid: A list of values for each key. All combinations are tried.
        folds: `true` for every fold of the data, or their numbers from 1.
        seeds: Each run is repeated with each of these seeds.
        split: What is scored. While you choose among ideas, use `val`.
        metrics: The table's columns: paths into `metrics.json`, such as `all_rows.rmse` or
            `stress.cold_start.mae`. The difference between rows is given for the first.
        name: It names the study's folder and its group in W&B. By default, the file's name.
    """

    recipes: list[str]
    overrides: Overrides = field(default_factory=dict)
    variants: dict = field(default_factory=dict)
    grid: dict = field(default_factory=dict)
    folds: bool | list[int] = False
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2])
    split: Literal["test", "val"] = "test"
    metrics: list[str] = field(default_factory=lambda: ["mae", "rmse"])
    name: str = "comparison"

    def __post_init__(self) -> None:
        lists: dict[str, Any] = {key: vars(self)[key] for key in ("recipes", "seeds", "metrics")}
        lists |= {} if isinstance(self.folds, bool) else {"folds": self.folds}
        lists |= {f"grid: {key}": values for key, values in self.grid.items()}
        for key, values in lists.items():
            distinct = set(map(as_text, values)) if isinstance(values, list) else set()
            if not distinct or len(distinct) < len(values):
                raise BatlightError(f"{key} needs a list of one or more values, and none twice.")


@dataclass(kw_only=True)
class Job:
    variant: str
    fold: str | None  # what it tests on
    seed: int
    settings: list[Setting]
    digest: str  # of all that decides its result; the folder's name ends in it
    origin: "Job | None" = None  # the run whose weights it starts from
    folder: RunFolder = field(init=False)  # the runner chooses it

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.variant, self.fold, f"seed {self.seed}"]))


def plan(study: Comparison) -> list[Job]:
    """Check every variant, and order the jobs by seed, so that each row gets a result early."""
    planned: dict[tuple[str, int | None, int], Job] = {}
    for name, settings, origin in variants_of(study):
        with errors_about(name):
            experiment = jobs.build(settings, study.name)
            if study.split == "test" and experiment.config["trainer.limit_test_batches"] == 0:
                raise BatlightError("trainer.limit_test_batches is 0. Use the study's split: val.")
            folds = _folds(study, experiment)
        code = _plugin_code(experiment)
        for (number, fold), seed in product(folds.items(), study.seeds):
            position = {"seed_everything": seed} | ({"data.fold": number} if number else {})
            exact = jobs.settings_of(settings, position)
            source = planned.get((origin, number, seed)) if origin else None
            if origin and not source:
                raise BatlightError(f"{name}: init_from must name a variant above, with its folds.")
            key = jobs.digest(exact, study.split, code, source and source.digest)
            planned[name, number, seed] = Job(
                variant=name, fold=fold, seed=seed, settings=exact, digest=key, origin=source
            )
    return sorted(planned.values(), key=lambda job: study.seeds.index(job.seed))


def variants_of(study: Comparison) -> Iterator[tuple[str, list[Setting], str | None]]:
    """Each variant's name, its settings, and the name of the variant that it starts from."""
    stems = Counter(Path(recipe).stem for recipe in study.recipes)
    variants = {str(k): jobs.settings_of(v) for k, v in study.variants.items()} or {"": []}
    if "seed_everything" in dict(jobs.settings_of(study.overrides, study.grid, *variants.values())):
        raise BatlightError("seed_everything cannot be set in a comparison. Use seeds.")
    points = [dict(zip(study.grid, p, strict=True)) for p in product(*study.grid.values())]
    for recipe, variant, point in product(study.recipes, variants, points):
        stem = Path(recipe).stem if stems[Path(recipe).stem] == 1 else str(recipe)
        first = stem if len(study.recipes) > 1 or not (variant or point) else ""
        last = [f"{key.rpartition('.')[2]}={as_text(value)}" for key, value in point.items()]
        own = variants[variant]
        starts = [s for s in own if s.key == "init_from" and as_text(s.value) in variants]
        origin = as_text(starts[0].value) if starts else None
        changes = [setting for setting in own if setting not in starts]
        name, source = (", ".join(filter(None, [first, v, *last])) for v in (variant, origin))
        settings = jobs.settings_of(study.overrides, changes, point, recipe=recipe)
        yield name, settings, origin and source


def _folds(study: Comparison, experiment: Experiment) -> dict[int | None, str | None]:
    if study.folds is False:
        return {None: None}
    experiment.datamodule.prepare_data()
    names = dict(enumerate(experiment.datamodule.folds(), 1))
    chosen = list(names) if study.folds is True else study.folds
    for number in set(chosen) - set(names):
        raise BatlightError(f"folds must be from 1 to {len(names)}, not {number}.")
    return {number: names[number] for number in chosen}


def _plugin_code(experiment: Experiment) -> list[str]:
    """A digest of each source file that is not batlight's, so that an edited idea runs anew."""
    task = experiment.model
    parts = [experiment.datamodule, task, task.loss, *task.network.slots.values()]
    with suppress(BatlightError):  # a datamodule may train without a sampler
        parts += [task.network.spec.target, task.network.spec.sampler]
    classes = (type(p) for p in parts if type(p).__module__.partition(".")[0] not in _BUILT_IN)
    files = filter(None, map(inspect.getsourcefile, classes))
    return sorted({hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files})
