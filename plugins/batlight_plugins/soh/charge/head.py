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
from batlight_plugins.soh.charge.trust import NOVELTY

# The units of novelty: differences that hardly matter, or that a sensor's errors may cause.
_LEVEL_VOLT = 0.003
_SHAPE_VOLT = 0.0007
_KELVIN = 3.0
_LENGTH_SHARE = 0.02
_CURRENT_SHARE = 0.05

_SHAPES = 4  # Legendre polynomials that describe a curve, beside its level
_WIDENING = 4.0  # points of spread for each unit of novelty over 1
_MAX_SPREAD = 25.0  # points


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
        """Describe the piece and the rest by their level, shape, length and conditions."""
        celsius = inputs[..., pieces.AT_CELSIUS].mean(1, keepdim=True) / _KELVIN
        current = inputs[..., pieces.AT_AMPERE].clamp(min=1e-9).log() / _CURRENT_SHARE
        outlines = []
        for volt, size in pieces.VOLT_AND_SIZE:
            shape = inputs[..., volt] @ self.basis
            length = inputs[:, -1:, size].clamp(min=1).log() / _LENGTH_SHARE
            outlines.append(torch.cat([shape, length, celsius], 1))
        load = [current.mean(1, keepdim=True), current[:, -1:] - current[:, :1]]
        return torch.cat([outlines[0], *load], 1), outlines[1]

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        inputs = torch.cat([batch.inputs for batch in training_data])
        piece, rest = self._outlines(inputs)
        has_piece, has_rest = has_parts(inputs)
        self.novel_piece.fit(piece[has_piece[:, 0]])
        self.novel_rest.fit(rest[has_rest[:, 0]])

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        return self.readout(tokens.mean(1))[:, 0]

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        estimate, log_spread = self.readout(tokens.mean(1)).float().unbind(1)
        spread, novelty = log_spread.clamp(-4, 4).exp(), torch.zeros_like(estimate)
        if not self.training:
            piece, rest = self._outlines(batch.inputs)
            has_piece, has_rest = has_parts(batch.inputs)
            novelty = torch.maximum(
                has_piece[:, 0] * self.novel_piece(piece), has_rest[:, 0] * self.novel_rest(rest)
            )
            spread = (spread + _WIDENING * (novelty - 1).clamp(min=0)).clamp(max=_MAX_SPREAD)
        return {ESTIMATE: estimate, SPREAD: spread, NOVELTY: novelty}, state
