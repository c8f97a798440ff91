"""A stream's saved state: its content, its version and its checksum."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from batlight.data import ESTIMATE, STATUS, Battery
from batlight.errors import BatlightError
from batlight.inference.runner import ELAPSED_S, FIRST, Runner
from batlight.nn import Model
from batlight.nn.extended import without_limits
from batlight.nn.slots import tensors_of

VERSION = 2  # version 1 has no checksum, no status, and nothing that was added since
_CHECKSUM = "checksum"


def state_of(runner: Runner, battery: Battery) -> dict[str, Any]:
    network, last = runner.network, runner.at_last_step
    target, further = network.spec.target, (*network.extras, STATUS)
    state: dict[str, Any] = {
        "model": network.fingerprint(),
        "resampler": runner.resampler.state.tolist(),
        "network": [tensor.flatten().tolist() for tensor in tensors_of(runner.state)],
        "steps": runner.steps,
        target.initial_column: None if math.isnan(runner.initial) else runner.initial,
        f"latest_{target.unit}": last[ESTIMATE],
        f"first_{target.unit}": last[FIRST],
        "extras": {name: last[name] for name in further if not math.isnan(last[name])},
        "skipped": dict(runner.skipped),
        "failed": dict(runner.failed),
    }
    state |= {"limited": True} if battery.voltage_limits else {}
    if battery.cells:
        state["pack"] = {"series": battery.series, "cells": list(battery.cells)}
        state["pack"]["balancing"] = list(battery.balancing)
    return state


def battery_in(state: Mapping[str, Any], given: Battery) -> Battery:
    """The user's battery, with the cells that the state's first samples had."""
    if not (pack := state.get("pack")):
        return given
    series = given.series if given.series > 1 else int(pack["series"])
    cells, balancing = tuple(pack["cells"]), tuple(pack["balancing"])
    return replace(given, series=series, cells=cells, balancing=balancing)


def restore(runner: Runner, battery: Battery, state: Mapping[str, Any]) -> None:
    """Put a new runner where the state's stood. Its counts of samples stay at zero."""
    network, resampler = runner.network, state["resampler"]
    saved_tensors = tensors_of if state["version"] > 1 else network.released_tensors
    if state["version"] == 1:
        resampler = runner.resampler.widened(resampler)
    arrays = [runner.resampler.state, *(t.numpy() for t in saved_tensors(runner.state))]
    saved, limited = [resampler, *state["network"]], bool(battery.voltage_limits)
    if state["version"] > 1 and limited != ("limited" in state):  # the rest starts afresh
        shared = 1 + len([*tensors_of(without_limits(network).initial_state(1))])
        arrays, saved = arrays[:shared], saved[:shared]
    for array, values in zip(arrays, saved, strict=True):
        array[...] = np.asarray_chkfinite(values, np.float64).reshape(array.shape)
    runner.steps, last, unit = int(state["steps"]), runner.at_last_step, network.spec.target.unit
    last[ESTIMATE] = float(state[f"latest_{unit}"])
    last[FIRST] = float(state.get(f"first_{unit}", 0.0))
    if runner.steps:
        last[ELAPSED_S] = (runner.steps - 1) * runner.resampler.period_s
        extras = {STATUS: 0} | state.get("extras", {})
        last |= {name: float(extras[name]) for name in (*network.extras, STATUS)}
        if "limited" in state:
            runner.request()


def sealed(state: dict[str, Any]) -> dict[str, Any]:
    state = {"version": VERSION} | state
    return state | {_CHECKSUM: _checksum(state)}


def require_from(network: Model, state: Mapping[str, Any]) -> None:
    if state["version"] > VERSION:
        raise BatlightError("This stream state is from a newer batlight. Upgrade batlight.")
    if state["model"] != network.fingerprint():
        raise BatlightError("This stream state is from another model. Start a new stream.")


def require_intact(state: Mapping[str, Any]) -> None:
    if (state["version"] > 1 or _CHECKSUM in state) and state.get(_CHECKSUM) != _checksum(state):
        raise BatlightError(
            "This stream state is damaged: its checksum is wrong or missing. Load an earlier "
            "copy, or start a new stream."
        )


def _checksum(state: Mapping[str, Any]) -> str:
    """A store may reorder the keys, write 1 for 1.0, and drop the sign of a zero."""

    def number(text: str) -> float:
        return float(text) + 0.0

    text = json.dumps({key: value for key, value in state.items() if key != _CHECKSUM})
    plain = json.loads(text, parse_int=number, parse_float=number)
    return f"{zlib.crc32(json.dumps(plain, sort_keys=True).encode()):08x}"
