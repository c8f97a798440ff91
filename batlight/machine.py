"""Suit the process to its machine: cache folders, Numba and the allocator."""

import ctypes
import functools
import os
import platform
import sys
import tempfile
from pathlib import Path


@functools.cache
def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.NamedTemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def temporary_folder() -> Path:
    """A folder that only this user can write, because Numba runs the code that it finds there."""
    user = os.getuid() if hasattr(os, "getuid") else 0  # on Windows each user has their own
    folder = Path(tempfile.gettempdir(), f"batlight-{user}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if sys.platform == "win32" or (status.st_uid == user and not status.st_mode & 0o077):
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="batlight-"))


def prepare_numba() -> None:
    """Call it before a kernel is defined. What the user has set stays."""
    import numba
    from numba.misc.appdirs import AppDirs

    usual = Path(__file__).with_name("__pycache__"), Path(AppDirs("numba", False).user_cache_dir)
    # Numba reads its settings again from the environment whenever that has changed.
    if not (numba.config.CACHE_DIR or any(map(is_writable, usual))):
        os.environ["NUMBA_CACHE_DIR"] = str(temporary_folder() / "numba")
    if sys.platform == "darwin":  # torch brings an OpenMP of its own, and two in one process crash
        os.environ.setdefault("NUMBA_THREADING_LAYER", "workqueue")
    numba.config.reload_config()


def keep_freed_memory() -> None:
    """Else glibc gives large tensors back to the system, and each step waits for new pages."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, libc = -1, -4, ctypes.CDLL(None)  # the names of malloc.h
        libc.mallopt(trim_threshold, -1)  # never
        libc.mallopt(mmap_max, 0)
