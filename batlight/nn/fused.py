"""Several networks, whose estimates a fusion weighs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from batlight.data import Batch, DataSpec, Split
from batlight.errors import BatlightError
from batlight.nn.model import Fused, Model, build_slot
from batlight.nn.network import Network
from batlight.nn.slots import Fusion, Layout, Slot, State, tensors_of


class FusedNetwork(Model):
    """`branches` gives each one's slot factories by name, as `Network` takes them.

    The fusion sees the branches' errors only after its `feedback_steps`, and no branch sees a
    label. It does not steer their training: each branch learns from its own loss.
    """

    def __init__(
        self,
        spec: DataSpec,
        branches: Mapping[str, Mapping[str, Any]],
        fusion: Callable[[Layout], Fusion] | None,
    ) -> None:
        super().__init__(spec)
        if len(branches) < 2:
            raise BatlightError(f"A fusion needs two or more model.branches, not {len(branches)}.")
        self.names, self.networks = list(branches), nn.ModuleList()
        for name, factories in branches.items():
            if not name.isidentifier():
                raise BatlightError(f"model.branches: name {name!r} with letters, digits and _.")
            try:
                self.networks.append(Network(spec, **factories))
            except BatlightError as error:
                message = str(error).replace("model.", f"model.branches.{name}.")
                raise BatlightError(message if name in message else f"{name}: {message}") from error
        layout = Layout(data=spec, length=spec.length, width=len(branches))
        self.fusion = build_slot("fusion", fusion, layout)
        if (delay := self.fusion.feedback_steps) is not None and delay < 1:
            raise BatlightError("model.fusion: feedback must come at least one step late.")

    @property
    def branches(self) -> dict[str, Network]:
        networks: Any = self.networks
        return dict(zip(self.names, networks, strict=True))

    @property
    def slots(self) -> dict[str, Slot]:
        return {
            f"branches.{name}.{key}": slot
            for name, network in self.branches.items()
            for key, slot in network.slots.items()
        } | {"fusion": self.fusion}

    @property
    def feedback_steps(self) -> int | None:
        return self.fusion.feedback_steps

    @property
    def outline(self) -> str:
        branches = " | ".join(network.outline for network in self.branches.values())
        return f"({branches}) > {self.slot_name('fusion')}"

    @property
    def mode(self) -> str:
        steps, name = self.fusion.feedback_steps, self.slot_name("fusion")
        if steps is None or self.spec.period_s is None:
            return f"fusion {name} without feedback"
        return f"fusion {name} with the reference {steps * self.spec.period_s:g} s late"

    @property
    def calibrated(self) -> bool:
        return all(network.calibrated for network in self.branches.values())

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        for network in self.branches.values():
            network.calibrate(training_data)
            self.input_ranges = network.input_ranges
        self.fusion.calibrate(training_data)

    def figures(self, data: Any, split: Split) -> dict[str, Any]:
        return self.fusion.figures(self.eval(), data, split) | {
            f"{key}_{name}": figure
            for name, network in self.branches.items()
            for key, figure in network.figures(data, split).items()
        }

    @torch.no_grad()
    def fit_fusion(self, validation_data: Iterable[Batch]) -> None:
        estimates: list[Tensor] = []
        targets: list[Tensor] = []
        for batch in validation_data:
            assert batch.target is not None
            estimates += self._in_steps(self._estimates(batch)).unbind()
            targets += self._in_steps(batch.target).unbind()
        self.fusion.fit(estimates, targets)

    def _estimates(self, batch: Batch) -> Tensor:
        estimates = {name: network(batch) for name, network in self.branches.items()}
        shapes = {name: tuple(values.shape) for name, values in estimates.items()}
        if len(set(shapes.values())) > 1:
            raise BatlightError(
                f"The branches give different shapes, {shapes}. Change their heads."
            )
        return torch.stack(list(estimates.values()), -1)

    def _in_steps(self, values: Tensor) -> Tensor:
        """To a fusion, a single estimate is a sequence of one step."""
        return values if self.spec.per_step else values[:, None]

    def fuse(self, batch: Batch) -> Fused:
        """With feedback, `batch.target` is the reference: NaN, or None, where there is none."""
        branches = self._estimates(batch)
        estimates, errors = self._in_steps(branches.detach()), None
        if (delay := self.fusion.feedback_steps) and batch.target is not None:
            errors = torch.full_like(estimates, torch.nan)
            errors[:, delay:] = (estimates - batch.target[..., None])[:, :-delay]
        state = self.fusion.initial_state(len(estimates))
        weights = self.fusion.weigh(estimates, errors, state)[0].to(branches).view_as(branches)
        return Fused((weights * branches.detach()).sum(-1), branches, weights)

    def forward(self, batch: Batch) -> Tensor:
        return self.fuse(batch).estimate

    def initial_state(self, batch_size: int) -> State:
        parts: list[Any] = [*self.branches.values(), self.fusion]
        return tuple(part.initial_state(batch_size) for part in parts)

    def released_tensors(self, state: State) -> list[Tensor]:
        pairs = zip(self.branches.values(), state, strict=False)
        return [
            *(t for net, part in pairs for t in net.released_tensors(part)),
            *tensors_of(state[-1]),
        ]

    def advance(self, batch: Batch, state: State) -> tuple[Tensor, State]:
        *branch_states, fusion_state = state
        pairs = zip(self.branches.values(), branch_states, strict=True)
        outputs, states = zip(*(net.advance(batch, part) for net, part in pairs), strict=True)
        estimates = torch.stack(outputs, -1)
        weights, fused = self.fusion.weigh(estimates, None, fusion_state)
        return (weights.to(estimates) * estimates).sum(-1), (*states, fused)
