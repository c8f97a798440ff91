"""The head for pieces of charges."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from batlight.data import ESTIMATE, SPREAD, Batch
from batlight.nn import Head, Layout, Outputs, State
from batlight_plugins.networks.heads.novelty import Novelty
from batlight_plugins.soh.charge.embedding import has_parts, require_pieces
from batlight_plugins.soh.charge.sampler import pieces
from batlight_plugins.soh.charge.target import NOVELTY

# Differences that are hardly worth noting, and what a sensor's noise and offset may add.
_LEVEL_VOLT, _SHAPE_VOLT, _KELVIN = 0.003, 0.0007, 3.0
_LENGTH_SHARE, _CURRENT_SHARE = 0.02, 0.05
_SHAPES = 4
_WIDENING, _MAX_SPREAD = 4.0, 25.0  # points for each unit of novelty over 1; and at most


class PieceHead(Head):
    """The SOH, its spread, and the novelty of the piece. A novelty over 1 widens the spread."""

    capabilities = frozenset({"export"})
    extras = (SPREAD, NOVELTY)
    basis: Tensor

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        require_pieces(inputs.data)
        self.readout = nn.Linear(inputs.width, 2)
        self.novel_piece, self.novel_rest = Novelty(_SHAPES + 5, 48), Novelty(_SHAPES + 3, 16)
        parts = inputs.data.length
        legendre = np.polynomial.legendre.legvander((2 * np.arange(parts) + 1) / parts - 1, _SHAPES)
        units = np.array([_LEVEL_VOLT] + [_SHAPE_VOLT] * _SHAPES)
        basis = legendre / np.sqrt(np.mean(legendre**2, 0)) / parts / units
        self.register_buffer("basis", torch.tensor(basis).float(), persistent=False)

    def _outlines(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """A few numbers for the piece, and for the rest: level, shape, length and conditions."""
        celsius = inputs[..., pieces.AT_CELSIUS].mean(1, keepdim=True) / _KELVIN
        current = inputs[..., pieces.AT_AMPERE].clamp(min=1e-9).log() / _CURRENT_SHARE
        piece, rest = (
            torch.cat(
                [
                    inputs[..., volt] @ self.basis,
                    inputs[:, -1:, size].clamp(min=1).log() / _LENGTH_SHARE,
                    celsius,
                ],
                1,
            )
            for volt, size in (
                (pieces.AT_VOLT, pieces.AT_CHARGED),
                (pieces.AT_RELAXATION, pieces.AT_RESTED),
            )
        )
        return torch.cat(
            [piece, current.mean(1, keepdim=True), current[:, -1:] - current[:, :1]], 1
        ), rest

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        inputs = torch.cat([batch.inputs for batch in training_data])
        models = self.novel_piece, self.novel_rest
        for model, outline, present in zip(
            models, self._outlines(inputs), has_parts(inputs), strict=True
        ):
            model.fit(outline[present[:, 0]])

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        return self.readout(tokens.mean(1))[:, 0]

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        estimate, log_spread = self.readout(tokens.mean(1)).float().unbind(1)
        spread, novelty = log_spread.clamp(-4, 4).exp(), torch.zeros_like(estimate)
        if not self.training:
            (piece, rest), (has_piece, has_rest) = (
                self._outlines(batch.inputs),
                has_parts(batch.inputs),
            )
            novelty = torch.maximum(
                has_piece[:, 0] * self.novel_piece(piece), has_rest[:, 0] * self.novel_rest(rest)
            )
            spread = (spread + _WIDENING * (novelty - 1).clamp(min=0)).clamp(max=_MAX_SPREAD)
        return {ESTIMATE: estimate, SPREAD: spread, NOVELTY: novelty}, state
