"""Print on any terminal, pipe or file."""

import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def lenient_output() -> Iterator[None]:
    """A character that the output's encoding lacks is escaped. A pipe on Windows has cp1252."""
    raising = ("strict", "surrogateescape")  # the error handlers that can fail
    with ExitStack() as restore:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors in raising:
                restore.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        yield
