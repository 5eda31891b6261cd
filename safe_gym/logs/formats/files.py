"""Tells a log's format by its contents, and hands it to the library that reads it."""

import io
import zipfile
from datetime import timedelta
from itertools import islice
from typing import Any

from ...errors import SafeGymError
from ...support import archives, files
from . import binary
from .arrays import Named, read_arrays
from .columns import Wanted
from .libraries import MAX_LOG_BYTES, library, opening, require_size
from .spreadsheet import TOP_ROWS, Body, Row, find_header
from .table import Column, Progress, Table
from .text import read_text

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(path: files.PathLike, wanted: Wanted, progress: Progress) -> Table:
    data = files.read_bytes(path, MAX_LOG_BYTES)
    with files.blaming(path):
        if data.startswith(b"PAR1"):
            return read_arrays(binary.parquet(data), wanted)
        if data.startswith(b"\x93NUMPY"):
            return read_arrays(binary.npy(data), wanted)
        if data.startswith(b"MATLAB") and data[124:128] in (b"\0\2IM", b"\2\0MI"):
            return read_arrays(binary.hdf5_mat(data), wanted)
        if data.startswith(b"MATLAB") and data[124:128] in (b"\0\1IM", b"\1\0MI"):
            return read_arrays(binary.mat(data), wanted)
        if binary.is_mat_4(data):
            return read_arrays(binary.mat(data), wanted)
        if data.startswith(_OLD_EXCEL):
            return _workbook(data, wanted)
        if not data.startswith((b"PK\3\4", b"PK\5\6")):
            return read_text(files.decode(data), wanted, progress)
        with opening("NPZ or xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_size(sum(member.file_size for member in archive.infolist()))
            is_npz = {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist())
            arrays = archives.arrays_in(data) if is_npz else {}
        named = [Named((name,), array) for name, array in arrays.items()]
        return read_arrays(named, wanted) if is_npz else _workbook(data, wanted)


def _workbook(data: bytes, wanted: Wanted) -> Table:
    calamine = library("python_calamine", "a workbook")
    with opening("a workbook"):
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
