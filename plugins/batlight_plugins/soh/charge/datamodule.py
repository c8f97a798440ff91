"""The base of datamodules that train on random pieces of charges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch.utils.data import DataLoader

from batlight.data import Batch, DataSummary, LabelledSample, Sample, Split, training_loader
from batlight.errors import BatlightError, errors_about, require_fraction, require_positive
from batlight.io import AMBIENT_TEMPERATURE, CYCLE, SURFACE_TEMPERATURE
from batlight_plugins.soh.cells import Cell, CellDataModule
from batlight_plugins.soh.charge import cases
from batlight_plugins.soh.charge.augmentation import Augmentation, RandomPieces
from batlight_plugins.soh.charge.sampler.curves import thinned
from batlight_plugins.soh.charge.sampler.finding import Charge
from batlight_plugins.soh.charge.sampler.pieces import (
    MIN_PERCENT,
    Piece,
    as_batch,
    channels,
    inputs_of,
)
from batlight_plugins.soh.charge.sampler.sampler import sample_of

_MAX_CHARGES = 80_000  # that are kept in memory
_MIN_PER_CELL = 100  # that are kept even so
_THINNED_PERCENT = 0.4  # a dense charge is stored with a row for each such step
_THINNED_S = 20.0  # and so is a dense rest
_MIN_VALIDATING_PIECES = 40  # of each cell; its few check-ups would choose the epoch by chance
_PIECES_PER_EPOCH = (50_000, 400_000)  # the least and the most
_FITTED_PER_CHARGE = 30  # pieces on which the slots are calibrated
_FITTED_PIECES = 20_000  # the most of those
_CASE_CHUNK = 256  # pieces that are held at once; at 1 Hz they are large


class ChargeDataModule(CellDataModule):
    """The charges of whole cells. A subclass implements `choose_cells` and `load_cell`.

    Args:
        rated_capacity_ah: The capacity that is 100 % SOH.
        piece_percent: One piece of each test charge is scored. It passes this share of the rated
            capacity. Training draws pieces of all lengths.
        temperature: The column to read. If a log lacks it, the other one is used.
        val_fraction: Without `val_cells`, this share of each cell's labels chooses the checkpoint.
        length: The parts into which a piece is cut.
        max_gap_s: A longer pause between two rows ends a charge.
        augmentation: What training changes in its pieces.
        pieces_per_charge: An epoch has this many pieces for each training charge, but from 50,000
            to 400,000 in all.
        batch_size: Pieces per step.
    """

    def __init__(
        self,
        *,
        rated_capacity_ah: float,
        piece_percent: float = 15.0,
        temperature: Literal["surface", "ambient"] = "surface",
        val_fraction: float = 0.05,
        length: int = 16,
        max_gap_s: float = 1800.0,
        augmentation: Augmentation | None = None,
        pieces_per_charge: int = 48,
        batch_size: int = 1024,
    ) -> None:
        column = SURFACE_TEMPERATURE if temperature == "surface" else AMBIENT_TEMPERATURE
        super().__init__(
            sampler="charges",
            target="soh_charge",
            channels=channels(column),
            length=length,
            rated_capacity_ah=rated_capacity_ah,
            max_gap_s=max_gap_s,
            batch_size=batch_size,
        )
        require_positive(val_fraction=val_fraction, pieces_per_charge=pieces_per_charge)
        require_fraction(val_fraction=val_fraction)
        if not MIN_PERCENT <= piece_percent <= 100:
            raise BatlightError(f"data.piece_percent must be from {MIN_PERCENT:g} to 100.")
        self.piece_percent, self.val_fraction = piece_percent, val_fraction
        self.augmentation = augmentation or Augmentation()
        self.pieces_per_charge = pieces_per_charge
        self._notes: dict[str, list[str]] = {}
        self._short: dict[str, set[float]] = {}  # the end times of charges that only train

    def find_charges(self, name: str, cell: Cell) -> tuple[list[Sample], list[str]]:
        return self.spec.sampler.find(cell.table)

    def load_samples(self) -> Iterator[tuple[Split, LabelledSample]]:
        self.cells = cells = self.choose_cells()
        limit = max(_MAX_CHARGES // sum(map(len, cells.values())), _MIN_PER_CELL)
        for split, chosen in cells.items():
            for name in chosen:
                rng = cases.generator(name)
                pairs = list(self._in_splits(name, self._usable(name, split, limit, rng), split))
                validating = [labelled for role, labelled in pairs if role == "val"]
                yield from pairs
                for labelled in validating * (_MIN_VALIDATING_PIECES // max(len(validating), 1)):
                    piece = labelled.sample.data
                    again = piece.percent and cases.random_piece(piece.percent, piece, rng)
                    yield "val", labelled._replace(sample=sample_of(again or piece))

    def _usable(
        self, name: str, split: Split, limit: int, rng: np.random.Generator
    ) -> list[LabelledSample]:
        """Give each labelled charge with its scored piece. A shorter charge only trains."""
        cell = self.load_cell(name)
        with errors_about(f"Cell {name}"):
            samples, self._notes[name] = self.find_charges(name, cell)
        charges = [s.data.charge for s in samples if s.keys[CYCLE] in cell.soh_percent]
        if not charges:
            raise BatlightError(f"Cell {name} has no charge in a cycle with a label.")
        lost = dict.fromkeys(cell.soh_percent.keys() - {c.cycle for c in charges}, "no charge")
        measured = [c for c in charges if c.cycle not in cell.interpolated]
        between = [c for c in charges if c.cycle in cell.interpolated and split == "train"]
        kept = [c for part in (measured, between) for c in part[:: 1 + len(part) // limit]]
        wholes = [Piece.whole(_thinned(c)) for c in sorted(kept, key=lambda c: c.end_s)]
        pieces = [cases.random_piece(self.piece_percent, whole, rng) for whole in wholes]
        if not any(pieces):  # it has only short charges, or only rests
            pieces = [p._replace(rested_s=0.0) if p.percent else p for p in wholes]
        short = [whole.charge for whole, piece in zip(wholes, pieces, strict=True) if not piece]
        self._short[name] = {charge.end_s for charge in short}
        if split != "train":
            lost |= {charge.cycle: f"under {self.piece_percent:g} % charged" for charge in short}
        self._record(name, cell, lost)
        return [
            LabelledSample(name, sample_of(piece or whole), cell.soh_percent[whole.charge.cycle])
            for whole, piece in zip(wholes, pieces, strict=True)
        ]

    def is_scored(self, labelled: LabelledSample) -> bool:
        short = labelled.sample.data.charge.end_s in self._short[labelled.cell]
        return super().is_scored(labelled) and not short

    def fingerprint_arrays(self, samples: Sequence[LabelledSample]) -> Iterator[Any]:
        """Only the measured charges count, because a cell has those in any split."""
        charges = {s.sample.data.charge.end_s: s for s in samples if self.is_scored(s)}
        for _, (_, sample, label) in sorted(charges.items()):
            yield from (sample.data.charge.curve, sample.data.charge.rest, label)

    def summary(self) -> DataSummary:
        return replace(super().summary(), notes={k: v for k, v in self._notes.items() if v})

    def random_pieces(self) -> RandomPieces:
        return RandomPieces(self._samples["train"], self.spec.length, self.piece_percent)

    def case_inputs(
        self, split: Split, noisy: bool = True
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield each case that the data has: its name, its row numbers, and their inputs."""
        scored = [labelled.sample.data for labelled in self._samples[split]]
        for name, case in cases.cases(self.spec.rated_capacity_ah, noisy).items():
            rng, numbers, inputs = np.random.default_rng(0), list[int](), []
            for first in range(0, len(scored), _CASE_CHUNK):
                chunk = enumerate(scored[first : first + _CASE_CHUNK], first)
                if found := {n: changed for n, piece in chunk if (changed := case(piece, rng))}:
                    numbers += found
                    inputs.append(inputs_of(list(found.values()), self.spec.length))
            if numbers:
                yield name, np.array(numbers), np.concatenate(inputs)

    def calibration_batches(self) -> list[Batch]:
        count = min(_FITTED_PER_CHARGE * len(self._samples["train"]), _FITTED_PIECES)
        return [_labelled(*self.random_pieces().draw(count, np.random.default_rng(0)))]

    def train_dataloader(self) -> DataLoader[Any]:
        pieces = self.random_pieces()

        def build(_: list[int], rng: np.random.Generator) -> Batch:
            inputs, labels = pieces.draw(self.batch_size, rng)
            self.augmentation.apply(inputs, labels, rng)
            return _labelled(inputs, labels)

        count = np.clip(self.pieces_per_charge * len(self._samples["train"]), *_PIECES_PER_EPOCH)
        return training_loader(math.ceil(count / self.batch_size), 1, self._seed, build)


def _thinned(charge: Charge) -> Charge:
    curve, rest = thinned(charge.curve, _THINNED_PERCENT), thinned(charge.rest, _THINNED_S)
    return replace(charge, curve=curve.astype(np.float32), rest=rest.astype(np.float32))


def _labelled(inputs: np.ndarray, labels: np.ndarray) -> Batch:
    return replace(as_batch(inputs), target=torch.from_numpy(labels))
