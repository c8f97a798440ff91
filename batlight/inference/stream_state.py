"""The checksum and the version of a stream's saved state."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

from batlight.errors import BatlightError

VERSION = 2  # version 1 has no checksum, no status, and nothing that was added since
_CHECKSUM = "checksum"


def sealed(state: dict[str, Any]) -> dict[str, Any]:
    state = {"version": VERSION} | state
    return state | {_CHECKSUM: _checksum(state)}


def require_intact(state: Mapping[str, Any]) -> None:
    if (state["version"] > 1 or _CHECKSUM in state) and state.get(_CHECKSUM) != _checksum(state):
        raise BatlightError(
            "This stream state is damaged: its checksum is wrong or missing. Load an earlier "
            "copy, or start a new stream."
        )


def _checksum(state: Mapping[str, Any]) -> str:
    """A store may reorder the keys, write 1 for 1.0, and drop the sign of a zero."""

    def number(text: str) -> float:
        return float(text) + 0.0

    text = json.dumps({key: value for key, value in state.items() if key != _CHECKSUM})
    plain = json.loads(text, parse_int=number, parse_float=number)
    return f"{zlib.crc32(json.dumps(plain, sort_keys=True).encode()):08x}"
