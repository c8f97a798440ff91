"""Turn bytes into text."""

import codecs
import io
import re
from typing import BinaryIO, TextIO

import charset_normalizer

from batlight.errors import NoLogError

BINARY_FILE = "It is a binary file that no reader knows. Export it as text or as a workbook."

_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ENCODINGS = [*_UNICODE, "cp1252", "cp1251", "gb18030", "cp932"]  # cp932 is Shift-JIS
_UNIT_SIGN = re.compile("[\u00b5\u03bc][AVFs]|[°º][CF\u0421]|℃")
_BLOCK_BYTES = 2**20
_SAMPLE_BYTES = 2**14
_SAMPLE_LINES = 100
_REPEATS = 16  # the library gives little weight to a character that it sees only once


def open_text(file: BinaryIO, encoding: str | None = None) -> TextIO:
    """The text of a seekable binary file. A stated encoding is strict.

    Otherwise charset-normalizer finds the encoding, and a byte that does not fit becomes U+FFFD.
    """
    if encoding:
        return io.TextIOWrapper(file, encoding)
    matches = charset_normalizer.from_bytes(
        _sample(file),
        steps=1,
        chunk_size=_SAMPLE_BYTES,
        threshold=3,  # a table has so many symbols that the default rejects it
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
        language_threshold=1,  # column names are too few words to show a language
    )
    if not matches:
        raise NoLogError(BINARY_FILE)
    # The library cannot tell code pages apart by one µA or °C, and may rank them above UTF-8.
    best = max(matches, key=lambda m: (m.encoding == "utf_8", len(_UNIT_SIGN.findall(str(m)))))
    name = min(best.could_be_from_charset, key=_ENCODINGS.index)  # these give the same text
    file.seek(0)
    return io.TextIOWrapper(file, codecs.lookup(name).name, errors="replace")


def _sample(file: BinaryIO) -> bytes:
    """The first lines that are not ASCII. The library reads all that it gets into memory."""
    head = file.read(_SAMPLE_BYTES).replace(bytes(4), b"")  # a logger may pad a file with zeros
    if 10 * head.count(0) > len(head):  # UTF-16 and UTF-32 cannot be split into lines as bytes
        return head
    file.seek(0)
    while (block := file.read(_BLOCK_BYTES) + file.readline(_BLOCK_BYTES)) and block.isascii():
        pass
    lines = [line for line in block.replace(b"\0", b"").splitlines(True) if not line.isascii()]
    whole = [line for line in lines[:_SAMPLE_LINES] if line.endswith((b"\n", b"\r"))]
    return b"".join(whole or lines) * _REPEATS
