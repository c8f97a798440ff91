"""The base class of target plugins."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from batlight.data.batch import Batch, Sample
from batlight.data.intervals import HeldOutErrors, Intervals
from batlight.data.splits import Split
from batlight.errors import BatlightError

# A model's outputs, by name. Any others are further columns of `estimate`.
ESTIMATE = "prediction"
SPREAD = "spread"  # what the model expects nine errors in ten to be within


class Estimates(NamedTuple):
    """What a model says of one cell."""

    table: pd.DataFrame
    notes: list[str]
    curves: pd.DataFrame | None = None  # what has no place in the table's rows, such as a forecast


class Trace(NamedTuple):
    """A line or dots in a chart, with a band if it has bounds."""

    name: str
    x: Any
    y: Any
    bounds: tuple[Any, Any] | None = None
    dots: bool = False


class Chart(NamedTuple):
    """One cell on the page of `estimate --report`. The last trace is the main one."""

    x_label: str
    y_label: str
    traces: Sequence[Trace]
    level: float | None = None  # marked with a dotted line


class Ranking(NamedTuple):
    """A list of the worst batteries on the page of a fleet."""

    title: str
    column: str  # of the estimates, or from `Target.trends`
    label: str  # for people, with the unit
    bounds: tuple[str, str] | None = None
    highest_first: bool = False
    text: str = ""  # how to read it


class Target:
    """What a model estimates. A plugin sets these attributes, and must not import Lightning."""

    name, unit = "estimate", "value"  # as in the column `temperature_celsius`
    label, symbol = "Estimate", ""  # for people, as in "Temperature / °C"
    error_symbol = ""  # of a difference, such as "K"
    limits: tuple[float, float] | None = None  # estimates and bounds are clipped to these
    takes_initial = False  # a guess at the first value, as `batch.context[initial_column]`
    intervals: type[Intervals] = Intervals
    tolerance = 0.01  # by which an export may differ from PyTorch, in the unit
    about_cases = ""  # for a run's report, if the task scores `cases`: what their names mean
    causes: tuple[tuple[str, str], ...] = ()  # each a `Cause`, for an export; see `doubts`

    @property
    def column(self) -> str:
        return f"{self.name}_{self.unit}"

    @property
    def axis_label(self) -> str:
        return f"{self.label} / {self.symbol}".removesuffix(" / ")

    @property
    def bound_columns(self) -> tuple[str, str]:
        return f"{self.name}_lower_{self.unit}", f"{self.name}_upper_{self.unit}"

    @property
    def initial_column(self) -> str:
        return f"initial_{self.column}"

    def clip(self, values: Any) -> Any:
        low, high = self.limits or (-math.inf, math.inf)
        if isinstance(values, Tensor):  # in an export
            return values.clamp(low, high) if self.limits else values
        return np.minimum(np.maximum(values, low), high)  # faster than np.clip on one number

    def checked_initial(self, value: Any) -> float:
        """A user's guess at the first value, or NaN for None."""
        if value is None:
            return math.nan
        if not self.takes_initial:
            raise BatlightError(f"This model estimates {self.label}, and takes no initial value.")
        if not (isinstance(value, Real) and self.clip(value) == value):
            span = "from {:g} to {:g}".format(*self.limits) if self.limits else "a number in"
            raise BatlightError(
                f"The initial {self.label} must be {span} {self.unit}, not {value!r}."
            )
        return float(value)

    def change_per_ah(self, spec: Any) -> float:
        """How a stream's estimate follows the charge between two steps of the network."""
        return 0.0

    def held_out_errors(self, model: Any, data: Any, split: Split) -> Iterator[HeldOutErrors]:
        """Each cell's errors, to calibrate the intervals. A cell that was trained on gives none.

        `model` is a `batlight.nn.Model`, and `data` a loaded `DataModule`.
        """
        cells, rows = data.summary().samples, data.rows(split)
        if cells[split].keys() & cells["train"].keys():
            return
        estimates, spreads, elapsed_s = np.zeros((3, len(rows)))
        for batch in data.evaluation_dataloader(split):
            outputs = model.outputs(batch)
            estimates[batch.index.numpy()] = outputs[ESTIMATE].numpy()
            spreads[batch.index.numpy()] = outputs.get(SPREAD, 1)
            elapsed_s[batch.index.numpy()] = batch.time_s.numpy() if data.spec.per_step else 0
        errors = (estimates - rows["target"].to_numpy()) / spreads
        for index in rows.groupby("cell").indices.values():
            yield HeldOutErrors(
                errors[index], elapsed_s[index], estimates[index[0]], SPREAD in model.extras
            )

    def bounds(
        self,
        intervals: Intervals,
        estimates: Any,
        elapsed_s: Any = 0.0,
        first: Any = math.nan,
        spread: Any = 1.0,
    ) -> tuple[Any, Any]:
        """The lower and upper bounds, `elapsed_s` after a start whose estimate was `first`."""
        half_width = spread * intervals.half_width(elapsed_s, first)
        return self.clip(estimates - half_width), self.clip(estimates + half_width)

    def columns(self, rows: pd.DataFrame) -> pd.DataFrame:
        """What `estimate` gives, from one cell's keys, `prediction`, and `lower` and `upper`."""
        return rows.rename(columns=self.column_name)

    def estimates(
        self, rows: pd.DataFrame, samples: Sequence[Sample], intervals: Intervals | None
    ) -> Estimates:
        """Override it in place of `columns` to add notes or curves. `rows` also have SPREAD.

        They have TRUSTED too. Set it to False where a note of yours gives a cause and a remedy.
        """
        return Estimates(self.columns(rows.drop(columns=SPREAD, errors="ignore")), [])

    def doubts(self, model: Any, outputs: Mapping[str, Tensor], batch: Batch) -> list[Tensor]:
        """For each of `causes`, whether it holds for each sample. An export then has a status."""
        return []

    def overview(self, table: pd.DataFrame, interval: str) -> dict[str, str]:
        """One cell's line for `estimate --report`. `interval` is like "90 % interval", or empty."""
        first, last = (f"{table[self.column].iloc[n]:.1f} {self.symbol}" for n in (0, -1))
        line = {"Estimates": f"{len(table):,}", "First": first, "Last": last}
        if self.bound_columns[0] in table:
            lower, upper = table[list(self.bound_columns)].iloc[-1]
            line[f"{interval} of the last"] = f"{lower:.1f} to {upper:.1f} {self.symbol}"
        return line

    def rank(self, table: pd.DataFrame) -> float:
        """That page lists the cells by this, the lowest first."""
        return 0.0

    def chart(self, estimates: Estimates) -> Chart | None:
        """That page's plot of one cell, if it is not just the estimates with their band."""
        return None

    def trends(self, history: Estimates) -> dict[str, float]:
        """Further columns for one battery in the summary of a fleet.

        Of a model that streams, `history` has only the last estimate of each day. Its time
        is NaN if the pauses between the files are not known.
        """
        return {}

    def rankings(self) -> list[Ranking]:
        """For the page of a fleet. One whose column the summary lacks is left out."""
        label, bounds = self.axis_label, self.bound_columns
        return [
            Ranking(f"{self.label}: the {end}", self.column, label, bounds, end == "highest")
            for end in ("lowest", "highest")
        ]

    def column_name(self, output: str) -> str:
        lower, upper = self.bound_columns
        return {ESTIMATE: self.column, "lower": lower, "upper": upper}.get(output, output)

    def levels(self, options: Mapping[str, Any]) -> dict[str, float]:
        """Values that a run's plots mark with a line, by name. `options` are the task's."""
        return {}

    def report_tables(
        self, rows: pd.DataFrame, columns: Mapping[str, str], options: Mapping[str, Any]
    ) -> Iterator[tuple[str, str, dict[str, dict[str, Any]]]]:
        """Further tables for a run's report: a title, a sentence, and values by row and heading.

        `rows` are the run's predictions, and `columns` gives the heading of each method in them.
        """
        yield from ()
