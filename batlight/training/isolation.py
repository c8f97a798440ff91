"""Keep what a fit changes in the process from reaching its caller."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from batlight.terminal import lenient_output

_NO_DEPRECATIONS = "JSONARGPARSE_DEPRECATION_WARNINGS"  # they concern its version 5
_VARIABLES = (_NO_DEPRECATIONS, "PL_GLOBAL_SEED", "PL_SEED_WORKERS", "CUBLAS_WORKSPACE_CONFIG")


@contextmanager
def isolated() -> Iterator[None]:
    """Silence Lightning's banners and tips. Afterwards, restore all global settings and seeds."""
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), ExitStack() as restore:
        restore.enter_context(lenient_output())
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
        for name in _VARIABLES:
            restore.callback(_set_variable, name, os.environ.get(name))
        restore.callback(setattr, rank_zero_only, "rank", rank_zero_only.rank)  # type: ignore[attr-defined]
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_num_threads, torch.get_num_threads())
        restore.callback(torch.set_deterministic_debug_mode, torch.get_deterministic_debug_mode())
        if threading.current_thread() is threading.main_thread():  # Lightning mutes a second Ctrl-C
            restore.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        warnings.filterwarnings("ignore", category=PossibleUserWarning)  # such as on workers
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")  # from Lightning's use of torch
        warnings.filterwarnings("ignore", message=".*the hooks will not be called on every batch")
        os.environ.setdefault(_NO_DEPRECATIONS, "off")
        yield


def _set_variable(name: str, value: str | None) -> None:
    os.environ.pop(name, None)
    os.environ.update({} if value is None else {name: value})
