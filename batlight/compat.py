"""Keeps released names and stored data working. It may name SOC and SOH, unlike the core."""

import functools
import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

INITIAL_FLAG = "--initial-soc"

_PLUGINS = "batlight_plugins."
# By released package: its released names, each with today's path under `batlight_plugins`.
# An alias of a module covers all that is in the module. The longest alias that fits wins.
_ALIASES = {
    "batlight.data": {
        "Cell": "soh.cells.Cell",
        "CycleDataModule": "soh.discharge.datamodule.CycleDataModule",
        "DISCHARGED_AH": "common.channels.DISCHARGED_AH",
        "Discharge": "soh.discharge.sampler.Discharge",
        "INITIAL_SOC": "soc.target.INITIAL_SOC",
        "LoadScaling": "soc.data.load_scaling.LoadScaling",
        "REST_VOLTAGE": "common.channels.REST_VOLTAGE",
        "Recording": "soc.data.stretches.Recording",
        "Role": "soc.data.stretches.Role",
        "SensorFaults": "common.sensor_faults.SensorFaults",
        "Stretch": "soc.data.stretches.Stretch",
        "WindowDataModule": "soc.data.datamodule.WindowDataModule",
    },
    "batlight.metrics": {
        "end_of_life": "soh.discharge.target.end_of_life",
        "end_of_life_error": "soh.discharge.target.end_of_life_error",
    },
    "batlight_plugins": {
        "datamodules.kollmeyer": "datasets.kollmeyer",
        "datamodules.nasa": "datasets.nasa.datamodule",
        "datamodules.nasa.NasaSoc": "datasets.nasa.soc.NasaSoc",
        "datamodules.own_files": "soh.files",
        "datamodules.own_files.LabelledFiles": "common.own_files.labelled.LabelledFiles",
        "datamodules.own_files.LifeFiles": "life.files.LifeFiles",
        "datamodules.own_files.SocFiles": "soc.data.files.SocFiles",
        "datamodules.simulated_ageing": "soh.discharge.simulated",
        "datamodules.simulated_cells": "soh.charge.simulated",
        "datamodules.simulated_cells.SimulatedLives": "life.simulated.SimulatedLives",
        "datamodules.simulated_drive": "soc.data.simulated",
        "datamodules.simulated_drive.SimulatedPack": "pack.simulated.SimulatedPack",
        "embeddings.curve": "networks.embeddings",
        "embeddings.gated": "networks.embeddings",
        "embeddings.identity": "networks.embeddings",
        "embeddings.linear": "networks.embeddings",
        "embeddings.piece": "soh.charge.embedding",
        "encoders": "networks.encoders",
        "encoders.conformer": "networks.encoders.attention",
        "encoders.gru_tcn": "networks.encoders.tcn",
        "encoders.identity": "networks.encoders.tokenwise",
        "encoders.li_mamba": "networks.encoders.mamba",
        "encoders.mlp": "networks.encoders.tokenwise",
        "encoders.transformer": "networks.encoders.attention",
        "encoders.windowed.bidirectional": "networks.encoders.windowed",
        "encoders.windowed.dlinear": "networks.encoders.windowed",
        "encoders.windowed.informer": "networks.encoders.informer",
        "encoders.windowed.nbeats": "networks.encoders.windowed",
        "examples.ageing": "life.examples",
        "examples.ageing.write_logs": "soh.simulated_cell.write_logs",
        "examples.drives": "soc.examples",
        "fusion.avm": "networks.fusion",
        "fusion.fixed": "networks.fusion",
        "fusion.gate": "networks.fusion",
        "heads": "soc.heads",
        "heads.bms": "soc.heads.bms.head",
        "heads.ekf": "soc.heads.ekf.head",
        "heads.gated_charge": "soh.discharge.gated_charge",
        "heads.kalman": "soc.heads.filtered_readout",
        "heads.life": "life.head.head",
        "heads.local_ridge": "soh.discharge.local_ridge",
        "heads.mlp": "networks.heads.mlp",
        "heads.piece": "soh.charge.head",
        "losses.mae": "networks.losses",
        "losses.mae_derivative": "networks.losses",
        "losses.mse": "networks.losses",
        "losses.mse_l2": "networks.losses",
        "samplers.charges": "soh.charge.sampler.sampler",
        "samplers.discharges": "soh.discharge.sampler",
        "samplers.histories": "life.sampler",
        "spatial.depthwise": "networks.spatial",
        "spatial.graphconv": "networks.spatial",
        "spatial.mean": "networks.spatial",
        "spatial.spread": "networks.spatial",
        "targets.life": "life.target",
        "targets.soc": "soc.target",
        "targets.soh": "soh.discharge.target",
        "targets.soh_charge": "soh.charge.target",
        "tasks.life": "life.task",
        "tasks.soc": "soc.task",
        "tasks.soh": "soh.discharge.task",
        "tasks.soh_charge": "soh.charge.task",
    },
}
_PATHS = {f"{k}.{old}": _PLUGINS + new for k in _ALIASES for old, new in _ALIASES[k].items()}


def aliases(package: str) -> list[str]:
    return list(_ALIASES[package])


def _path_today(released: str) -> str | None:
    fitting = (old for old in _PATHS if f"{released}.".startswith(f"{old}."))
    alias = max(fitting, key=len, default=None)
    return alias and _PATHS[alias] + released.removeprefix(alias)


def resolve_alias(module: str, name: str) -> Any:
    """The `__getattr__` of a released module."""
    if not name.startswith("__") and (path := _path_today(f"{module}.{name}")):
        with suppress(AttributeError):
            return pkgutil.resolve_name(path)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class ReleasedModules:
    """An import hook. It gives each released module of the plugins as a module of aliases."""

    @classmethod
    def install(cls) -> None:
        # First, because git leaves an old folder in place if that holds a __pycache__.
        sys.meta_path.insert(0, cls())

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith(_PLUGINS):
            return None
        holds_aliases = any(old.startswith(f"{name}.") for old in _PATHS)
        try:
            found = holds_aliases or ((path := _path_today(name)) and find_spec(path))
        except ModuleNotFoundError:  # it names a class
            return None
        return ModuleSpec(name, self, is_package=True) if found else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(resolve_alias, module.__name__)


def with_initial_alias(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let `initial_soc_percent` stand for the argument `initial`."""

    @functools.wraps(method)
    def wrapper(*args: Any, initial_soc_percent: float | None = None, **kwargs: Any) -> Any:
        alias = {} if initial_soc_percent is None else {"initial": initial_soc_percent}
        return method(*args, **alias, **kwargs)

    signature, keyword = inspect.signature(method), inspect.Parameter.KEYWORD_ONLY
    added = inspect.Parameter("initial_soc_percent", keyword, default=None)
    parameters = [*signature.parameters.values(), added]
    vars(wrapper)["__signature__"] = signature.replace(parameters=parameters)
    return wrapper


def earlier_recipes(
    origins: Sequence[str],
    arguments: Sequence[str],
    named_checkpoint: Callable[[Sequence[str]], Any],
) -> dict[str, str]:
    """Packaged recipes to read in place of others, by name.

    `my_cells_soc` had the observer head. Settings that name that head or its options, and
    checkpoints that were trained without a guard, get the recipe that they were made for.
    `origins` name the recipe of each argument. The checkpoint is read only for that template.
    """
    if not any("my_cells_soc.yaml" in origin for origin in origins):
        return {}
    checkpoint = named_checkpoint(arguments)
    words = r"ObserverHead|\b(ocv_curve|anchor_points|memory_s|track_offset)\"?[=:]"
    head = checkpoint and checkpoint["network"].get("head", {}).get("class_path")
    unguarded = checkpoint and head != "bms" and not checkpoint["data"]["options"].get("guard")
    if unguarded or re.search(words, " ".join(arguments)):
        return {"my_cells_soc": "my_cells_soc_observer"}
    return {}


def with_earlier_encoder(arguments: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """`my_cells_soc` had an LSTM. Settings that give its options, but name no encoder, get one.

    Each argument comes after the name of its recipe.
    """
    own = " ".join(text for origin, text in arguments if "my_cells_soc.yaml" not in origin)
    sets_option = re.search(r'encoder(\.(?!class_path|help)|(=|": )\{"init_args")', own)
    names_one = re.search(r'encoder(\.class_path=|(=|": ")\w|(=|": )\{"class_path")', own)
    lstm = f"--model.encoder={_PLUGINS}networks.encoders.recurrent.LstmEncoder"
    added = [lstm, "--model.encoder.hidden_size=20", "--model.encoder.n_layers=1"]
    result = []
    for origin, text in arguments:
        needed = "my_cells_soc.yaml" in origin and sets_option and not names_one
        result += [(origin, argument) for argument in [text, *(added if needed else ())]]
    return result


def default_target(period_s: float | None) -> str:
    """For a `DataSpec` that names no target."""
    return "soh" if period_s is None else "soc"


def target_of_run(provenance: dict[str, Any]) -> str:
    """Older run folders name no target."""
    default = "soc" if provenance["data"].get("unit") == "recordings" else "soh"
    return provenance.get("target", default)


def migrate_checkpoint_from_2(entry: dict[str, Any]) -> None:
    """Version 2 named no target or task, and stored SOC's extra widths for SOH too."""
    data = entry["data"]
    entry["sampler"], entry["target"] = (
        data.pop("preprocessing"),
        default_target(data.get("period_s")),
    )
    entry["task"], data["options"] = None, {}
    if entry["target"] == "soh" and entry.get("intervals"):
        entry["intervals"] = {k: v for k, v in entry["intervals"].items() if "full_" not in k}
