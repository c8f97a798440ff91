"""Commands and code in processes of their own."""

import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from batlight.cli.main import main
from tests.drawing import stop_drawing

# Importing takes longer than a tiny fit, so one server imports, and then only forks.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["tests.warm_up"])

# Each worker would compile the Mamba kernels anew, which takes longer than its fit.
NO_KERNELS = "--model.encoder=gru"

_PATIENCE_S = 150


def _run(program, arguments, variables, log, draws):
    os.environ.update(variables)
    if not draws:
        stop_drawing(pytest.MonkeyPatch())
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    sys.argv = ["batlight", *arguments]
    sys.exit(program())


class Worker:
    """A command in the background, with this process's import path and environment."""

    def __init__(self, *arguments, program=main, draws=False, **variables):
        handle, self.log = tempfile.mkstemp(".log", dir=".")
        os.close(handle)
        details = program, arguments, os.environ | variables, self.log, draws
        self.process = FORKS.Process(target=_run, args=details, daemon=True)
        self.process.start()

    def wait_for(self, condition):
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            assert self.process.is_alive(), Path(self.log).read_text()
            assert time.monotonic() < deadline
            time.sleep(0.005)

    def finish(self, status=0):
        """Its output. A negative status is the signal that ended it."""
        self.process.join(_PATIENCE_S)
        self.process.kill()
        output = Path(self.log).read_text()
        assert self.process.exitcode == status, output
        return output

    def kill(self):
        self.process.kill()
        return self.finish(-9)


def torchrun():
    """The real launcher, as a `Worker`'s program. It forks too."""
    from torch.distributed import run

    multiprocessing.current_process().daemon = False  # or it may have no child
    run.main(["--start-method=fork", "--run-path", *sys.argv[1:]])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def run_python(code, **options):
    """The output of `code` in a fresh interpreter."""
    code = f"import gc; gc.disable()\n{code}"  # collecting is a third of the time of the imports
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
