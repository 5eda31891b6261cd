"""What every reader of a binary log needs: its library, a limit, and one error for damage."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ...errors import SafeGymError

MAX_LOG_BYTES = 256 * 1024**2
_MAX_UNPACKED_BYTES = 4 * MAX_LOG_BYTES


def library(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise SafeGymError(
            f'reading {kind} needs the `logs` extra. In the safe-gym folder: pip install ".[logs]"'
        ) from None


@contextmanager
def opening(kind: str) -> Iterator[None]:
    try:
        yield
    except SafeGymError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise SafeGymError(
            f"cannot be read as {kind}; it may be truncated or damaged ({error!s:.200})"
        ) from None


def require_size(unpacked: int) -> None:
    if unpacked > _MAX_UNPACKED_BYTES:
        raise SafeGymError(
            f"the contents are larger than the limit of {_MAX_UNPACKED_BYTES:,} bytes"
        )
