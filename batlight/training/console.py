"""What a run prints: the data and the model before it, a results table after it."""

from collections import Counter
from textwrap import fill
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from batlight.data.datamodule import DataSummary
from batlight.errors import number_of, shortlist
from batlight.nn import Model
from batlight.notes import merged_notes
from batlight.ops.dispatch import Backend
from batlight.report.blocks import Table, score_table
from batlight.runs.scores import suite_rows
from batlight.training import distributed
from batlight.training.evaluation import Evaluation
from batlight.training.verdict import Verdict

_MAX_NAMES = 6  # that fit in one line
_SCORE_WIDTH = 8  # of a heading over a column of scores
_MAX_WIDTH = 240  # in a file, where nothing need be wrapped


def in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def _time_left(trainer: Any) -> dict[str, str]:
    found = (getattr(callback, "seconds_left", None) for callback in trainer.callbacks)
    return next(({"left": in_words(seconds)} for seconds in found if seconds), {})


class ProgressBars(RichProgressBar):
    def get_metrics(self, trainer: Trainer, task: LightningModule) -> dict[str, Any]:
        metrics = {k: v for k, v in super().get_metrics(trainer, task).items() if k != "v_num"}
        return metrics | _time_left(trainer)

    def _get_train_description(self, current_epoch: int) -> str:
        return f"Epoch {current_epoch + 1}/{self.trainer.max_epochs}"  # from 1, as all messages


class EpochLines(Callback):
    """A line for each epoch. In a file or a pipe, bars would show nothing until the end."""

    _validated = False

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        metrics = trainer.progress_bar_metrics.items()  # it keeps the last validation's
        fields = {k: f"{v:.4g}" for k, v in metrics if self._validated or not k.startswith("val")}
        self._validated = False
        if trainer.is_global_zero:
            text = "".join(f"  {k} {v}" for k, v in (fields | _time_left(trainer)).items())
            print(f"epoch {trainer.current_epoch + 1}/{trainer.max_epochs}{text}", flush=True)


def print_field(name: str, value: object) -> None:
    if distributed.is_rank_zero():
        print(f"{name:<12}{value}", flush=True)


def print_data(data: DataSummary) -> None:
    print_field("Data", data.description)
    sizes = (
        f"{split} {sum(cells.values()):,} from {number_of(len(cells), data.unit)}"
        for split, cells in data.samples.items()
    )
    print_field("Samples", ", ".join(sizes))
    for split, cells in data.found_cells.items():
        label = split.title() if len(data.found_cells) > 1 else "Cells"
        print_field(label, shortlist(cells, _MAX_NAMES))
    notes = merged_notes((name, text) for name, texts in data.notes.items() for text in texts)
    for names, text in notes[:_MAX_NAMES]:
        print_field("Note", f"{shortlist(names, 5)}: {text}")
    if len(notes) > _MAX_NAMES:
        print_field("Note", f"provenance.json has {len(notes) - _MAX_NAMES} more.")
    dropped = sum(map(Counter, data.dropped.values()), Counter[str]())
    if dropped:
        print_field("Dropped", ", ".join(f"{count} ({why})" for why, count in dropped.items()))


def print_model(network: Model, provenance: dict[str, Any]) -> None:
    print_field("Model", f"{network.outline}, {network.parameter_count:,} parameters")
    scan = f"; selective scan: {provenance['scan']}" if provenance["scan"] else ""
    processes = f" in {provenance['processes']} processes" if provenance["processes"] > 1 else ""
    device, precision = provenance["device"] + processes, provenance["precision"]
    named = "float32" if precision == "32-true" else precision
    print_field("Device", f"{device}, {named}, threads: {provenance['threads']}{scan}")
    if precision != "32-true":
        print_field("Precision", f"{precision}. For float32, add --trainer.precision 32-true")
    if provenance["scan"] == Backend.FUSED_CPU:
        print_field("Kernels", "are compiled for this processor now, which takes a few seconds")


def print_results(title: str, evaluation: Evaluation) -> None:
    parts = evaluation.per_group or evaluation.per_cell
    rows = {
        "model": evaluation.pooled,
        **{f"  {name}": scores for name, scores in parts.items()},
        **{f"branch: {name}": scores for name, scores in evaluation.branches.items()},
        **{f"baseline: {name}": scores for name, scores in evaluation.baselines.items()},
    }
    print_table(title, score_table(rows, {metric: metric.upper() for metric in evaluation.pooled}))
    for key, how in {"service": "in service", "stress": "under stress", "cases": "by case"}.items():
        if suite := suite_rows(evaluation.details.get(key, {})):
            _print_suite(f"MAE {how}", suite)
    for name, scores in evaluation.tables.items():
        print_table(name, score_table(scores))


def print_verdict(verdict: Verdict) -> None:
    _print_suite("MAE by case, on the validation data", suite_rows(verdict.cases))
    print_field("Verdict", verdict.text)


def _print_suite(title: str, rows: dict[str, dict[str, Any]]) -> None:
    """The headings are far longer than the scores, so they are wrapped."""
    table = score_table(rows)
    table.headings = [fill(text, _SCORE_WIDTH, break_long_words=False) for text in table.headings]
    print_table(title, table)


def print_table(title: str, table: Table) -> None:
    shown = RichTable(box=box.SIMPLE_HEAD, collapse_padding=True)
    for number, heading in enumerate(table.headings):
        shown.add_column(heading, justify="right" if number else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*row, style="bold" if row[0] == "model" else None)
    print(f"\n{title}")
    width = None if Console().is_terminal else _MAX_WIDTH
    console = Console(markup=False, emoji=False, highlight=False, width=width, force_jupyter=False)
    console.print(shown)
