"""Tells a log's format by its contents, and hands it to the library that reads it."""

import io
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np

from ...errors import SafeGymError
from ...support import archives, files
from ...support.arrays import Array
from .arrays import read_arrays
from .columns import Wanted
from .spreadsheet import TOP_ROWS, Body, Row, find_header
from .table import Column, Progress, Table
from .text import read_text

MAX_LOG_BYTES = 256 * 1024**2
_MAX_UNPACKED_BYTES = 4 * MAX_LOG_BYTES
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

_Named = list[tuple[str, Array]]


def read_table(path: files.PathLike, wanted: Wanted, progress: Progress) -> Table:
    data = files.read_bytes(path, MAX_LOG_BYTES)
    with files.blaming(path):
        if data.startswith(b"PAR1"):
            return read_arrays(_parquet(data), wanted)
        if data.startswith(b"MATLAB") and data[124:128] in (b"\0\2IM", b"\2\0MI"):
            return read_arrays(_hdf5_mat(data), wanted)
        if data.startswith(b"MATLAB") and data[124:128] in (b"\0\1IM", b"\1\0MI"):
            return read_arrays(_mat(data), wanted)
        if data.startswith(_OLD_EXCEL):
            return _workbook(data, wanted)
        if not data.startswith((b"PK\3\4", b"PK\5\6")):
            return read_text(files.decode(data), wanted, progress)
        with _opening("NPZ or xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            _require_size(sum(member.file_size for member in archive.infolist()))
            is_npz = {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist())
            arrays = archives.arrays_in(data) if is_npz else {}
        return read_arrays(list(arrays.items()), wanted) if is_npz else _workbook(data, wanted)


def _library(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise SafeGymError(
            f'reading {kind} needs the `logs` extra. In the safe-gym folder: pip install ".[logs]"'
        ) from None


@contextmanager
def _opening(kind: str) -> Iterator[None]:
    try:
        yield
    except SafeGymError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise SafeGymError(
            f"cannot be read as {kind}; it may be truncated or damaged ({error!s:.200})"
        ) from None


def _require_size(unpacked: int) -> None:
    if unpacked > _MAX_UNPACKED_BYTES:
        raise SafeGymError(
            f"the contents are larger than the limit of {_MAX_UNPACKED_BYTES:,} bytes"
        )


def _parquet(data: bytes) -> _Named:
    arrow, parquet = _library("pyarrow", "Parquet"), _library("pyarrow.parquet", "Parquet")
    with _opening("Parquet"):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        _require_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        return [
            (name, column.to_numpy())
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]


def _mat(data: bytes) -> _Named:
    from scipy.io import loadmat, matlab

    with _opening("MAT"):
        named = _fields(loadmat(io.BytesIO(data), simplify_cells=True))
    opaque = [name for name, value in named if isinstance(value, matlab.MatlabOpaque)]
    if opaque and len(opaque) == len(named):
        raise SafeGymError(
            "it holds only MATLAB objects, such as a table, which only MATLAB can read. Save the "
            "columns as variables, or use writetable"
        )
    return [(name, np.asarray(value)) for name, value in named if name not in opaque]


def _fields(group: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Variables, and the fields of structs. Names that start with # or _ are the file's own."""
    named = []
    for name in group:
        if not name.startswith(("#", "_")) and not isinstance(value := group[name], list):
            named += _fields(value) if isinstance(value, Mapping) else [(name, value)]
    return named


def _hdf5_mat(data: bytes) -> _Named:
    h5py = _library("h5py", "MAT 7.3")
    with _opening("MAT 7.3"), h5py.File(io.BytesIO(data)) as file:
        named = [(name, each) for name, each in _fields(file) if each.dtype.kind in "fiu"]
        _require_size(sum(each.size * each.dtype.itemsize for _, each in named))
        return [(name, np.asarray(each).T) for name, each in named]  # MATLAB stores by columns.


def _workbook(data: bytes, wanted: Wanted) -> Table:
    calamine = _library("python_calamine", "a workbook")
    with _opening("a workbook"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    headers = {
        name: header
        for name, rows in sheets.items()
        if (header := find_header(map(_as_text, rows[:TOP_ROWS]), wanted))
    }
    if not headers:
        raise wanted.miss()
    if len(headers) > 1:
        raise SafeGymError(
            f"more than one sheet has the columns ({', '.join(headers):.200}). Save each that "
            "you want as a file of its own"
        )
    ((name, header),) = headers.items()
    body = Body(header)
    body.add_rows(map(_as_text, islice(sheets[name], header.end, None)))
    table = body.table()
    # A cell stores a value, and not how many digits were typed.
    return table._replace(
        variables={key: Column(each.values) for key, each in table.variables.items()}
    )


def _as_text(row: list[Any]) -> Row:
    return [str(cell.total_seconds() if isinstance(cell, timedelta) else cell) for cell in row]
