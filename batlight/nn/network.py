"""One network from its slots: scaling, embedding, for a pack a spatial encoder, encoder, head."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from batlight.data import ESTIMATE, GAP_S, Batch, Cause, DataSpec
from batlight.data.scaling import Scaler
from batlight.errors import BatlightError
from batlight.nn.gaps import Advance, afresh_after_gaps
from batlight.nn.model import Model, build_slot
from batlight.nn.slots import (
    Embedding,
    Encoder,
    Head,
    Layout,
    Outputs,
    Slot,
    Spatial,
    State,
    tensors_of,
)

_FOLD_CELLS = "batch time cell channel -> (batch cell) time channel"
_UNFOLD_CELLS = "(batch cell) time channel -> batch time cell channel"


class Network(Model):
    """Each factory gets the layout before its slot.

    With a spatial encoder, the embedding sees each cell as a sequence of its own, with the pack's
    channels and that cell's. Without one, the cells' columns are channels like any other.
    """

    def __init__(
        self,
        spec: DataSpec,
        embedding: Callable[[Layout], Embedding] | None,
        encoder: Callable[[Layout], Encoder] | None,
        head: Callable[[Layout], Head] | None,
        spatial: Callable[[Layout], Spatial] | None = None,
    ) -> None:
        super().__init__(spec)
        if spatial and not spec.pack:
            raise BatlightError("model.spatial needs the cells of a pack. Set data.pack.")
        self.input_scaler = Scaler(len(spec.channels), spec.scaling)
        self.target_scaler = Scaler(1)
        embedded = spec.of_one_cell() if spatial else spec
        layout = Layout(data=embedded, length=spec.length, width=len(embedded.channels))
        self.embedding = build_slot("embedding", embedding, layout)
        layout = replace(self.embedding.outputs, data=spec)
        self.spatial = build_slot("spatial", spatial, layout) if spatial else None
        layout = self.spatial.outputs if self.spatial else layout
        self.encoder = build_slot("encoder", encoder, layout)
        self.head = build_slot("head", head, self.encoder.outputs)
        if self.encoder.inputs.cls_index == 0 and "causal" in self.encoder.capabilities:
            raise BatlightError(
                f"The encoder {self.slot_name('encoder')!r} is causal, so a class token at the "
                "head would see no data. Move the token to the middle or the tail."
            )

    @property
    def slots(self) -> dict[str, Slot]:
        return {key: child for key, child in self.named_children() if isinstance(child, Slot)}

    @property
    def calibrated(self) -> bool:
        return bool(self.input_scaler.fitted)

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        inputs = torch.cat([batch.inputs.flatten(0, -2) for batch in training_data])
        measured = self.spec.sampler.measured if self.spec.has_sampler else np.asarray
        values = measured(inputs.numpy())  # a channel that is NaN throughout gets the range 0 to 0
        limits = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])
        self.input_ranges = dict(zip(self.spec.channels, limits.T.tolist(), strict=True))
        self.input_scaler.fit(inputs)
        if pack := self.spec.pack:  # one scale for all cells, which keeps their differences
            shared = Scaler(len(pack.channels), self.spec.scaling)
            shared.fit(inputs[:, -len(pack.columns) :])
            self.input_scaler.mean[-len(pack.columns) :] = shared.mean.repeat(pack.cells)
            self.input_scaler.std[-len(pack.columns) :] = shared.std.repeat(pack.cells)
        targets = [batch.target.flatten() for batch in training_data if batch.target is not None]
        self.target_scaler.fit(torch.cat(targets))
        for slot in self.slots.values():
            per_cell = self.spatial and slot is self.embedding
            slot.calibrate(list(map(self._cells, training_data)) if per_cell else training_data)

    def _cells(self, batch: Batch) -> Batch:
        """The batch with one sequence for each cell of each pack."""
        assert self.spec.pack is not None
        count = self.spec.pack.cells
        return Batch(
            inputs=rearrange(self.spec.by_cell(batch.inputs), _FOLD_CELLS),
            time_s=batch.time_s.repeat_interleave(count, 0),
            context={k: v.repeat_interleave(count, 0) for k, v in batch.context.items()},
        )

    def embedding_inputs(self, batch: Batch) -> tuple[Tensor, Batch]:
        """The arguments of the embedding."""
        scaled = self.input_scaler(batch.inputs)
        if not self.spatial:
            return scaled, batch
        return rearrange(self.spec.by_cell(scaled), _FOLD_CELLS), self._cells(batch)

    def _pool(self, tokens: Tensor, batch: Batch) -> Tensor:
        if not self.spatial:
            return tokens
        return self.spatial(rearrange(tokens, _UNFOLD_CELLS, batch=len(batch.inputs)))

    def _encode(self, batch: Batch) -> Tensor:
        return self.encoder(self._pool(self.embedding(*self.embedding_inputs(batch)), batch))

    def _tokens(self, batch: Batch) -> Tensor:
        """As in a stream, the embedding and the encoder start afresh after each gap."""
        if GAP_S not in batch.context or not batch.context[GAP_S][:, 1:].any():
            return self._encode(batch)
        begins = batch.context[GAP_S] > 0
        begins[:, 0] = True
        sample, start = begins.nonzero().unbind(1)
        steps = torch.arange(begins.shape[1], device=begins.device)
        rows = (start[:, None] + steps).clamp(max=len(steps) - 1)
        stretches = Batch(
            inputs=batch.inputs[sample[:, None], rows],
            time_s=batch.time_s[sample],
            context={k: v[sample] for k, v in batch.context.items() if v.ndim == 1},
        )
        stretch = begins.flatten().cumsum(0).view_as(begins) - 1
        return self._encode(stretches)[stretch, steps - start[stretch]]

    @property
    def extras(self) -> tuple[str, ...]:
        return self.head.extras

    @property
    def outlasts_gaps(self) -> bool:
        return self.head.outlasts_gaps

    @property
    def causes(self) -> tuple[Cause, ...]:
        return (*super().causes, *self.head.causes)

    def forward(self, batch: Batch) -> Tensor:
        batch = _without_labels(batch)
        return self._in_units(self.head(self._tokens(batch), batch), batch)

    def outputs(self, batch: Batch) -> Outputs:
        if not self.extras:
            return super().outputs(batch)
        batch, state = _without_labels(batch), self.head.initial_state(len(batch.inputs))
        outputs, _ = self.head.advance_outputs(self._tokens(batch), batch, state)
        return outputs | {ESTIMATE: self._in_units(outputs[ESTIMATE], batch)}

    def initial_state(self, batch_size: int) -> State:
        return (*self._before_head(batch_size), self.head.initial_state(batch_size))

    def _before_head(self, batch_size: int) -> State:
        cells = self.spec.pack.cells if self.spatial and self.spec.pack else 1
        embedded = self.embedding.initial_state(batch_size * cells)
        return embedded, self.encoder.initial_state(batch_size)

    def released_tensors(self, state: State) -> list[Tensor]:
        return list(tensors_of(state))[: -self.head.added_states or None]

    def advance(self, batch: Batch, state: State) -> tuple[Tensor, State]:
        outputs, state = self.advance_outputs(batch, state)
        return outputs[ESTIMATE], state

    def advance_outputs(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        return self._advance(self._advance_tokens, _without_labels(batch), state)

    def advance_across_gaps(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        if not self.outlasts_gaps:
            return super().advance_across_gaps(batch, state)
        encode = partial(afresh_after_gaps, self._advance_tokens, self._before_head)
        return self._advance(encode, _without_labels(batch), state)

    def _advance_tokens(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        tokens, embedded = self.embedding.advance(*self.embedding_inputs(batch), state[0])
        tokens, encoded = self.encoder.advance(self._pool(tokens, batch), state[1])
        return {"tokens": tokens}, (embedded, encoded)

    def _advance(self, encode: Advance, batch: Batch, state: State) -> tuple[Outputs, State]:
        encoded, before_head = encode(batch, state[:-1])
        outputs, estimated = self.head.advance_outputs(encoded["tokens"], batch, state[-1])
        outputs[ESTIMATE] = self._in_units(outputs[ESTIMATE], batch)
        return outputs, (*before_head, estimated)

    def _in_units(self, estimate: Tensor, batch: Batch) -> Tensor:
        # Half precision would round a percentage to about half a point.
        estimate = estimate.to(batch.inputs.dtype)
        if not self.head.gives_percent:
            estimate = self.target_scaler.inverse(estimate)
        limits = None if self.training else self.spec.target.limits  # clipping stops gradients
        return estimate.clamp(*limits) if limits else estimate


def _without_labels(batch: Batch) -> Batch:
    return replace(batch, target=None, index=None, lengths=None)
