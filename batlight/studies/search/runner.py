"""Work on a search until it has all its trials, alone or beside other workers."""

import itertools
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import optuna
from filelock import Timeout
from lightning.pytorch import Callback, Trainer
from optuna.trial import FrozenTrial, TrialState

from batlight.config.settings import plain
from batlight.errors import BatlightError, describe, suggest
from batlight.runs.folder import RunFolder, StudyFolder
from batlight.runs.scores import MODEL, outcome
from batlight.studies import jobs
from batlight.studies.search import storage
from batlight.studies.search.results import conclude, state_name, summary
from batlight.studies.search.settings import COSTS, SUM, Search, Space
from batlight.training.console import print_field
from batlight.training.isolation import isolated
from batlight.training.task import MONITOR

_MAX_ATTEMPTS = 3  # a trial may itself be what kills its worker
_GRACE = 0.25  # the share of its epochs in which a trial is never pruned
_POLL_S = 1.0  # how often an idle worker looks for a trial


class _NoSuchScore(BatlightError):
    """An objective is misspelt. It stops the search, as every trial would fail."""


@isolated()
def tune(search: Search, run_dir: str | Path | None = None) -> optuna.Study:
    """Run the trials that are left, and write `best.yaml`, the table and the report.

    A trial that fails is noted, and the search goes on. One whose worker was killed is run again.
    """
    folder = StudyFolder(Path(run_dir or Path("runs", search.name)))
    folder.check("tune")
    data = search.check()
    with warnings.catch_warnings(), storage.database_errors(search.storage), ExitStack() as stack:
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        stack.callback(optuna.logging.set_verbosity, optuna.logging.get_verbosity())
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = _open(search, folder, data)
        print_field("Study", f"{folder.path}, {_ended(study)} of {search.trials} trials done")
        worker = _Worker(search, study, folder)
        while _ended(study) < search.trials:
            if not worker.take_a_trial():
                time.sleep(_POLL_S)  # until the others have finished theirs, or have died
        conclude(search, study, folder)
    return study


def _open(search: Search, folder: StudyFolder, data: list[jobs.DataVersion]) -> optuna.Study:
    url = search.storage and storage.without_password(search.storage)
    settings, journal = plain(search) | {"storage": url}, folder.path / "journal.log"
    if folder.path.joinpath("trials").is_dir() and journal.is_file() == bool(url):
        raise BatlightError(
            f"{folder.path} holds a search with other storage. Choose another --run_dir."
        )
    if search.storage:
        backend, name = storage.database(search.storage, search.heartbeat_s, _retry), search.name
    else:
        if not journal.is_file():
            folder.claim("tune", settings)
        backend = storage.journal(journal)
        name = next(iter(optuna.get_all_study_names(backend)), search.name)
    study = optuna.create_study(
        storage=backend, study_name=name, directions=search.directions, load_if_exists=True
    )
    definition = search.definition()
    if study.user_attrs.get("definition", definition) != definition:
        raise BatlightError(
            f"The study {name!r} was begun with another recipe, space or objectives, so its trials "
            f"would not compare. Choose another {'--name' if url else '--run_dir'}."
        )
    digest = jobs.digest([], sorted({version.digest for version in data}))
    if "data" in study.user_attrs:
        same_data = study.user_attrs["data"] == digest
    else:  # a new search, or one from before the digest was stored
        runs = [RunFolder(path.parent) for path in folder.path.glob("trials/**/provenance.json")]
        same_data = not runs or any(version.was_used_by(run) for version in data for run in runs)
    if not same_data:
        raise BatlightError(
            f"The data has changed since the study {name!r} was begun, so its trials would not "
            f"compare. Restore the data, or choose another {'--name' if url else '--run_dir'}."
        )
    study.set_user_attr("definition", definition)
    study.set_user_attr("data", digest)
    folder.claim("tune", settings)
    return study


def _ended(study: optuna.Study) -> int:
    return sum(state_name(t) in ("complete", "pruned", "failed") for t in study.get_trials(False))


def _retry(study: optuna.Study, trial: FrozenTrial) -> None:
    attempt = trial.user_attrs.get("attempt", 1)
    if attempt < _MAX_ATTEMPTS and "error" not in trial.user_attrs:
        study.enqueue_trial(trial.params, user_attrs={"attempt": attempt + 1})


class _Worker:
    def __init__(self, search: Search, study: optuna.Study, folder: StudyFolder) -> None:
        self.search, self.study, self.folder = search, study, folder
        self.space = Space(search.space)

    def take_a_trial(self) -> bool:
        """Run one trial. Returns False if the finished and the running trials are enough."""
        with ExitStack() as during_trial, ExitStack() as while_asking:
            # Or another worker might find the new trial before it is locked, and think it dead.
            while_asking.enter_context(jobs.lock(self.folder.path / "asking"))
            if self._count_running() + _ended(self.study) >= self.search.trials:
                return False
            numbers = []

            def objective(trial: optuna.Trial) -> list[float]:
                path = _trial_folder(self.folder.path, trial.number)
                during_trial.enter_context(jobs.lock(path))
                trial.set_user_attr("begun", True)
                numbers.append(trial.number)
                while_asking.close()
                return self._objective(trial, path)

            with suppress(optuna.exceptions.UpdateFinishedTrialError):
                self.study.optimize(objective, n_trials=1)
        for trial in (self.study.get_trials(False)[number] for number in numbers):
            print_field(f"Trial {trial.number}", summary(self.search, trial))
        return True

    def _count_running(self) -> int:
        """Queue the trials of dead workers again, and count the trials that are still running."""
        optuna.storages.fail_stale_trials(self.study)
        alive = 0
        for trial in self.study.get_trials(False, [TrialState.RUNNING]):
            if self.search.storage or not self._is_abandoned(trial):
                alive += "begun" in trial.user_attrs  # before that it has no heartbeat to miss
            elif self.study.get_trials(False)[trial.number].state == TrialState.RUNNING:
                self.study.tell(trial.number, state=TrialState.FAIL)
                _retry(self.study, trial)
        return alive

    def _is_abandoned(self, trial: FrozenTrial) -> bool:
        try:
            with jobs.lock(_trial_folder(self.folder.path, trial.number)).acquire(blocking=False):
                return True
        except Timeout:
            return False

    def _objective(self, trial: optuna.Trial, path: Path) -> list[float]:
        # One seed for all trials would repeat its draws in each worker, and after each resume.
        seed = int(np.random.SeedSequence([self.search.seed, trial.number]).generate_state(1)[0])
        self.study.sampler = optuna.samplers.TPESampler(seed=seed)
        trial.set_user_attr("overrides", list((drawn := self.space.draw(trial)).items()))
        repeats, results = self.search.repeats or [{}], []
        try:
            for number, repeat in enumerate(repeats, 1):
                changes = jobs.settings_of(self.search.overrides, drawn, repeat)
                folder = path / f"{path.name}-{number}" if len(repeats) > 1 else path
                prune = self.search.prune and number == 1
                results.append(run_trial(trial, self.search.recipe, changes, folder, prune))
            shared = [key for key in results[0] if all(key in result for result in results)]
            means = {key: fmean(result[key] for result in results) for key in shared}
            values = self._values(means)
        except (optuna.TrialPruned, _NoSuchScore):
            raise
        except Exception as error:  # a plugin's fault must not cost the other trials
            trial.set_user_attr("error", describe(error))
            return [np.nan] * len(self.search.objectives)  # Optuna marks the trial as failed
        shown = (k for k in means if k.startswith("baseline: ") and k.count(".") == 1)
        trial.set_user_attr("baselines", {k[:-4]: means[k] for k in shown if k.endswith(".mae")})
        return values

    def _values(self, scores: dict[str, float]) -> list[float]:
        sums = [objective.split(SUM) for objective in self.search.objectives]
        for term in set(itertools.chain(*sums)) - scores.keys():
            seen = self.study.get_trials(False, [TrialState.COMPLETE])
            advice = suggest(term, (name for name in scores if not name.startswith("b")))
            raise (BatlightError if seen else _NoSuchScore)(
                f"objectives: {term} has no value. {advice}"
            )
        return [sum(scores[term] for term in terms) for terms in sums]


class _Prune(Callback):
    def __init__(self, trial: optuna.Trial) -> None:
        self.trial = trial

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        epochs, planned = trainer.current_epoch + 1, trainer.max_epochs or 0
        self.trial.report(trainer.callback_metrics[MONITOR].item(), epochs)
        if _GRACE * planned <= epochs != planned and self.trial.should_prune():
            raise optuna.TrialPruned(f"after {epochs} epochs")


@isolated()
def run_trial(
    trial: optuna.Trial,
    recipe: str,
    overrides: Mapping[str, Any] | Sequence[Any] = (),
    run_dir: str | Path | None = None,
    prune: bool = True,
) -> dict[str, float]:
    """Fit `recipe`, in an objective function of your own. The test data is never scored.

    Args:
        trial: With one objective, its pruner sees `val_mae` after each validation.
        recipe: A file or a packaged recipe.
        overrides: Values by recipe key.
        run_dir: A new folder. By default `runs/STUDY/trials/NUMBER`.
        prune: False to let it finish in any case.

    Returns:
        `parameters`, `step_s`, `train_s`, and each validation score: `val_mae`, `val_rmse`,
        `val_stress.cold_start.mae` and so on. The baselines' are under their names, such as
        `baseline: ridge.mae`.
    """
    name = trial.study.study_name
    path = Path(run_dir or _trial_folder(Path("runs", name), trial.number))
    folder = RunFolder.unused(path, name)
    callbacks = [_Prune(trial)] if prune and len(trial.study.directions) == 1 else []
    jobs.finish(jobs.settings_of(overrides, recipe=recipe), folder, name, "val", callbacks)
    result = outcome(folder)
    return {key: result[key] for key in COSTS} | {
        f"{'val_' if method == MODEL else method + '.'}{metric}": value
        for method, scores in result["scores"].items()
        for metric, value in scores.items()
    }


def _trial_folder(study: Path, number: int) -> Path:
    return study / "trials" / f"{number:04d}"
