"""MATLAB files: a table, a matrix, or vectors of one length in a struct or side by side."""

import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io

from batlight.errors import BatlightError, NoLogError, shortlist
from batlight.io.column_names import candidate_columns, match_roles
from batlight.io.formats import limits
from batlight.io.formats.raw import RawTable, typed_columns
from batlight.io.options import ReadOptions

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type code of a compressed element


def read_matlab(path: Path, options: ReadOptions) -> RawTable:
    try:
        limits.check_size(_unpacked_size(path), path.stat().st_size)
        with warnings.catch_warnings(action="ignore"):  # about objects that are not tables
            variables = _load(path)
    except BatlightError:
        raise
    except Exception as error:  # the library reports a damaged file with many exception types
        raise BatlightError(
            f"It is not a complete MATLAB file ({error!r:.100}). Save it again."
        ) from error
    tables = dict(_tables("", {k: v for k, v in variables.items() if not k.startswith("__")}, 0))
    name = _choose(tables, options)
    columns = typed_columns(tables[name], options.decimal)
    return RawTable(columns=columns, container=f"MATLAB, variable {name}" if name else "MATLAB")


def _load(path: Path) -> dict[str, Any]:
    try:
        import matio
    except ImportError:  # it has no wheel for some versions of Python
        is_new = h5py.is_hdf5(path)
        variables = {} if is_new else scipy.io.loadmat(path)
        if is_new or "__function_workspace__" in variables:  # it holds tables and other objects
            raise BatlightError(
                "MATLAB's tables and version 7.3 need mat-io: pip install mat-io, which may need a "
                "C++ compiler. Or save plain vectors with -v7, or write the table as CSV."
            ) from None
        return variables
    return matio.load_from_mat(str(path))


def _unpacked_size(path: Path) -> int:
    sizes = []
    if h5py.is_hdf5(path):
        with h5py.File(path) as content:
            content.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        return sum(sizes)
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        while len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            end = file.tell() + size
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            sizes.append(size)
            file.seek(end)
    return sum(sizes)


def _tables(name: str, fields: Mapping[str, Any], depth: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """Every table in or under these fields, by its MATLAB name."""
    if depth > limits.MAX_STRUCT_DEPTH:
        raise BatlightError(
            f"Its structs nest deeper than the limit of {limits.MAX_STRUCT_DEPTH}. Save the table "
            "as a variable of its own."
        )
    vectors = {key: v for key, value in fields.items() if (v := _vector(value)) is not None}
    if len(vectors) > 2:
        ((length, _),) = Counter(map(len, vectors.values())).most_common(1)
        yield name, pd.DataFrame({key: v for key, v in vectors.items() if len(v) == length})
    for key, value in fields.items():
        inner = f"{name}.{key}".lstrip(".")
        if isinstance(value, pd.DataFrame):
            yield inner, value if isinstance(value.index, pd.RangeIndex) else value.reset_index()
        elif isinstance(value, np.ndarray) and value.dtype.names:
            records = value.ravel()
            if len(records) > 1:  # perhaps a row in each element
                yield from _tables(inner, {k: records[k] for k in value.dtype.names}, depth + 1)
            for number, record in enumerate(records, 1):
                label = f"{inner}({number})" if len(records) > 1 else inner
                yield from _tables(label, {k: record[k] for k in value.dtype.names}, depth + 1)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and _is_matrix(value):
            yield inner, pd.DataFrame(value, columns=range(1, value.shape[1] + 1))


def _is_matrix(value: np.ndarray) -> bool:
    return value.ndim == 2 and min(value.shape) > 2


def _vector(value: Any) -> np.ndarray | None:
    if not isinstance(value, np.ndarray) or value.size < 2 or value.size != max(value.shape):
        return None
    items = value.ravel()
    if items.dtype == object and all(isinstance(i, np.ndarray) and i.size == 1 for i in items):
        if any(item.dtype.kind not in "iufU" for item in items):
            return None
        items = np.concatenate([item.ravel() for item in items])  # a cell array
    return items if items.dtype.kind in "iufUTmM" else None


def _choose(tables: dict[str, pd.DataFrame], options: ReadOptions) -> str:
    if not tables:
        raise NoLogError("It holds no table and no three vectors of one length. Save one.")
    if options.sheet in tables:
        return options.sheet
    fitting = [name for name, table in tables.items() if _has_voltage(table)] or list(tables)
    if len(fitting) == 1 and options.sheet is None:
        return fitting[0]
    shown = shortlist(fitting, 5)
    cause = f"{len(fitting)} tables" if options.sheet is None else f"no table {options.sheet!r}"
    raise BatlightError(f"It holds {cause}. Choose from {shown} with --sheet NAME.")


def _has_voltage(table: pd.DataFrame) -> bool:
    labels = list(map(str, table.columns))
    return "voltage" in match_roles(labels, {}, {}) or bool(candidate_columns(labels, "voltage"))
