"""The arrays in MAT, Parquet and NPY files, with the names and the nesting that they have there."""

import io
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import SafeGymError
from .arrays import Named
from .libraries import library, opening, require_size

_MAT_4_HEADER = 20  # Five integers: the type, rows, columns, whether complex, the name's length.


def npy(data: bytes) -> list[Named]:
    with opening("NPY"):
        return [Named(("data",), np.load(io.BytesIO(data), allow_pickle=False))]


def parquet(data: bytes) -> list[Named]:
    arrow, files = library("pyarrow", "Parquet"), library("pyarrow.parquet", "Parquet")
    with opening("Parquet"):
        file = files.ParquetFile(arrow.BufferReader(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        chunks = (group.column(at) for group in groups for at in range(group.num_columns))
        require_size(8 * sum(chunk.num_values for chunk in chunks))
        table = file.read()
        return [
            each
            for name, column in zip(table.column_names, table.columns, strict=True)
            for each in _arrow_column((name,), column.combine_chunks(), arrow)
        ]


def _arrow_column(path: tuple[str, ...], column: Any, arrow: Any) -> Iterator[Named]:
    if arrow.types.is_struct(column.type):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _arrow_column((*path, field.name), inner, arrow)
    elif isinstance(column, arrow.ExtensionArray):
        yield from _arrow_column(path, column.storage, arrow)
    elif hasattr(column, "value_lengths"):  # Any of the kinds of list.
        lengths = column.value_lengths().fill_null(0).to_numpy()
        for inner in _arrow_column(path, column.flatten(), arrow):
            yield Named(inner.path, inner.as_rows(), lengths)
    else:
        yield Named(path, column.to_numpy(zero_copy_only=False))


def is_mat_4(data: bytes) -> bool:
    """It has no mark, so this goes by the header of its first matrix."""
    if len(data) <= _MAT_4_HEADER:
        return False
    for machine, order in enumerate("<>"):
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5I", data)
        name = data[_MAT_4_HEADER : _MAT_4_HEADER + min(length, 256)]
        if 0 <= kind - 1000 * machine <= 52 and is_complex < 2 and name.find(0) == length - 1 > 0:
            return True
    return False


def mat(data: bytes) -> list[Named]:
    from scipy.io import loadmat, matlab

    with opening("MAT"):
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
        own = {name: each for name, each in variables.items() if not name.startswith("_")}
        plain = {name: v for name, v in own.items() if not isinstance(v, matlab.MatlabOpaque)}
        if own and not plain:
            raise SafeGymError(
                "it holds only MATLAB objects, such as a table, which only MATLAB can read. Save "
                "the columns as variables, or use writetable"
            )
        return list(_unnested((), plain))


def hdf5_mat(data: bytes) -> list[Named]:
    h5py, size = library("h5py", "MAT 7.3"), 0

    def value(entry: Any) -> Any:
        nonlocal size
        if isinstance(entry, Mapping):  # Names that start with # are the file's own.
            return {name: value(entry[name]) for name in entry if not name.startswith("#")}
        require_size(size := size + entry.size * entry.dtype.itemsize)
        if h5py.check_ref_dtype(entry.dtype):  # A field of a struct array, or a cell array.
            return [value(entry.file[each]) for each in np.ravel(entry)]
        is_filled = entry.dtype.kind in "fiu" and not entry.attrs.get("MATLAB_empty")
        return np.asarray(entry).T.squeeze() if is_filled else []  # MATLAB stores by columns.

    with opening("MAT 7.3"), h5py.File(io.BytesIO(data)) as file:
        return list(_unnested((), value(file)))


def _unnested(path: tuple[str, ...], value: Any) -> Iterator[Named]:
    """Variables, and the fields of structs and of struct arrays."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _unnested((*path, name), inner)
    elif not isinstance(value, list):
        yield Named(path, np.asarray(value))
    elif value and all(isinstance(each, Mapping) for each in value):
        for name in value[0]:
            yield from _unnested((*path, name), [each.get(name, []) for each in value])
    elif not any(isinstance(each, Mapping) or (isinstance(each, list) and each) for each in value):
        yield from _joined(path, [np.atleast_1d(each) for each in value])


def _joined(path: tuple[str, ...], parts: Sequence[Any]) -> Iterator[Named]:
    """One field of every element. Nothing, if they are of different kinds."""
    filled = [each for each in parts if each.size]
    if len({(each.shape[1:], each.dtype.kind in "fiub") for each in filled}) == 1:
        lengths = np.array([len(each) if each.size else 0 for each in parts])
        yield Named(path, np.concatenate(filled), lengths)
