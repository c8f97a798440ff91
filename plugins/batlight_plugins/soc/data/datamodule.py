"""The base of datamodules that give an SOC label at every step."""

import copy
import math
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, get_args

import numpy as np
import pandas as pd
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from batlight.data import (
    GAP_S,
    STEP_CHARGE_AH,
    Batch,
    DataModule,
    DataSpec,
    DataSummary,
    Fingerprints,
    Pack,
    Scaling,
    Split,
    StepSampler,
    evaluation_loader,
    training_loader,
)
from batlight.errors import AbsentError, BatlightError, errors_about, require_positive
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE, ArrayStore, numeric_columns
from batlight_plugins.common.sensor_faults import SensorFaults
from batlight_plugins.soc.data.load_scaling import LoadScaling, open_circuit_curve
from batlight_plugins.soc.data.service_conditions import (
    ServiceConditions,
    capacities_differ,
    window_share,
)
from batlight_plugins.soc.data.stretches import Recording, Role, Stretch, find_stretches
from batlight_plugins.soc.data.window_starts import WindowStarts, counts_from_start

_MAX_FITTED_ROWS = 2_000_000


class WindowDataModule(DataModule):
    """Trains on windows, and scores whole recordings. A subclass implements `load_recordings`.

    Args:
        rated_capacity_ah: The charge of 100 SOC points.
        channels: Inputs: columns of the cell table, or `step_charge_ah`.
        pack: The cells of a pack and their columns, which are further inputs.
        zeroed_channels: Those that count from their value after each gap, as a gauge's zero is
            arbitrary.
        signed_current: False if only the size of the current is known.
        mean_labels: Label each step with its mean, and not with the value at its end.
        period_s: The duration of one step of the network.
        score_period_s: How often the estimate is scored. It must divide `period_s`, its default.
        max_gap_s: A longer pause between two samples is a gap, which no window or stream crosses.
        guard: Set failed readings aside, in training and in use. A log without a surface
            temperature then gets a stand-in.
        scaling: `standard` (zero mean, unit variance), `min_max` (0 to 1) or `symmetric` (-1 to 1).
        length: Steps per training window.
        stride: Steps from one window's start to the next. By default half a window.
        random_starts: Start each window anywhere instead, anew each epoch.
        faults: The largest sensor faults to train with.
        load_scaling: Also train on lighter and heavier loads, made from the windows.
        service: Also train on aged cells, sensor offsets and sleep, made from the windows.
        initial_soc_share: The share of training windows that are given a wrong initial SOC. The
            others are given none.
        initial_soc_error_percent: The standard deviation of that SOC's error.
        carried_count_share: The share of training windows whose initial SOC is the Coulomb count
            from the start of their recording, as in use.
        batch_size: Windows per training step.
    """

    description: str = ""

    def __init__(
        self,
        *,
        rated_capacity_ah: float,
        channels: Sequence[str] = (VOLTAGE, CURRENT, SURFACE_TEMPERATURE),
        pack: Pack | None = None,
        zeroed_channels: Sequence[str] = (),
        signed_current: bool = True,
        mean_labels: bool = False,
        period_s: float = 1.0,
        score_period_s: float | None = None,
        max_gap_s: float = 60.0,
        guard: bool = False,
        scaling: Scaling = "standard",
        length: int = 1024,
        stride: int | None = None,
        random_starts: bool = False,
        faults: SensorFaults | None = None,
        load_scaling: LoadScaling | None = None,
        service: ServiceConditions | None = None,
        initial_soc_share: float = 0.0,
        initial_soc_error_percent: float = 10.0,
        carried_count_share: float = 0.0,
        batch_size: int = 32,
    ) -> None:
        super().__init__()
        score_period_s = period_s if score_period_s is None else score_period_s
        self.stride = max(length // 2, 1) if stride is None else stride
        require_positive(
            rated_capacity_ah=rated_capacity_ah,
            period_s=period_s,
            score_period_s=score_period_s,
            max_gap_s=max_gap_s,
            stride=self.stride,
            initial_soc_error_percent=initial_soc_error_percent,
            batch_size=batch_size,
        )
        self.rows_per_step = round(period_s / score_period_s)
        if not math.isclose(self.rows_per_step * score_period_s, period_s):
            raise BatlightError(
                f"data.period_s, {period_s}, must be a whole multiple of data.score_period_s, "
                f"{score_period_s}."
            )
        if length < 2:
            raise BatlightError(f"data.length must be at least 2, not {length}.")
        shares = {"initial_soc": initial_soc_share, "carried_count": carried_count_share}
        for name, share in shares.items():
            if not 0 <= share <= 1:
                raise BatlightError(f"data.{name}_share must be 0 to 1, not {share}.")
        scalable = signed_current and not (pack or mean_labels)
        if service and service.load_share and scalable and not load_scaling:
            load_scaling = LoadScaling(share=service.load_share)
        if load_scaling and not scalable:
            raise BatlightError(
                "data.load_scaling is for one cell with a signed current, and no data.mean_labels."
            )
        if guard and list(channels).count(SURFACE_TEMPERATURE) == 2:  # a template had it already
            channels = list(channels)
            channels.remove(SURFACE_TEMPERATURE)
        channels = (*channels, *(pack.columns if pack else ()))
        if not channels or len(set(channels)) < len(channels):
            raise BatlightError("data.channels needs a name, and none twice.")
        for name in set(zeroed_channels) - (set(channels) - {VOLTAGE, CURRENT, STEP_CHARGE_AH}):
            raise BatlightError(
                f"data.zeroed_channels: {name!r} is not a further sensor in data.channels."
            )
        if mean_labels and self.rows_per_step > 1:
            raise BatlightError("With data.mean_labels, data.score_period_s must be data.period_s.")
        if TIME in channels:
            raise BatlightError(
                f"data.channels: {TIME!r} would reveal the SOC, and cannot be an input."
            )
        self.faults, self.load_scaling = faults or SensorFaults(), load_scaling
        self.faults.require_bounds()
        self.service = service if signed_current else None
        self.spec = DataSpec(
            preprocessing="steps",
            quantity="soc",
            channels=tuple(channels),
            length=length,
            rated_capacity_ah=rated_capacity_ah,
            scaling=scaling,
            period_s=period_s,
            max_gap_s=max_gap_s,
            pack=pack,
            zeroed_channels=tuple(zeroed_channels),
            signed_current=signed_current,
            mean_labels=mean_labels,
            options={"guard": True} if guard else {},
        )
        self.random_starts, self.batch_size = random_starts, batch_size
        self.initial_soc_share, self.carried_count_share = initial_soc_share, carried_count_share
        self.initial_soc_error = initial_soc_error_percent
        # By recording and reason. A subclass adds what it leaves out itself.
        self.dropped: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._sampler = StepSampler(self.spec, guard)
        self._seed = torch.initial_seed()
        self._stretches: dict[Role, list[Stretch]] = {}
        self._logs: dict[Role, list[Recording]] = {role: [] for role in get_args(Role)}
        self._cells_age = False
        self._stand_ins: dict[str, list[str]] = {}
        self._fingerprints, self._store = Fingerprints("Recordings"), ArrayStore(lasting=True)

    @abstractmethod
    def load_recordings(self) -> Iterator[Recording]:
        """Read every recording that is used, each with its labels and its role."""

    def setup(self, stage: str) -> None:
        if self._stretches:
            return
        stretches: dict[Role, list[Stretch]] = {role: [] for role in get_args(Role)}
        for recording in self.load_recordings():
            if self._sampler.guard:
                table, self._stand_ins[recording.name] = self._sampler.with_temperature(
                    recording.table
                )
                recording = replace(recording, table=table)
            stretches[recording.role] += self._resample(recording)
            self._keep_log(recording)
        for split in get_args(Split):
            if not stretches[split]:
                raise AbsentError(f"No recording is left for the {split} split. Add one.")
        self._stretches = stretches
        self._cells_age = bool(self.service) and capacities_differ(
            self.fitted_stretches("train") + self.fitted_stretches("val")
        )

    def _resample(self, recording: Recording) -> list[Stretch]:
        with errors_about(recording.name):
            stretches, dropped = find_stretches(recording, self.spec, self.rows_per_step)
        if not stretches:
            raise BatlightError(
                f"{recording.name} has no two steps without a gap; dropped: {dropped}. "
                "Raise data.max_gap_s above the time between its samples, or lower data.period_s."
            )
        self.dropped[recording.name].update(dropped)
        # The fingerprint uses the measured rows, so the period and the channels do not change it.
        self._fingerprints.add(recording.name, [recording.soc_percent, recording.voltage_volt])
        keys = ("time_s", "signals", "soc_percent")
        arrays = iter(self._store.keep([getattr(s, key) for s in stretches for key in keys]))
        return [replace(s, **{key: next(arrays) for key in keys}) for s in stretches]  # type: ignore[arg-type]

    def _keep_log(self, recording: Recording) -> None:
        """Training logs are needed only to calibrate the intervals of a model with a guard."""
        logs, names = self._logs[recording.role], [TIME, *self._sampler.signals]
        if recording.role in ("val", "test") or (
            self._sampler.guard and sum(len(log.table) for log in logs) < _MAX_FITTED_ROWS
        ):
            table = self._store.keep_table(numeric_columns(recording.table, names))
            (labels,) = self._store.keep([recording.soc_percent])
            logs.append(replace(recording, table=table, soc_percent=labels))

    def logs(self, split: Split) -> list[Recording]:
        """The recordings of `val` or `test` with their rows as measured."""
        return self._logs[split]

    def fitted_stretches(self, split: Split) -> list[Stretch]:
        """The stretches for what is fitted in memory: all of them, up to a limit of rows."""
        stretches = self._stretches[split]
        return stretches[:: math.ceil(sum(map(len, stretches)) / _MAX_FITTED_ROWS)]

    def training_groups(self) -> list[str]:
        return list(dict.fromkeys(stretch.group for stretch in self._stretches["train"]))

    def testing_on(self, groups: Sequence[str]) -> Self:
        def moved(by_role: dict[Role, list[Any]]) -> dict[Role, list[Any]]:
            kept = {k: [x for x in parts if x.group not in groups] for k, parts in by_role.items()}
            return kept | {
                "test": [x for x in by_role["train"] + by_role["val"] if x.group in groups]
            }

        reduced = copy.copy(self)
        reduced._stretches, reduced._logs = moved(self._stretches), moved(self._logs)
        return reduced

    def stretches(self, role: Role) -> list[Stretch]:
        return self._stretches[role]

    def rows(self, split: Split) -> pd.DataFrame:
        """A row per step. `cell` names the recording, and `stretch` points into `stretches`."""
        tables = (
            pd.DataFrame(
                {
                    "cell": stretch.recording,
                    "stretch": number,
                    TIME: stretch.time_s[stretch.step_ends],
                    "target": stretch.soc_percent[stretch.step_ends],
                }
            )
            for number, stretch in enumerate(self._stretches[split])
        )
        return pd.concat(tables, ignore_index=True)

    def steps(self, split: Split) -> tuple[np.ndarray, np.ndarray]:
        """The inputs, (steps, channels), and the labels of the `fitted_stretches`."""
        stretches = self.fitted_stretches(split)
        inputs = np.concatenate([stretch.batch().inputs[0].numpy() for stretch in stretches])
        return inputs, np.concatenate([s.soc_percent[s.step_ends] for s in stretches])

    def calibration_batches(self) -> list[Batch]:
        return [stretch.labelled_batch() for stretch in self.fitted_stretches("train")]

    def summary(self) -> DataSummary:
        samples: dict[Split, Any] = {split: Counter() for split in get_args(Split)}
        for split, counts in samples.items():
            for stretch in self._stretches[split]:
                counts[stretch.recording] += len(stretch)
        return DataSummary(
            description=self.description or type(self).__name__,
            unit="recordings",
            samples={split: dict(counts) for split, counts in samples.items()},
            dropped={name: dict(counts) for name, counts in self.dropped.items() if counts},
            fingerprints=self._fingerprints.by_name,
            notes={name: notes for name, notes in self._stand_ins.items() if notes},
        )

    def train_dataloader(self) -> DataLoader[Any]:
        starts = WindowStarts(
            [len(stretch) for stretch in self._stretches["train"]],
            rows=1 + (self.spec.length - 1) * self.rows_per_step,
            stride=self.stride * self.rows_per_step,
            random=self.random_starts,
            shares=[window_share(s) for s in self._stretches["train"] if self.service],
        )
        curve = (self.load_scaling or self.service) and open_circuit_curve(
            self.fitted_stretches("train")
        )
        counts = self.carried_count_share and counts_from_start(
            self.spec, self._stretches["train"], self.calibration_batches()
        )
        build = partial(self._windows, starts, curve, counts)
        return training_loader(len(starts), self.batch_size, self._seed, build)

    def _windows(
        self,
        starts: WindowStarts,
        curve: Any,
        counts: Any,
        indices: list[int],
        rng: np.random.Generator,
    ) -> Batch:
        scaling, service, length = self.load_scaling, self.service, self.spec.length
        windows: list[tuple[np.ndarray, ...]] = []
        if service and rng.random() < service.long_share:
            indices, length = indices[:: service.long_factor], length * service.long_factor
        factors = scaling.draw(rng, len(indices)) if scaling else np.ones(len(indices))
        carried = np.full(len(indices), np.nan)
        for place, (index, factor) in enumerate(zip(indices, factors, strict=True)):
            number, rows = starts.locate(index, rng)
            stretch = self._stretches["train"][number]
            if counts and rng.random() < self.carried_count_share:
                carried[place] = counts[number][rows.start // self.rows_per_step]
            if scaling and factor != 1:
                windows.append(scaling.window(stretch, rows.start, factor, curve, length))
            else:
                window = stretch[rows.start : rows.start + 1 + (length - 1) * self.rows_per_step]
                windows.append((window.step_means(), window.soc_percent[window.step_ends]))
        if service:
            windows = [self._in_service(service, w[0], w[1], curve, rng) for w in windows]
        signals, targets, *gaps_s = zip(*windows, strict=True)
        means, target = _pad(signals), _pad(targets)
        faults = self.faults.draw(rng, (len(windows), 1))
        faults.spoil(means, self._sampler.signals, rng, self.rows_per_step)
        wrong = (target[:, 0] + rng.normal(0, self.initial_soc_error, len(target))).clip(0, 100)
        given = np.where(rng.random(len(target)) < self.initial_soc_share, wrong, carried)
        batch = self._sampler.batch_of_means(means, given)
        batch.target = torch.from_numpy(target).float()
        batch.lengths = torch.tensor(list(map(len, targets)))
        if service:
            batch.context[GAP_S] = pad_sequence(
                list(map(torch.from_numpy, gaps_s[0])), True
            ).float()
        return batch

    def _in_service(
        self,
        service: ServiceConditions,
        means: np.ndarray,
        labels: np.ndarray,
        curve: Any,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, ...]:
        one_c_ampere, period_s = self.spec.rated_capacity_ah, self._sampler.period_s
        c_rate = means[:, 1] / one_c_ampere
        means[:, 0] += service.misfit(c_rate, labels, period_s, rng)
        kept, gap_s = service.sleep(c_rate, period_s, rng)
        means, labels = means[kept], labels[kept]
        if self._cells_age:
            service.age_early(means, labels, curve, rng)
        service.wear(means, np.interp(labels, *curve), one_c_ampere, rng)
        return means, labels, gap_s

    def evaluation_dataloader(self, split: Split) -> DataLoader[Any]:
        stretches = self._stretches[split]
        bounds = np.cumsum([0, *(len(s.time_s[s.step_ends]) for s in stretches)])

        def whole(indices: list[int]) -> Batch:
            (number,) = indices
            index = torch.arange(bounds[number], bounds[number + 1])
            return replace(stretches[number].labelled_batch(), index=index[None])

        return evaluation_loader(len(stretches), 1, whole)


def _pad(sequences: Sequence[np.ndarray]) -> np.ndarray:
    """Stack, repeating the last step of those that are short."""
    padded = np.empty((len(sequences), max(map(len, sequences)), *sequences[0].shape[1:]))
    for row, sequence in zip(padded, sequences, strict=True):
        row[: len(sequence)], row[len(sequence) :] = sequence, sequence[-1]
    return padded
