"""Spare the tests work that no test can observe. A command in its own process does all of it."""

import copy
import functools
import hashlib
import os
from contextlib import contextmanager
from contextvars import copy_context
from pathlib import Path

import pytest
import torch._export.utils
from lightning.fabric.utilities import registry
from lightning.pytorch.cli import LightningArgumentParser
from torch.fx import _lazy_graph_module
from torch.onnx._internal._lazy_import import onnxscript_apis

from batlight.errors import BatlightError
from batlight.export.c import toolchain
from batlight.registry import resolve

PARSED = {}
_MEASURE = toolchain._measure_for_cortex_m7


def take_shortcuts(patch):
    _remember_parsed_options(patch)
    _remember_parsed_commands(patch)
    _remember_simulated_cells(patch)
    _remember_fitted_ekfs(patch)
    patch.setattr(os, "fsync", lambda descriptor: None)  # it matters only if the power fails
    patch.setattr(toolchain, "_measure_for_cortex_m7", _no_cross_compiler)
    # A trace generates the Python code of a graph only when something runs it.
    patch.setattr(_lazy_graph_module, "_use_lazy_graph_module_flag", True, raising=False)
    _remember(patch, registry, "entry_points")  # each Trainer searches all packages for callbacks
    _remember(patch, torch._export.utils, "_materialize_cpp_cia_ops")  # each trace lists operators
    _remember(patch, onnxscript_apis, "get_torchlib_ops")  # each ONNX export parses their source


def _no_cross_compiler(folder, prefix):
    raise BatlightError("This test does not look at the memory.")


@contextmanager
def cross_compiler():
    """Within it, a C export measures its memory, as it does for a user."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(toolchain, "_measure_for_cortex_m7", _MEASURE)
        yield


def _remember(patch, owner, name):
    if hasattr(owner, name):  # another version of the library may lack it
        patch.setattr(owner, name, functools.cache(getattr(owner, name)))


def _remember_parsed_options(patch):
    parse = LightningArgumentParser.parse_object

    def parse_once(parser, *arguments, **options):
        # The modes of jsonargparse, such as a lenient check, are context variables.
        modes = frozenset((k, v) for k, v in copy_context().items() if isinstance(v, bool | str))
        if (key := (parser, modes, repr((arguments, options)))) not in PARSED:
            PARSED[key] = parse(parser, *arguments, **options)
        return PARSED[key].clone()

    patch.setattr(LightningArgumentParser, "parse_object", parse_once)


def _remember_parsed_commands(patch):
    """Many commands differ only in their run folder."""
    parse = LightningArgumentParser.parse_args

    def parse_once(parser, arguments=None, *others, **options):
        if others or options or not parser.prog.startswith("batlight") or not arguments:
            return parse(parser, arguments, *others, **options)
        folders = [word for word in arguments if str(word).startswith("--run_dir=")]
        key = parser, repr([word in folders or word for word in arguments])
        if key not in PARSED:
            PARSED[key] = parse(parser, arguments)
            return PARSED[key].clone()
        config = PARSED[key].clone()
        if folders:
            config["run_dir"] = Path(folders[-1].partition("=")[2])
        return config

    patch.setattr(LightningArgumentParser, "parse_args", parse_once)


def _remember_simulated_cells(patch):
    """The released runs in the fixtures show that a name always gives the same cell."""
    datamodule, cells = resolve("datamodules", "simulated_ageing"), {}
    simulate = datamodule.load_cell

    def simulate_once(data, name):
        if (key := (data.cycles, name)) not in cells:
            cells[key] = simulate(data, name)
        return copy.deepcopy(cells[key])

    patch.setattr(datamodule, "load_cell", simulate_once)


def _remember_fitted_ekfs(patch):
    """Every SOC fit has this baseline, and most have the same training data."""
    ekf, weights = resolve("heads", "ekf_2rc"), {}
    calibrate = ekf.calibrate

    def calibrate_once(head, batches):
        data = hashlib.sha256()
        for batch in (batch for batch in batches if batch.target is not None):
            data.update(batch.inputs.numpy().tobytes() + batch.target.numpy().tobytes())
        spec, shapes = head.inputs.data, [batch.inputs.shape for batch in batches]
        key = repr((data.digest(), shapes, spec.channels, spec.period_s, spec.rated_capacity_ah))
        if key not in weights:
            calibrate(head, batches)
            weights[key] = copy.deepcopy(head.state_dict())
        head.load_state_dict(weights[key])

    patch.setattr(ekf, "calibrate", calibrate_once)
