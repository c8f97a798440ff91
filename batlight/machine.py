"""Find a cache folder when the install and the home are read-only, and set up Numba."""

import functools
import os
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
