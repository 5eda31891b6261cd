"""Records for compiled code, declared as classes so that a reader and mypy can see their fields."""

from typing import Any, get_args, get_type_hints

import numpy as np

from .arrays import Array

_CACHE_LINE = 64


def dtype_of(record: type) -> np.dtype[Any]:
    """Each field is a float, an int, a bool, or `Annotated[Array, shape]` for an array of them."""
    hints = get_type_hints(record, include_extras=True)
    arrays = [(name, "f8", get_args(hint)[1]) for name, hint in hints.items() if get_args(hint)]
    numbers = [(name, "i8" if hint is int else hint) for name, hint in hints.items()]
    fields = np.dtype(arrays + [each for each in numbers if not get_args(each[1])], align=True)
    line = _CACHE_LINE if arrays else 1  # Each record's arrays then start on one.
    layout = {
        "names": fields.names,
        "formats": [fields[name] for name in fields.names or ()],
        "itemsize": -(-fields.itemsize // line) * line,
        "aligned": True,
    }
    return np.dtype((np.record, layout))


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))
