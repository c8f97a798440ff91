"""Real processes, on this machine and under a Dask scheduler on loopback."""

import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.fleet_files import FLAGS, assert_same, summary, write_fleet
from tests.processes import free_port

pytestmark = pytest.mark.slow

BATTERIES = 12
# It reads no file. It kills the process that meets one file, and makes those of another wait.
TRAP = """
import os, time
from pathlib import Path
from batlight.io import Reader

class Trap(Reader):
    def claims(self, path, head):
        if path.name == "fatal.csv":
            os._exit(1)
        if path.parent.name == "b5" and (gate := path.parents[2] / "gate").exists():
            (gate / str(os.getpid())).touch()
            while gate.exists():
                time.sleep(0.01)
        return False
"""


@pytest.fixture
def start(cli, install, monkeypatch):
    """Starts a program. `expected` is the output of one undisturbed process."""
    write_fleet(BATTERIES)
    assert cli("fleet", *FLAGS, "--workers=1", "-o", "expected").status == 0
    install("trap", "[batlight.readers]\ntrap = trap:Trap", TRAP)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()))
    started = []

    def run(module, *arguments, **options):
        started.append(psutil.Popen([sys.executable, "-m", module, *arguments], **options))
        return started[-1]

    yield run
    for process in started:
        if process.poll() is None:
            process.kill()
        process.wait()
    sys.modules.pop("trap", None)


def wait_for(condition):
    deadline = time.monotonic() + 150
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def worker_at_the_gate():
    return psutil.Process(int(wait_for(lambda: os.listdir("gate"))[0]))


def is_dead(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_command_frees_its_folder_and_its_workers(start, cli):
    Path("gate").mkdir()
    command = start("batlight", "fleet", *FLAGS, "--workers=2", stderr=subprocess.DEVNULL)
    worker = worker_at_the_gate()
    second = cli("fleet", *FLAGS)
    assert (second.status, "Another run writes to" in second.err) == (2, True)
    wait_for(Path("out/state/b0/ledger.json").exists)
    command.kill()
    wait_for(lambda: is_dead(worker))
    Path("gate").rename("opened")
    result = cli("fleet", *FLAGS, "--workers=1")
    assert (result.status, f"Files read: {3 * BATTERIES}." in result.out) == (0, False)
    assert_same("out", "expected")


def test_a_file_that_kills_its_worker_costs_only_its_battery(start, cli):
    Path("logs/b3/fatal.csv").write_text("a,b\n")
    assert cli("fleet", *FLAGS, "--workers=2").status == 0
    assert summary()["error"].dropna().str[:15].to_dict() == {"b3": "Its worker died"}
    Path("logs/b3/fatal.csv").unlink()
    assert "Files read: 3." in cli("fleet", *FLAGS, "--workers=1").out
    assert_same("out", "expected")


def test_a_dask_cluster_outlasts_a_killed_worker_and_a_lost_scheduler_is_named(start):
    Path("gate").mkdir()
    Path("elsewhere").mkdir()
    address, quiet = f"tcp://127.0.0.1:{(port := free_port())}", {"stderr": subprocess.DEVNULL}
    local = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
    scheduler = start("dask", "scheduler", f"--port={port}", *local, **quiet)
    for _ in range(2):
        flags = (address, "--nthreads=1", "--no-nanny", *local)
        start("dask", "worker", *flags, cwd="elsewhere", **quiet)
    wait_for(lambda: any(c.laddr.port == port for c in psutil.net_connections() if c.laddr))
    command = start("batlight", "fleet", *FLAGS, f"--scheduler={address}")
    worker_at_the_gate().kill()
    Path("gate").rename("opened")
    assert command.wait(150) == 0
    assert_same("out", "expected")

    Path("gate").mkdir()
    flags = (f"--scheduler={address}", "--restart=b5")
    command = start("batlight", "fleet", *FLAGS, *flags, stderr=subprocess.PIPE, text=True)
    worker_at_the_gate()
    scheduler.kill()
    message = command.communicate(timeout=150)[1]
    assert (command.returncode, "has gone" in message, "Traceback" in message) == (2, True, False)


def test_a_scheduler_that_does_not_answer_is_named(cli, monkeypatch):
    write_fleet(1)
    monkeypatch.setattr("batlight.fleet.workers._CONNECT_S", 0.2)
    flag = f"--scheduler=127.0.0.1:{free_port()}"
    assert "No Dask scheduler answers" in cli("fleet", *FLAGS, flag).err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "needs the extra dask" in cli("fleet", *FLAGS, flag).err
