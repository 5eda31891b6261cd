"""Zip files whose every byte is checked: NPZ files, and the members of an agent.

Ours are *sealed*. The zip's comment, which comes last, is a SHA-256 digest of all before it. Any
reader of zip files still opens them.
"""

import hashlib
import io
import json
import struct
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import SafeGymError
from .arrays import Array

MAX_ARCHIVE_BYTES = 2 * 1024**3
FIRST_SEALED_FORMAT = 3  # Of shields and of agents.

_SEAL_MARK, _DIGEST_BYTES = b"safe-gym sha256 ", 64
_SEAL_BYTES = len(_SEAL_MARK) + _DIGEST_BYTES
# A zip's last record: its mark, the number of members, and the length of the comment.
_END_MARK, _END_RECORD, _ZIP64_COUNT = b"PK\x05\x06", struct.Struct("<10xH8xH"), 0xFFFF


def _digest(data: bytes | memoryview) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()


def sealed(data: bytes) -> bytes:
    """The zip file with a seal in place of its comment, if it had one."""
    before_length = data.rindex(_END_MARK) + _END_RECORD.size - 2
    body = data[:before_length] + struct.pack("<H", _SEAL_BYTES) + _SEAL_MARK
    return body + _digest(body)


def has_seal(data: bytes) -> bool:
    return data[-_SEAL_BYTES:].startswith(_SEAL_MARK)


def opened(data: bytes, limit: int = MAX_ARCHIVE_BYTES) -> zipfile.ZipFile:
    """Checked before any member is parsed: by its seal, or else by the zip's own checksums.

    Call it inside `files.reading`, as damage can provoke any error.
    """
    if has_seal(data) and _digest(memoryview(data)[:-_DIGEST_BYTES]) != data[-_DIGEST_BYTES:]:
        raise zipfile.BadZipFile("its bytes do not match their digest")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise SafeGymError(f"the contents are larger than the limit of {limit:,} bytes")
    if not has_seal(data):
        count, comment_bytes = _END_RECORD.unpack_from(data, data.rindex(_END_MARK))
        if comment_bytes == _SEAL_BYTES:
            raise zipfile.BadZipFile("its digest is not whole")
        # No checksum covers the directory, where one wrong length hides the later members.
        if count not in (len(set(archive.namelist())), _ZIP64_COUNT):
            raise zipfile.BadZipFile("its list of members is not whole")
        if name := archive.testzip():
            raise zipfile.BadZipFile(f"{name} fails its checksum")
    return archive


def require_seal(data: bytes, header: Mapping[str, Any]) -> None:
    """A zip file that is written again gets right checksums, but no seal."""
    if header["format"] >= FIRST_SEALED_FORMAT and not has_seal(data):
        raise SafeGymError(
            "it was edited or packed again after it was saved, and has lost its digest. A proof "
            "holds only for the plant that it was made for, so use the file as it was saved"
        )


def arrays_in(data: bytes, limit: int = MAX_ARCHIVE_BYTES) -> dict[str, Array]:
    """The arrays of an NPZ file, with no pickle allowed. Call it inside `files.reading`."""
    opened(data, limit).close()
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return {name: np.asarray(arrays[name]) for name in arrays.files}


def pack(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """A sealed NPZ file with a JSON header."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.array(json.dumps(header)), **arrays)
    return sealed(buffer.getvalue())


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """Undo `pack`. Call it inside `files.reading`."""
    arrays = arrays_in(data)
    return json.loads(str(arrays.pop("header"))), arrays
