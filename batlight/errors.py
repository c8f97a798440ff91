"""The error type for a user's mistake, and helpers that word it."""

import difflib
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class BatlightError(Exception):
    """A mistake the user can fix. The message names the file or key, the cause and the remedy."""


class NoLogError(BatlightError):
    """A file holds no log at all, so a command that reads many files leaves it out."""

    def __init__(self, message: str, cause: str | None = None) -> None:
        super().__init__(message)
        self.cause = cause or message  # without the file's name, or a remedy that suits only logs


class AbsentError(BatlightError):
    """The data lacks a file or a cell. For a public data set, another remedy replaces `remedy`."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Put a file, a key or a cell at the start of the message of any `BatlightError` inside."""
    try:
        yield
    except BatlightError as error:
        raise BatlightError(f"{subject}: {error}") from error


def describe(error: Exception) -> str:
    return str(error) if isinstance(error, BatlightError) else f"{type(error).__name__}: {error}"


def require_positive(**values: float) -> None:
    """Refuse any keyword whose value is not a finite number above zero."""
    for key, value in values.items():
        if not 0 < value < math.inf:
            raise BatlightError(f"{key} must be positive, not {value}.")


def require_fraction(**values: float) -> None:
    """Refuse any keyword whose value is outside [0, 1)."""
    for key, value in values.items():
        if not 0 <= value < 1:
            raise BatlightError(f"{key} must be at least 0 and below 1, not {value}.")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to `name`, or with all of them if none is near."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(name, choices):
        return f"Did you mean {' or '.join(map(repr, nearest))}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."


def number_of(count: int, things: str) -> str:
    """Such as "1 cell" or "1,200 cells"."""
    return f"{count:,} {things.removesuffix('s') if count == 1 else things}"


def shortlist(names: Sequence[str], limit: int) -> str:
    """Such as "a, b and 3 more"."""
    shown = ", ".join(names[:limit])
    return f"{shown} and {len(names) - limit} more" if len(names) > limit else shown
