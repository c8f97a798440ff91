"""Let only one process write to a folder."""

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from batlight.errors import BatlightError
from batlight.fleet.place import Place

LEASE_S = 60.0
_NAME = ".lock"


@contextmanager
def only_run(folder: Place) -> Iterator[None]:
    """Refuse a second run. The system frees the lock of a run that was killed."""
    folder.fs.makedirs(folder.path, exist_ok=True)
    busy = f"Another run writes to {folder}. Wait for its end, or name another output."
    if not folder.is_local:
        with _leased(folder / _NAME, f"{busy} A killed run frees it within {LEASE_S:g} s."):
            yield
        return
    lock = FileLock(Path(folder.path, _NAME))
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise BatlightError(busy) from None
    try:
        yield
    finally:
        lock.release()


def only_worker(folder: Place) -> Any:
    """Wait for a worker that still finishes this battery for a run that was killed."""
    if not folder.is_local:
        return nullcontext()
    folder.fs.makedirs(folder.path, exist_ok=True)
    return FileLock(Path(folder.path, _NAME))


@contextmanager
def _leased(file: Place, busy: str) -> Iterator[None]:
    """An object store has no locks. So the run writes its name and the time, again and again."""
    own = uuid.uuid4().hex

    def lease() -> bytes:
        return f"{own} {time.time()}".encode()

    def holder() -> tuple[str, float]:
        file.fs.invalidate_cache()
        try:
            name, written = file.read().decode().split()
        except (FileNotFoundError, ValueError):
            return "", 0.0
        return name, float(written)

    def renew() -> None:
        while not ended.wait(LEASE_S / 4):
            with suppress(OSError):
                if holder()[0] == own:
                    file.write(lease())

    if file.exists() and time.time() - holder()[1] > LEASE_S:
        file.remove()
    try:
        file.fs.pipe_file(file.path, lease(), mode="create")
    except FileExistsError:
        raise BatlightError(busy) from None
    ended = threading.Event()
    (thread := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        if held := holder()[0] == own:
            file.remove()
    if not held:
        raise BatlightError(f"This run stood still, and another took {file}. Run it again later.")
