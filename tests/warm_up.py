"""Imported by the server that forks the workers. A process's first fit is slow, so it runs here."""

import gc
import io
import tempfile
from contextlib import redirect_stdout

import pytest
import torch

from batlight import registry
from batlight.cli.main import main
from tests.drawing import stop_drawing
from tests.helpers import TINY
from tests.processes import NO_KERNELS

threads = torch.get_num_threads()
torch.set_num_threads(1)  # a fork would lose the threads of OpenMP, and wait for them
with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
    stop_drawing(patch)
    with redirect_stdout(io.StringIO()):
        main(["fit", *TINY, NO_KERNELS, f"--run_dir={folder}/run"])
torch.set_num_threads(threads)
registry.plugins.cache_clear()  # a test may install a plugin for its worker
gc.freeze()
