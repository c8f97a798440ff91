"""A trainer with its data loaded, and the files that it writes once it has started."""

import hashlib
import json
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from importlib import metadata
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer

from batlight.data import Split
from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.metrics import coverage
from batlight.nn import Mamba
from batlight.ops import scan_backend
from batlight.report import write_report
from batlight.report.blocks import score_table
from batlight.report.plots import plot_worst_cells
from batlight.runs.checkpoint import describe
from batlight.runs.folder import RUN_FORMAT_VERSION, RunFolder, write_json, write_yaml
from batlight.runs.scores import describe_intervals
from batlight.training import console, distributed
from batlight.training.callbacks import CollectEstimates
from batlight.training.evaluation import Findings
from batlight.training.experiment import Experiment
from batlight.training.loggers import publish_to_wandb, start_wandb

_LIBRARIES = ("torch", "lightning", "numba", "numpy", "pandas")  # their versions are recorded


class Session:
    def __init__(
        self,
        experiment: Experiment,
        folder: RunFolder,
        stage: str,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        self.experiment, self.folder, self.collected = experiment, folder, CollectEstimates()
        self.task, self.data = experiment.model, experiment.datamodule
        self.trainer = experiment.make_trainer(folder, [self.collected, *callbacks])
        self.wandb: Any = None  # the W&B run, once it is open
        distributed.on_rank_zero(lambda: self._prepare(stage))
        self.data.setup(stage)  # the others find in the cache what rank zero has parsed
        self.data.prepare_data = lambda: None  # type: ignore[method-assign]  # do not repeat it
        self.provenance = _provenance(experiment, self.trainer)
        if len(set(distributed.all_gather(self.provenance["data"]["fingerprint"]))) > 1:
            raise BatlightError("The processes loaded different data. Give all the same files.")

    def _prepare(self, stage: str) -> None:
        self.data.prepare_data()
        self.data.setup(stage)

    def record(self, **facts: Any) -> None:
        self.provenance |= facts
        if distributed.is_rank_zero():
            write_json(self.folder.provenance, self.provenance)

    @contextmanager
    def started(self, **facts: Any) -> Iterator[None]:
        """Record and print the start of the run. Claim the folder first."""
        failed = True
        try:
            if distributed.is_rank_zero():
                write_yaml(self.folder.config, self.experiment.recipe())
                self.wandb = start_wandb(self.trainer)
            if self.wandb:
                self.wandb.config.update(self.experiment.recipe(), allow_val_change=True)
                facts["wandb_id"] = self.wandb.id
            self.record(**facts)
            console.print_field("Run folder", self.folder.path)
            console.print_data(self.data.summary())
            console.print_model(self.task.network, self.provenance)
            yield
            failed = False
        finally:
            if self.wandb:
                self.wandb.finish(exit_code=int(failed))

    def estimated_rows(self, split: Split) -> pd.DataFrame:
        indices, estimates = self.collected.gather()
        if not len(indices):
            raise BatlightError("Nothing was estimated. Raise the trainer's limit on batches.")
        return self.data.rows(split).iloc[indices].assign(prediction=estimates)

    def write_predictions(self, rows: pd.DataFrame) -> None:
        if distributed.is_rank_zero():
            with atomic_write(self.folder.predictions) as file:
                rows.to_parquet(file, index=False)

    def score(self, split: Split, other_scores: dict[str, Any], judge: bool = False) -> None:
        loop = self.trainer.test if split == "test" else self.trainer.validate
        loop(self.task, datamodule=self.data, verbose=False)
        rows = self.estimated_rows(split)
        if not distributed.is_rank_zero():
            return
        result, network = self.task.evaluate(rows, self.data, split), self.task.network
        self.write_predictions(result.rows)
        scores = {**other_scores, split: result.pooled, "per_cell": result.per_cell}
        if result.findings:
            self.conclude_with(result.findings, scores)
            return
        if result.per_group:
            scores["per_group"] = result.per_group
        kind = "Test" if split == "test" else "Validation"
        title = f"{kind} errors on {self.data.summary().description}"
        if network.branches:
            scores["branches"], scores["fusion"] = result.branches, network.mode
            title += f"; {network.mode}"
        console.print_results(title, result)
        if network.intervals and "lower" in result.rows:
            cells = result.rows.groupby("cell", sort=False)
            scores["intervals"] = held = {
                "level": network.intervals.level,
                "basis": network.intervals.basis,
                **coverage(result.rows),
                "per_cell": {name: coverage(rows) for name, rows in cells},
            }
            console.print_field("Intervals", describe_intervals(held))
        if judge and (verdict := self.task.verdict(self.data, result)):
            scores["verdict"] = verdict._asdict()
            console.print_verdict(verdict)
        for sentence in scores.get("advice", ()):
            console.print_field("Advice", sentence)
        target, options = network.spec.target, self.experiment.config["model"].get("init_args", {})
        levels = target.levels(options)
        worst = plot_worst_cells(result.rows, result.baselines, target, levels, title)
        figures = {"estimates": worst} | result.figures | network.cpu().figures(self.data, split)
        for name, figure in figures.items():
            console.print_field("Plot", self.folder.write_plot(name, figure))
        self.conclude(scores | result.details | {"baselines": result.baselines})

    def conclude_with(self, findings: Findings, scores: dict[str, Any]) -> None:
        for title, table in findings.tables.items():
            console.print_table(title, score_table(table))
        for label, sentence in findings.facts.items():
            console.print_field(label, sentence)
        for name, figure in findings.figures.items():
            console.print_field("Plot", self.folder.write_plot(name, figure))
        told = {"summary": findings.summary, "facts": findings.facts, "tables": findings.tables}
        self.conclude(scores | findings.details | {"findings": told})

    def conclude(self, scores: dict[str, Any], remark: str = "") -> None:
        """Write `metrics.json`, which marks the run as finished, and the report."""
        if distributed.is_rank_zero():
            write_json(self.folder.metrics, scores)
            console.print_field("Metrics", f"{self.folder.metrics}{remark}")
            write_report([self.folder.path], self.folder.report)
            console.print_field("Report", self.folder.report)
            if self.wandb:
                publish_to_wandb(self.wandb, self.folder, scores)


def _provenance(experiment: Experiment, trainer: Trainer) -> dict[str, Any]:
    """The record of what produced a run: versions, seed, hardware and data."""
    network, data = experiment.model.network, experiment.datamodule.summary()
    entry = describe(network, type(experiment.model))
    cells = json.dumps(data.fingerprints, sort_keys=True).encode()
    device = trainer.strategy.root_device
    mambas = [module for module in network.modules() if isinstance(module, Mamba)]
    scans = {scan_backend(device, d_state=mamba.d_state) for mamba in mambas}
    return {
        "format_version": RUN_FORMAT_VERSION,
        "versions": {
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in _LIBRARIES},
            **entry["versions"],
        },
        "seed": experiment.seed,
        "device": str(device),
        "processes": trainer.world_size,
        "precision": trainer.precision,
        "threads": torch.get_num_threads(),
        "scan": ", ".join(sorted(scans)) or None,
        "parameters": network.parameter_count,
        **{key: entry[key] for key in ("sampler", "target", "task")},
        "data": {"fingerprint": hashlib.sha256(cells).hexdigest()[:16], **asdict(data)},
    }
