"""Refuse known binary formats that have no reader, and say what to export instead."""

import re
from pathlib import Path

from batlight.errors import BatlightError, NoLogError

_PDF = b"%PDF-"
_LANDT = "In LAND's data viewer, export the records as CSV or Excel."
_BY_SIGNATURE = {
    b"\x00\x00\x00\x02\x28\x95\x27\x95": ("a Landt .ccs file", _LANDT),
    b"SQLite format 3\x00": ("an SQLite database", "Export the table of measurements as CSV."),
    b"\x89HDF\r\n": ("an HDF5 file", "Export the table of measurements as Parquet or CSV."),
    b"TDSm": ("a LabVIEW .tdms file", "Export its channels as CSV or Excel."),
    _PDF: ("a PDF document", "Export the measurements from the cycler as CSV."),
}
# Only for a file that is not text.
_BY_SUFFIX = {
    r"\.(ccs|cex|cts)": ("a Landt {} file", _LANDT),
    r"\.\d\d\d": ("a raw Maccor {} file", "Export it as text with MacExport or MIMS Client."),
    r"\.nox": ("a Metrohm Autolab .nox file", "In NOVA, export the data as ASCII."),
    r"\.(idf|ids)": ("an Ivium {} file", "In IviumSoft, export the data as text."),
    r"\.(pkl|pickle|npy|npz)": ("a Python {} file", "Save the table as Parquet or CSV."),
}


def refuse_known_binary(path: Path, head: bytes) -> None:
    suffix = path.suffix.lower()
    known = [found for signature, found in _BY_SIGNATURE.items() if head.startswith(signature)]
    if re.search(rb"[\x01-\x08\x0e-\x19]", head) and b"\0\0" in head:
        known += [found for pattern, found in _BY_SUFFIX.items() if re.fullmatch(pattern, suffix)]
    for what, remedy in known:
        kind = NoLogError if head.startswith(_PDF) else BatlightError
        raise kind(f"It is {what.format(suffix)}, which batlight cannot read. {remedy}")
