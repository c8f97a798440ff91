"""Imported by the server that forks the workers. A process's first fit is slow, so it runs here."""

import gc
import importlib
import io
import tempfile
from contextlib import redirect_stdout


def _warm_up():
    import pytest
    import torch

    from batlight import registry
    from batlight.cli.main import main
    from tests.drawing import stop_drawing
    from tests.helpers import TINY
    from tests.processes import NO_KERNELS

    importlib.import_module("batlight.cli.study")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # a fork would lose the threads of OpenMP, and wait for them
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        stop_drawing(patch)
        with redirect_stdout(io.StringIO()):
            main(["fit", *TINY, NO_KERNELS, f"--run_dir={folder}/run"])
    torch.set_num_threads(threads)
    registry.plugins.cache_clear()  # a test may install a plugin for its worker


gc.disable()  # collecting is a third of the time of the imports
_warm_up()
gc.freeze()
gc.set_threshold(50_000)
gc.enable()
