"""Refuse to use a checkpoint with a recipe or data that would give a misleading result."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor

from batlight.data.datamodule import DataSummary
from batlight.errors import BatlightError
from batlight.nn import Model
from batlight.runs.checkpoint import Checkpoint, describe
from batlight.runs.folder import RunFolder
from batlight.runs.recipes import read_mapping
from batlight.training.console import print_field

# Where the data lies and how a step is computed do not change what is learned.
_MAY_CHANGE = ("data.root", "model.micro_batch_size", "model.optimizer.fused")


def check_network(saved: Checkpoint, network: Model) -> None:
    """The recipe must describe the checkpoint's network and preprocessing."""
    saved.check_plugins(network)
    then, now = (
        {"model": d["network"], "data": {key: d[key] for key in ("sampler", "target")} | d["data"]}
        for d in (saved.entry, describe(network))
    )
    then["model"] = dict.fromkeys(now["model"]) | then["model"]  # a slot that was added differs too
    _refuse_differences(saved, then, now)


def check_resumable(
    saved: Checkpoint, recipe: dict[str, Any], data: DataSummary, trainer: Trainer
) -> None:
    """A resumed fit may change the trainer and the data's location, and nothing else."""
    if not saved.resumable:
        raise BatlightError(f"{saved.path} holds weights only. Resume from the run's last.ckpt.")
    origin, done = RunFolder(saved.path.parent), saved.content["epoch"] + 1
    if not origin.best.is_file():
        raise BatlightError(f"{origin.best} is missing. A fit resumes from its whole run folder.")
    if trainer.max_epochs is not None and 0 < trainer.max_epochs < done:
        raise BatlightError(f"{saved.path} has {done} finished epochs. Raise trainer.max_epochs.")
    if origin.config.is_file():
        stored = read_mapping(origin.config)
        then = {key: stored.get(key) for key in ("seed_everything", "model", "data")}
        _refuse_differences(saved, then, recipe)
    then, now = saved.entry["cells"], data.fingerprints_by_split()
    if then == now:
        return
    same_names = {k: set(v) for k, v in then.items()} == {k: set(v) for k, v in now.items()}
    if not (same_names and _predates_correction(saved, data)):
        raise BatlightError(f"{saved.path} was trained on other data. Start a new run.")
    print_field("Note", "This release corrects some labels or samples with which the run began.")


def _predates_correction(saved: Checkpoint, data: DataSummary) -> bool:
    """Whether the same files may have had other fingerprints in the release that wrote it."""
    return data.corrected and not saved.entry.get("corrected")


def check_unseen(saved: Checkpoint, data: DataSummary) -> None:
    """A cell that the checkpoint learned from, under any name, is no test cell."""
    tested, then = data.fingerprints_by_split()["test"], saved.entry["cells"]
    earlier = {name: own for cells in then.values() for name, own in cells.items()}
    if _predates_correction(saved, data) and earlier.keys() == data.fingerprints.keys():
        tested = {name: earlier[name] for name in tested}
    for name, fingerprint in tested.items():
        if fingerprint in saved.seen_cells:
            raise BatlightError(
                f"The test {data.unit} include {name}, but {saved.path} was trained or validated "
                f"on it. Test on other {data.unit}."
            )


def check_fine_tuning(saved: Checkpoint, network: Model) -> None:
    """The recipe must name the same parts and channels, and give every weight the same shape.

    The fusion may be another, so that several can be tried on the same branches.
    """
    saved.check_plugins(network)
    entries = saved.entry, describe(network)
    found = list(_differences("", *map(_parts, entries)))
    if not found and _shapes(saved.weights) != _shapes(network.state_dict()):
        found = [*_differences("", *map(_sizes, entries)), ("model", "other sizes", "its own")]
    for key, before, after in found:
        raise BatlightError(
            f"--init_from: {key} is {after!r} in the recipe, but {before!r} in {saved.path}. "
            "Fine-tuning needs the same network and channels; set it to that."
        )


def _parts(entry: dict[str, Any]) -> dict[str, Any]:
    slots = {key: slot["class_path"] for key, slot in entry["network"].items() if key != "fusion"}
    data = {key: (entry | entry["data"])[key] for key in ("sampler", "channels", "scaling")}
    return {"model": slots, "data": data}


def _sizes(entry: dict[str, Any]) -> dict[str, Any]:
    return {"model": entry["network"], "data": {"length": entry["data"]["length"]}}


def _shapes(weights: Mapping[str, Tensor]) -> dict[str, Any]:
    return {name: value.shape for name, value in weights.items() if not name.startswith("fusion.")}


def _refuse_differences(saved: Checkpoint, then: dict[str, Any], now: dict[str, Any]) -> None:
    for key, before, after in _differences("", then, now):
        if key not in _MAY_CHANGE:
            raise BatlightError(
                f"{key} is {after!r} in the recipe, but {saved.path} was trained with {before!r}. "
                f"Use --config {RunFolder(saved.path.parent).config}, or start a new run."
            )


def _differences(prefix: str, then: Any, now: Any) -> Iterator[tuple[str, Any, Any]]:
    """Only the keys of `then` count: a later release may add options, with the old behaviour."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            path = prefix if key in ("init_args", "class_path") else f"{prefix}.{key}".lstrip(".")
            yield from _differences(path, value, now.get(key))
    elif then != now:
        yield prefix, then, now
