"""Compiled kernels on disk. An entry is used only if it is whole and made from today's sources.

Numba's own cache looks at a kernel's file alone, though the entry holds its callees' code too. It
also writes its index before its data, so a failed write can pass old code off as new.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache

from . import sources
from .notices import warn_once

_TOOLS = repr((sys.version, numba.__version__, llvmlite.__version__, np.__version__)).encode()
_SEAL_BYTES = hashlib.sha256().digest_size


def attach(kernel: Any) -> None:
    """Give a Numba dispatcher its cache. Where there can be none, it compiles in each process."""
    if kernel.__wrapped__.__closure__:
        raise TypeError(f"{kernel.__qualname__}: no source tells what a closure holds")
    try:
        if not isinstance(kernel._cache, NullCache):
            raise TypeError("this Numba has another kind of cache")
        kernel._cache = _KernelCache(kernel.__wrapped__)
    except RuntimeError:  # Numba's "no locator available".
        _warn_once("no cache folder is writable; set NUMBA_CACHE_DIR to one that is")
    except (OSError, AttributeError, TypeError) as error:
        _warn_once(error)


def _warn_once(cause: object) -> None:
    warn_once("safe-gym cannot keep its compiled kernels, so it will compile them again", cause)


class _KernelCache(NullCache):  # type: ignore[misc]
    """What a dispatcher asks of its cache, with one sealed file for each signature."""

    cache_path = ""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Read at import: by the first call, an upgrade may have replaced the files.
        self._origin = sources.digest(function.__module__) + _TOOLS
        self._format = CompileResultCacheImpl(function)
        self.cache_path = self._format.locator.get_cache_path()

    def _path(self, signature: Any, codegen: Any) -> Path:
        target = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        return Path(self.cache_path, f"{self._format.filename_base}.{target[:16]}.kernel")

    def _seal(self, path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(self._origin + path.name.encode() + payload).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Whatever is wrong with an entry, compiling again is the cure.
        with suppress(Exception):
            context.refresh()
            path = self._path(signature, context.codegen())
            data = path.read_bytes()
            seal, payload = data[:_SEAL_BYTES], data[_SEAL_BYTES:]
            if seal == self._seal(path, payload):
                stored_signature, reduced = pickle.loads(payload)
                if stored_signature == signature:  # Two types can print alike.
                    return self._format.rebuild(context, reduced)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if not self._format.check_cachable(result):
                return
            path = self._path(signature, result.codegen)
            payload = cloudpickle.dumps((signature, self._format.reduce(result)))
        except Exception as error:  # The kernel is compiled, and a new Numba must not spoil that.
            _warn_once(error)
            return
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._seal(path, payload) + payload)
            draft.replace(path)
        except OSError as error:
            _warn_once(f"{self.cache_path}: {error.strerror}")
        finally:
            with suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in Path(self.cache_path).glob(f"{self._format.filename_base}.*.kernel"):
            path.unlink(missing_ok=True)
