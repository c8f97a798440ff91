"""Run a comparison, or what is left of it, and write its table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import pandas as pd
from filelock import Timeout

from batlight.config.settings import RECIPE, Setting, plain
from batlight.errors import BatlightError, describe, suggest
from batlight.io.writing import write_table
from batlight.report import write_report
from batlight.report.comparison_table import ComparisonTable, Spread
from batlight.runs.folder import RunFolder, StudyFolder, read_json, write_json, write_text
from batlight.runs.scores import MODEL, by_method, outcome, scored_split
from batlight.studies import jobs
from batlight.studies.comparison.plan import Comparison, Job, plan
from batlight.training.console import print_field, print_table
from batlight.training.experiment import Experiment
from batlight.training.isolation import isolated

_SET_FOR_EACH_FOLD = ("all_folds", "run_dir", "ckpt_path", "seed_everything")


@isolated()
def compare(study: Comparison, run_dir: str | Path | None = None) -> pd.DataFrame:
    """The table, with a row for each variant, branch and baseline.

    Finished runs in `run_dir` are reused if their data is the same, and one that was cut short goes
    on. Several processes may work on one folder. If a run fails, the others finish first.
    """
    folder = StudyFolder(Path(run_dir or Path("runs", study.name)))
    folder.check("compare")
    planned = plan(study)
    _choose_folders(folder, planned)
    folder.claim("compare", plain(study))
    print_field("Study", f"{folder.path}, {len(planned)} runs")
    return _conclude(study, folder, _run_all(study, planned))


def fit_folds(experiment: Experiment) -> RunFolder:
    """`fit --all_folds`: a comparison of one recipe with one seed, over all folds of its data.

    Each fold gets a run folder `fold_N`, and `metrics.json` beside them has the mean and the sd.
    """
    if experiment.config["ckpt_path"]:
        raise BatlightError("--all_folds starts new fits. Resume one fold from its own folder.")
    whole = RunFolder.unused(experiment.config["run_dir"], experiment.label)
    settings = [setting for setting in experiment.settings if setting.key not in _SET_FOR_EACH_FOLD]
    recipe = next((setting for setting in settings if setting.key == RECIPE), None)
    if not recipe:
        raise BatlightError("--all_folds needs a recipe. Name it with --config.")
    study = Comparison(
        recipes=[str(recipe.value)],
        overrides=cast(Any, [setting for setting in settings if setting is not recipe]),
        folds=True,
        seeds=[experiment.seed],
        split="val" if experiment.config["trainer.limit_test_batches"] == 0 else "test",
        name=experiment.label,
    )
    planned, folder = plan(study), StudyFolder(whole.path)
    for number, job in enumerate(planned, 1):
        job.variant, job.folder = MODEL, whole.fold(number)
    folder.claim("fit", plain(study))
    _conclude(study, folder, _run_all(study, planned))
    folds = {job.fold: _main_scores(read_json(job.folder.metrics)) for job in planned}
    over_folds = {
        method: {key: _spread([fold[method][key] for fold in folds.values()]) for key in scores}
        for method, scores in folds[planned[0].fold].items()
    }
    write_json(whole.metrics, {"folds": folds, "over_folds": over_folds})
    return whole


def _main_scores(metrics: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's values of the metrics that the model has for the whole split."""
    keys = metrics[scored_split(metrics)]
    return {name: {k: scores.get(k) for k in keys} for name, scores in by_method(metrics).items()}


def _spread(values: list[Any]) -> dict[str, float] | None:
    return None if None in values else Spread.from_values(values)._asdict()


def _choose_folders(folder: StudyFolder, planned: Sequence[Job]) -> None:
    """The name of a job's folder ends in the digests of its settings and of its data."""
    known_data: dict[str, jobs.DataVersion] = {}
    chosen: dict[str, RunFolder] = {}
    tags: dict[str, str] = {}
    outdated = 0
    for job in planned:
        # A variant that was renamed keeps its runs.
        earlier = list(map(RunFolder, sorted(folder.path.glob(f"runs/[!.]*-{job.digest}*"))))
        try:
            data = jobs.data_version(job.settings, known_data)
        except Exception:
            if earlier:  # without the data, nothing shows whether those runs are still valid
                raise
            data = jobs.DataVersion("", {})  # the run will fail and say why, and the others go on
        tag = jobs.digest([], data.digest, job.origin and tags[job.origin.digest])
        same = [run for run in earlier if run.path.name.endswith(tag)]
        same += [r for r in earlier if r.path.name.endswith(job.digest) and data.was_used_by(r)]
        slug = re.sub(r"[\W_]+", "-", job.label, flags=re.ASCII).strip("-").lower()[-80:]
        new = RunFolder(folder.path / "runs" / f"{slug}-{job.digest}-{tag}")
        outdated += bool(earlier and not same and job.digest not in chosen)
        job.folder = chosen.setdefault(job.digest, same[0] if same else new)
        tags[job.digest] = tag
    if outdated:
        print_field("Note", f"The data has changed, so {outdated} runs start anew in new folders.")


def _run_all(study: Comparison, planned: Sequence[Job]) -> list[dict[str, Any]]:
    """A record for each job. A second pass waits for the jobs that another worker holds."""
    records: dict[str, dict[str, Any]] = {}
    for blocking in (False, True):
        for job in planned:
            needs_origin = job.origin and not job.origin.folder.metrics.is_file()
            if job.label in records or (needs_origin and not blocking):
                continue
            with suppress(Timeout), jobs.lock(job.folder.path).acquire(blocking=blocking):
                records[job.label], text = _run(study, job)
                print_field(f"{len(records)}/{len(planned)}", f"{job.label}: {text}")
    return [records[job.label] for job in planned]


def _run(study: Comparison, job: Job) -> tuple[dict[str, Any], str]:
    """The job's record, and a few words on it for the console."""
    record = {"variant": job.variant, "fold": job.fold, "seed": job.seed, "folder": job.folder.path}
    reused = job.folder.metrics.is_file()
    start = [Setting("init_from", job.origin.folder.path)] if job.origin else []
    try:
        jobs.finish([*job.settings, *start], job.folder, study.name, study.split)
        result = outcome(job.folder)
    except Exception as error:  # a plugin's fault must not cost the other runs
        return record | {"error": describe(error)}, f"failed: {describe(error)}"
    metric, scores = study.metrics[0], result["scores"][MODEL]
    score = f"{metric} {scores[metric]:.3f}" if metric in scores else f"no {metric}"
    return record | result, score + (", from before" if reused else f", {result['train_s']:.0f} s")


def _conclude(study: Comparison, folder: StudyFolder, runs: list[dict[str, Any]]) -> pd.DataFrame:
    known = {metric for run in runs for metric in run.get("scores", {}).get(MODEL, {})}
    for run in runs:  # store only the study's metrics, and no absolute path
        run["folder"] = run["folder"].relative_to(folder.path).as_posix()
        for method, scores in run.get("scores", {}).items():
            run["scores"][method] = {key: scores[key] for key in study.metrics if key in scores}
    table = ComparisonTable(runs, study.metrics)
    folder.write_results(kind="compare", name=study.name, metrics=study.metrics, runs=runs)
    write_table(table.frame(), folder.path / "table.csv")
    write_text(folder.path / "table.md", table.markdown())
    write_report([folder.path], folder.report)
    print_table(" ".join(table.notes), table.as_text())
    for metric in study.metrics:
        if known and metric not in known:
            print_field("Note", f"No run has a value for {metric}. {suggest(metric, known)}")
    print_field("Table", f"{folder.path / 'table.csv'} and .md")
    print_field("Report", folder.report)
    if failed := [run for run in runs if "error" in run]:
        raise BatlightError(
            f"{len(failed)} of {len(runs)} runs failed; the same command tries them again. The "
            f"first, of {failed[0]['variant']}: {failed[0]['error']}"
        )
    return table.frame()
