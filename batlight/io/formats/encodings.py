"""Find a text file's encoding."""

import codecs
import re
from pathlib import Path
from typing import TextIO

from batlight.errors import BatlightError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CHINESE_FOR_VOLTAGE = "电压".encode("gb18030")


def _as_windows_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("batlight.cp1252", _as_windows_western)


def find_encoding(path: Path) -> str:
    """By a byte-order mark, else UTF-8. `open_text` takes bytes that do not fit it for cp1252."""
    with path.open("rb") as file:
        head = file.read(2**16)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > 0.4 * len(head) > 10 * head[1 - start :: 2].count(0):
            return encoding
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 0.02 * len(head):
        raise BatlightError(
            "It is a binary file that no reader knows. Export it as text or as a workbook."
        )
    return "gb18030" if _CHINESE_FOR_VOLTAGE in head else "utf-8"


def open_text(path: Path, encoding: str) -> TextIO:
    return path.open(encoding=encoding, errors="batlight.cp1252")
