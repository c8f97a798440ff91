"""What a run prints: the data and the model before it, a results table after it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, RichProgressBar
from rich import box
from rich.console import Console
from rich.table import Table

from batlight.data.datamodule import DataSummary
from batlight.errors import number_of, shortlist
from batlight.nn import Model
from batlight.ops.dispatch import Backend
from batlight.runs.scores import as_text
from batlight.training import distributed
from batlight.training.evaluation import Evaluation

_MAX_NAMES = 6
_MAX_WIDTH = 240  # in a file, where nothing need be wrapped


def in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def _time_left(trainer: Any) -> dict[str, str]:
    found = (getattr(callback, "seconds_left", None) for callback in trainer.callbacks)
    return next(({"left": in_words(seconds)} for seconds in found if seconds), {})


class _Bars(RichProgressBar):
    def get_metrics(self, trainer: Trainer, task: LightningModule) -> dict[str, Any]:
        metrics = {k: v for k, v in super().get_metrics(trainer, task).items() if k != "v_num"}
        return metrics | _time_left(trainer)

    def _get_train_description(self, current_epoch: int) -> str:
        return f"Epoch {current_epoch + 1}/{self.trainer.max_epochs}"  # from 1, as all messages


class _EpochLines(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.enabled, self._validated = True, False

    def enable(self) -> None:
        self.enabled = True

    def disable(self) -> None:
        self.enabled = False

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        metrics = trainer.progress_bar_metrics.items()  # it keeps the last validation's
        fields = {k: f"{v:.4g}" for k, v in metrics if self._validated or not k.startswith("val")}
        self._validated = False
        if self.enabled:
            text = "".join(f"  {k} {v}" for k, v in (fields | _time_left(trainer)).items())
            print(f"epoch {trainer.current_epoch + 1}/{trainer.max_epochs}{text}", flush=True)


def progress_display() -> ProgressBar:
    """Bars on a terminal. Elsewhere they show nothing until the end, so a line per epoch."""
    return _Bars() if Console().is_terminal else _EpochLines()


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
        print_field(
            split.title() if len(data.found_cells) > 1 else "Cells", shortlist(cells, _MAX_NAMES)
        )
    files_by_note = defaultdict(list)
    for name, notes in data.notes.items():
        for note in notes:
            files_by_note[note].append(name)
    for note, names in list(files_by_note.items())[:_MAX_NAMES]:
        print_field("Note", f"{shortlist(names, 1)}: {note}")
    if len(files_by_note) > _MAX_NAMES:
        print_field("Note", f"provenance.json has {len(files_by_note) - _MAX_NAMES} more.")
    dropped = sum(map(Counter, data.dropped.values()), Counter[str]())
    if dropped:
        print_field("Dropped", ", ".join(f"{count} ({why})" for why, count in dropped.items()))


def print_model(network: Model, provenance: dict[str, Any]) -> None:
    print_field("Model", f"{network.outline}, {network.parameter_count:,} parameters")
    scan = f"; selective scan: {provenance['scan']}" if provenance["scan"] else ""
    device = provenance["device"] + (
        f" in {distributed.world_size()} processes" if distributed.world_size() > 1 else ""
    )
    print_field("Device", f"{device}, threads: {provenance['threads']}{scan}")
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
    _print_scores(title, rows, {metric: metric.upper() for metric in evaluation.pooled})
    for name, table in evaluation.tables.items():
        _print_scores(name, table, {column: column for row in table.values() for column in row})


def _print_scores(title: str, rows: dict[str, dict[str, Any]], headings: dict[str, str]) -> None:
    cells = [[name, *(as_text(row.get(key)) for key in headings)] for name, row in rows.items()]
    print_table(title, ["", *headings.values()], cells)


def print_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*row, style="bold" if row[0] == "model" else None)
    print(f"\n{title}")
    width = None if Console().is_terminal else _MAX_WIDTH
    Console(markup=False, emoji=False, highlight=False, width=width, force_jupyter=False).print(
        table
    )
