"""The working memory of one thread's kernels.

It is a NumPy record, not a tuple of arrays, so that the kernels pass one pointer to each other.
"""

from typing import Annotated, Protocol, cast, get_type_hints

import numpy as np

from ...support.arrays import Array

Block = Annotated[Array, np.int64, (3, 2)]  # The first and last cell along each axis.
Box = Annotated[Array, np.float64, (3, 2)]  # The low and high end along each axis, in cells.


class Scratch(Protocol):
    """No proof may depend on what an earlier one left here: each writes a field before it reads."""

    # Set by `enter_cell`.
    window: Box  # The states that a reading's cell may stand for.
    cell: Block  # It holds them.

    # One proof of a box of actions, held for some holds.
    box: Box  # In: the states to start from, as they are read. Its high ends are open.
    next_box: Box  # Out: the same after the holds.
    end: Block  # Out: it holds `next_box`.
    path: Block  # Out: it holds every state whose d drives the step.
    hold_starts: Block  # It holds the state at the start of any of the holds.
    hold_ends: Block  # The same for their ends.
    change: Box  # Of the state, in one hold.
    is_moving: Annotated[Array, np.int64, (3,)]  # 0 for an axis along which no state moves at all.

    # One substep of `advance`.
    position: Box  # Of each face of the box of true states.
    speed: Box  # Of each face.
    swept: Annotated[Array, np.int64, (3, 2, 2)]  # The cells that each face crosses on its axis.
    substep_path: Block
    face: Block  # The cells that one face sweeps.

    # One rated function W.
    hull: Block  # Of `path` and `hold_ends`.
    gradient: Box  # Of W, on `hull`.
    corner_change: Box  # `change`, with d at one corner of its band.

    # All the proofs of one window.
    visited: Block  # Out: it holds every path and end.
    level: Annotated[float, np.float64, ()]  # Out: the core level that they need.
    stack: Annotated[Array, np.int64, (72, 3, 2)]  # The blocks that wait. A split halves an axis.


_FIELDS = get_type_hints(Scratch, include_extras=True)
_RECORD = np.dtype([(name, *hint.__metadata__) for name, hint in _FIELDS.items()], align=True)


def new_scratch() -> Scratch:
    # As a `recarray`, it has attributes without the compiler too.
    return cast(Scratch, np.rec.array(np.zeros(1, _RECORD))[0])
