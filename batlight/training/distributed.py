"""The processes of one run. All of them train; rank zero alone decides, prints and writes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from lightning.pytorch import Trainer

from batlight.data import Batch
from batlight.errors import BatlightError

T = TypeVar("T")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def is_rank_zero() -> bool:
    return rank() == 0


def launch(trainer: Trainer) -> None:
    """Start and connect the processes now. `Trainer.fit` would, but they must agree on a folder."""
    if trainer.world_size > 1 and world_size() == 1:
        launcher, connect = trainer.strategy.launcher, trainer.strategy.setup_environment
        try:
            launcher.launch(connect, trainer=trainer) if launcher else connect()
        except ValueError as error:  # the launcher started another number of processes
            raise BatlightError(f"trainer.devices and trainer.num_nodes: {error}") from error


def shut_down() -> None:
    if world_size() > 1:
        dist.barrier()  # until rank zero has written all
        dist.destroy_process_group()


def on_rank_zero(work: Callable[[], T]) -> T:
    """Rank zero does `work` while the others wait. All get its result, or its refusal."""
    if world_size() == 1:
        return work()
    outcome: list[Any] = [None, None]
    if is_rank_zero():
        try:
            outcome[0] = work()
        except (BatlightError, OSError) as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome)
    if outcome[1]:
        raise outcome[1]
    return outcome[0]


def all_gather(value: T) -> list[T]:
    if world_size() == 1:
        return [value]
    gathered: list[Any] = [None] * world_size()
    dist.all_gather_object(gathered, value)
    return gathered


def shard(batch: Batch) -> tuple[Batch, float]:
    """This process's samples of a training batch, and the weight of their loss.

    With that weight, the mean of all processes' gradients is the gradient of the whole batch. A
    process for which no sample is left takes the first, with no weight.
    """
    if world_size() == 1:
        return batch, 1.0
    count = len(batch.inputs)
    if rank() >= count:
        return batch.part(slice(1)), 0.0
    share = batch.part(slice(rank(), None, world_size()))
    if batch.lengths is None or share.lengths is None:
        return share, world_size() * len(share.inputs) / count
    return share, world_size() * float(share.lengths.sum() / batch.lengths.sum())


def owns_batch(batch_number: int) -> bool:
    """Whether this process evaluates the batch. Only one does, so no batch counts twice."""
    return batch_number % world_size() == rank()
