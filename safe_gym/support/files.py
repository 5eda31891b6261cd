"""Reading users' text files, and writing ours so that a failure loses nothing."""

import codecs
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import SafeGymError
from .arrays import Array

PathLike = str | os.PathLike[str]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so it is read up to the limit.
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise SafeGymError(f"{path}: cannot read the file: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise SafeGymError(f"{path}: the file is larger than the limit of {limit:,} bytes")
    return data


def decode(data: bytes) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if encoding == "utf-8" and even + odd > len(data[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # A wrong code page can garble a name or a comment, but never a number.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise SafeGymError("this is not a text file, or it is cut short")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(path: PathLike, data: bytes) -> None:
    """Replace the file in one step: a reader sees the old bytes or the new, never a mix."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SafeGymError(f"{path}: cannot write the file: {error.strerror or error}") from None


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Start each error's message with the file at fault."""
    try:
        yield
    except SafeGymError as error:
        raise type(error)(f"{source}: {error}") from None


@contextmanager
def reading(source: object, kind: str) -> Iterator[None]:
    """Turn whatever a damaged or foreign file provokes into one clear error."""
    try:
        with blaming(source):
            yield
    except SafeGymError:
        raise
    except Exception as error:  # One wrong byte can name any decompressor, each with its own error.
        raise SafeGymError(
            f"{source}: not a safe-gym {kind} file, or it is truncated or damaged ({error})"
        ) from error


def require_format(header: Mapping[str, Any], kind: str, newest: int) -> None:
    if header.get("kind") != kind:
        raise SafeGymError(f"not a safe-gym {kind} file (it says {header.get('kind')!r})")
    if type(header["format"]) is not int or header["format"] < 1:
        raise ValueError(f"it says format {header['format']!r}")
    if header["format"] > newest:
        raise SafeGymError(
            f"{kind} format {header['format']} is newer than this safe-gym reads "
            f"(format {newest}); upgrade safe-gym"
        )


def shaped(array: Array, shape: tuple[int, ...], dtype: type) -> Array:
    """A stored array, checked: compiled code reads these without bounds checks."""
    if array.shape != shape or array.dtype != dtype or np.isnan(array).any():
        raise ValueError(f"expected {shape} of {dtype.__name__}, got {array.shape} {array.dtype}")
    return np.ascontiguousarray(array).reshape(shape)
