"""Logs with no labels, labelled with the SOC that their voltage shows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from batlight.cell.chemistry import Chemistry
from batlight.data import HandOver, Split
from batlight.errors import BatlightError, errors_about, require_fraction, require_positive, suggest
from batlight.io import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    SURFACE_TEMPERATURE,
    TIME,
    VOLTAGE,
    join_tables,
    numeric_columns,
)
from batlight_plugins.common.own_files.base import OwnFiles
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.stretches import Recording
from batlight_plugins.soc.field import held_out
from batlight_plugins.soc.field.recovery import Recovery, recover
from batlight_plugins.soc.field.scale import Capacity, Scale
from batlight_plugins.soc.field.steps import Steps
from batlight_plugins.soc.field.training_logs import with_rests
from batlight_plugins.soc.suites.cases import LABEL

BMS_SOC = "bms_soc_percent"
SPLITS: tuple[Split, ...] = get_args(Split)

_SENSORS = (VOLTAGE, CURRENT, SURFACE_TEMPERATURE)
_SOC_LIKE = re.compile(r"(?i)(?<![a-z])(soc|state.of.charge)(?![a-z])")
_CELL_VOLT = {"nmc": (3.4, 4.35), "lfp": (2.9, 3.55)}  # the range of a log's median
_TEMPLATE = "my_field_soc"
_WITHOUT_A_NETWORK = {
    "model.embedding": "identity",
    "model.head": "field_adaptive",
    "trainer.max_epochs": 1,
    "trainer.limit_train_batches": 1,
    "trainer.check_val_every_n_epoch": 1,
    "trainer.gradient_clip_val": None,
}
_FEW_FULL_CHARGES, _DEEP_PERCENT = 3, 35.0  # what the logs need for a network
_MIN_MOVED_POINTS = 100.0
_MIN_SPAN_POINTS = 15.0
_POSSIBLE_SOH = (50.0, 135.0)


@dataclass(frozen=True, kw_only=True)
class FieldLog:
    """One battery's log, with the voltage of one cell and the current as it was measured."""

    name: str
    table: pd.DataFrame  # the time, the sensors, and BMS_SOC if there is one
    steps: Steps
    splits: np.ndarray  # of each step, as an index into SPLITS


class FieldFiles(OwnFiles, WindowDataModule):
    """Logs with no labels. Their SOC is recovered from the voltage, and serves as the label.

    Args:
        chemistry: nmc, which includes NCA and LCO, or lfp.
        series: The number of cells in series whose sum the voltage is.
        capacity: What 100 points stand for: the `rated` capacity, or the one that the chemistry's
            `curve` suggests. `auto` takes the second if the two clearly differ.
        bms_column: The BMS's own SOC, which the report draws. By default one whose name says SOC.
        val_fraction: The share of the moved charge to validate on.
    """

    def __init__(
        self,
        *,
        chemistry: str = "nmc",
        series: int = 1,
        capacity: Capacity = "auto",
        bms_column: str | None = None,
        val_fraction: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_positive(series=series, val_fraction=val_fraction)
        require_fraction(val_fraction=val_fraction)
        if self.label_column:
            raise BatlightError(
                "These logs need no data.label_column. To draw a BMS's own SOC, name it in "
                "data.bms_column. To train on a true SOC, use my_cells_soc."
            )
        usual = self.spec.channels == _SENSORS and self.spec.signed_current and self._sampler.guard
        if not usual or self.splitter.by != "time":
            raise BatlightError(
                f"Logs with no labels need data.split_by time, data.guard true, a current with a "
                f"sign, and the data.channels {', '.join(_SENSORS)}."
            )
        if val_fraction + self.splitter.test_fraction > 0.8:
            raise BatlightError("data.val_fraction and data.test_fraction leave too little to fit.")
        with errors_about("data.chemistry"):
            self.expected = Chemistry.named(chemistry)
        self.chemistry, self.series, self.capacity = chemistry, series, capacity
        self.bms_column, self.val_fraction = bms_column, val_fraction

    def training_groups(self) -> list[str]:
        return []  # a refit would have the same labels

    @cached_property
    def field_logs(self) -> list[FieldLog]:
        return self._read()

    @cached_property
    def recovered(self) -> Recovery:
        """Its cell model is for the current of `_recordings`."""
        steps = Steps.joined([log.steps for log in self.field_logs])
        splits = np.hstack([log.splits for log in self.field_logs])
        fitted = splits != SPLITS.index("test")
        found = recover(steps, fitted, self.expected, self._sampler.period_s, self.capacity)
        self._check(found.scale, np.ptp(found.soc_percent[splits == 0]))
        found.cell.rated_capacity_ah = self.spec.rated_capacity_ah
        return found

    @property
    def offset_ampere(self) -> float:
        return self.recovered.offset_c_rate * self.spec.rated_capacity_ah

    def against_a_network(self) -> str:
        """Why these logs do not suit one, or nothing. It learns the errors of its labels."""
        if self.chemistry == "lfp":
            return "the voltage of LFP shows the SOC only roughly"
        if self.recovered.scale.full_charges < _FEW_FULL_CHARGES:
            return f"the logs have fewer than {_FEW_FULL_CHARGES} full charges"
        trains = np.hstack([log.splits for log in self.field_logs]) == 0
        lowest = np.quantile(self.recovered.soc_percent[trains], 0.005)
        return f"the logs stay above {lowest:.0f} %" if lowest > _DEEP_PERCENT else ""

    def hand_over(self) -> HandOver | None:
        if not (reason := self.against_a_network()):
            return None
        return HandOver(
            template=_TEMPLATE,
            recipe=_TEMPLATE,
            reason=f"{reason}, with the head field_adaptive. It has no network, and learns in use.",
            overrides=_WITHOUT_A_NETWORK,
        )

    def load_recordings(self) -> Iterator[Recording]:
        bounds = np.cumsum([len(log.splits) for log in self.field_logs])[:-1]
        parts = np.split(self.recovered.soc_percent, bounds)
        for log, soc_percent in zip(self.field_logs, parts, strict=True):
            yield from self._recordings(log, soc_percent)

    def _read(self) -> list[FieldLog]:
        cells, tables, steps = self.read_cells(), {}, {}
        for name in self.choose(cells)["train"]:
            with errors_about(name):
                tables[name] = table = self._of_one_cell(name, join_tables(cells[name]))
                steps[name] = Steps.of(table, self._sampler, self._usual_volt(table))
                steps[name].refuse_stuck_voltage()
        if np.hstack([own.begins for own in steps.values()]).mean() > 0.5:
            raise BatlightError(
                f"Most samples are more than data.max_gap_s, {self._sampler.max_gap_s:g} s, apart. "
                "The charge between them is not known. Log at least every 30 s, and check the unit "
                "of the time."
            )
        moved = [np.abs(own.counted).cumsum() for own in steps.values()]
        if (total := sum(points[-1] for points in moved)) < _MIN_MOVED_POINTS:
            raise BatlightError(
                f"The logs charge and discharge only {total:.2g} % of the rated capacity, and "
                f"{_MIN_MOVED_POINTS:g} % are needed. Add logs, or check data.rated_capacity_ah "
                "and data.max_gap_s. For a short log, use the model any-nmc or any-lfp."
            )
        splits = held_out.splits_of(moved, self.val_fraction, self.splitter.test_fraction)
        return [
            FieldLog(name=name, table=tables[name], steps=steps[name], splits=own)
            for name, own in zip(steps, splits, strict=True)
        ]

    def _of_one_cell(self, name: str, read: pd.DataFrame) -> pd.DataFrame:
        table = read.filter([TIME, *_SENSORS, AMBIENT_TEMPERATURE])
        table, self._stand_ins[name] = self._sampler.with_temperature(table)
        table = numeric_columns(table, [TIME, *_SENSORS])
        numbers = [column for column in read if read[column].dtype.kind in "fiu"]
        column = self.bms_column or next(filter(_SOC_LIKE.search, numbers), None)
        if column and column not in numbers:
            advice = suggest(column, numbers)
            raise BatlightError(f"data.bms_column: there is no column {column!r}. {advice}")
        if column:
            own = read[column].to_numpy(float)
            own = own * (100 if np.nanquantile(np.r_[own, 0], 0.99) <= 1 else 1)
            table[BMS_SOC] = np.where((own >= 0) & (own <= 110), own, np.nan)
        table[VOLTAGE] /= self.series
        return table.dropna(subset=TIME).reset_index(drop=True)

    def _usual_volt(self, table: pd.DataFrame) -> float:
        volt, (low, high) = table[VOLTAGE].median(), _CELL_VOLT[self.chemistry]
        if low < volt < high:
            return volt
        cells = np.nan_to_num(self.series * volt / np.mean([low, high]))
        guess = f" It may be that of about {cells:.0f} cells in series." if cells > 1.5 else ""
        raise BatlightError(
            f"The voltage of a cell would be about {volt:.3g} V, but {self.chemistry} has {low:g} "
            f"to {high:g} V.{guess} Check data.series and data.chemistry."
        )

    def _check(self, scale: Scale, span: float) -> None:
        soh, (low, high) = scale.curve_soh_percent, _POSSIBLE_SOH
        if not low < soh < high + scale.curve_soh_error:
            raise BatlightError(
                f"The voltage suggests {soh:.0f} % of the rated capacity, which no cell has. Check "
                "data.rated_capacity_ah, data.series and data.chemistry. Check the voltage, and "
                "the sign and the unit of the current, in `batlight inspect`."
            )
        if span < _MIN_SPAN_POINTS:
            raise BatlightError(
                f"The SOC moves by only {span:.0f} points in these logs, and {_MIN_SPAN_POINTS:g} "
                f"are needed. Add deeper discharges, or use the model any-{self.chemistry}."
            )

    def _recordings(self, log: FieldLog, soc_percent: np.ndarray) -> Iterator[Recording]:
        """They have the current of an exact sensor and a new cell, as a laboratory's logs have."""
        steps, rated_ah, found = log.steps, self.spec.rated_capacity_ah, self.recovered
        times_s = self._sampler.period_s, self._sampler.max_gap_s
        ampere = (log.table[CURRENT] - self.offset_ampere) * 100 / found.scale.soh_percent
        labels = _at_rows(log.table[TIME].to_numpy(), steps, soc_percent)
        table = log.table[[TIME, *_SENSORS]].assign(**{CURRENT: ampere, LABEL: labels})
        step = np.searchsorted(steps.time_s, table[TIME], "right").clip(1) - 1
        for number, own in table.groupby(log.splits[step]):
            rows = own if number else with_rests(own, rated_ah, *times_s)
            if _has_steps(rows[TIME].to_numpy(), *times_s):
                yield Recording(
                    name=f"{log.name}, {SPLITS[number]}",
                    role=SPLITS[number],
                    table=rows,
                    soc_percent=rows[LABEL].to_numpy(),
                    group=log.name,
                )


def _at_rows(time_s: np.ndarray, steps: Steps, values: np.ndarray) -> np.ndarray:
    """The rows of a stretch's last, unfinished step keep the value of the step before."""
    ends = np.flatnonzero(steps.begins[1:])
    knots_s = np.insert(steps.time_s, ends + 1, steps.time_s[ends + 1] - 1e-3)
    return np.interp(time_s, knots_s, np.insert(values, ends + 1, values[ends]))


def _has_steps(time_s: np.ndarray, period_s: float, max_gap_s: float) -> bool:
    pause_s = np.diff(time_s)
    stretch = (pause_s > max_gap_s).cumsum()
    return bool((np.bincount(stretch, pause_s * (pause_s <= max_gap_s)) > 3 * period_s).any())
