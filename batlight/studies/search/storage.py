"""Where a search keeps its trials: a journal file, or a database that many machines share."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from filelock import FileLock
from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend

from batlight.errors import BatlightError

_USER_PASSWORD = re.compile(r"(://[^:/]*):(.*)@")  # up to the last @, as it may hold one
_QUERY_PASSWORD = re.compile(r"(?<=[?&])(?:ssl)?password=([^&]*)&?")
_HEARTBEATS_MISSED = 3  # then a worker counts as dead


def without_password(url: str) -> str:
    """The result still works as a URL, with the password in `PGPASSWORD` or `~/.pgpass`."""
    return _USER_PASSWORD.sub(r"\1@", _QUERY_PASSWORD.sub("", url)).rstrip("?&")


@contextmanager
def database_errors(url: str | None) -> Iterator[None]:
    """Report an error of the database without the password, which its traceback may also hold."""
    from sqlalchemy.exc import SQLAlchemyError

    try:
        yield
    except (SQLAlchemyError, StorageInternalError) as error:
        url = url or ""
        cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
        in_user = _USER_PASSWORD.search(_QUERY_PASSWORD.sub("", url))
        for password in filter(None, [*_QUERY_PASSWORD.findall(url), in_user and in_user[2]]):
            cause = cause.replace(password, "***").replace(unquote(password), "***")
        raise BatlightError(f"storage: {without_password(url)}: {cause}") from None


def database(url: str, heartbeat_s: int, on_stale: Callable[..., None]) -> BaseStorage:
    from sqlalchemy import NullPool, create_engine, text

    scheme, _, rest = url.partition("://")
    if scheme not in ("postgres", "postgresql", "postgresql+psycopg", "postgresql+psycopg2"):
        raise BatlightError(
            "storage must be a URL like postgresql://user@host/database. On one machine leave it "
            "out: workers then share a journal file."
        )
    url = f"{scheme if '+' in scheme else 'postgresql+psycopg'}://{rest}"
    if not _QUERY_PASSWORD.search(url):
        url = _USER_PASSWORD.sub(lambda m: f"{m[1]}:{m[2].replace('@', '%40')}@", url)
    try:
        with create_engine(url, poolclass=NullPool).connect() as connection:
            # Workers that start together would all create the tables, and all but one would fail.
            connection.execute(text("SELECT pg_advisory_lock(hashtext('batlight'))"))
            return RDBStorage(
                url,
                engine_kwargs={"pool_pre_ping": True},  # a connection may idle for a whole trial
                heartbeat_interval=heartbeat_s,
                grace_period=_HEARTBEATS_MISSED * heartbeat_s,
                heartbeat_stale_trial_callback=on_stale,
            )
    except ImportError:
        raise BatlightError("storage needs psycopg. Install batlight's extra `postgres`.") from None
    except ValueError:
        raise BatlightError(
            "storage is not a valid URL. Check its port, and escape / and ?."
        ) from None


class _JournalLock:
    """Optuna's own lock outlives a killed worker, and a line that it left torn spoils the file."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, FileLock(path.with_name(f".{path.name}.lock"))

    def acquire(self) -> bool:
        self._lock.acquire()
        with self._path.open("r+b") as file:
            file.seek(max(file.seek(0, 2) - 1, 0))
            if file.read(1) not in (b"", b"\n"):
                file.truncate(self._path.read_bytes().rfind(b"\n") + 1)
        return True

    def release(self) -> None:
        self._lock.release()


def journal(path: Path) -> BaseStorage:
    lock: Any = _JournalLock(path)
    try:
        return JournalStorage(JournalFileBackend(str(path), lock))
    except (ValueError, KeyError) as error:
        raise BatlightError(f"{path} is damaged: {error}. Choose another --run_dir.") from error
