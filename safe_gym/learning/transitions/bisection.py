"""Cuts ranges into pieces and drops those that cannot explain a step.

A linear bound says little of a term that enters nonlinearly, until its range is this narrow.
"""

import numpy as np

from ...expressions.interval import Interval
from ...support.arrays import Array
from .equations import Equations
from .steps import columns

_SLICES, _ROUNDS = 8, 4
_MOST_BOXES, _MOST_SPLITS, _MOST_STEPS = 256, 40, 48


def _may_explain(equations: Equations, outcome: Interval, z: list[Interval]) -> Array:
    """`z` has a leading axis of pieces. The result is (pieces, steps)."""
    arguments, fits = equations.arguments(z), np.True_
    for formula, target in zip(equations.formulas, columns(outcome - equations.rest), strict=True):
        bounds = formula.over(arguments)
        fits = fits & ~((bounds.low > target.high) | (bounds.high < target.low))
    return np.asarray(fits)


def narrowed_unknown(equations: Equations, outcome: Interval, index: int) -> Equations:
    """The same equations, with one unknown's range at each point cut to what fits that step."""
    z = equations.z.map(np.copy)
    steps = np.arange(len(z.low))
    for _ in range(_ROUNDS):
        cuts, pieces = np.linspace(z.low[:, index], z.high[:, index], _SLICES + 1), columns(z)
        pieces[index] = Interval(cuts[:-1], cuts[1:])
        fits = np.broadcast_to(_may_explain(equations, outcome, pieces), cuts[1:].shape)
        # If none fits the range stays, and the linear bound shows the contradiction.
        z.low[:, index] = cuts[fits.argmax(axis=0), steps]
        z.high[:, index] = cuts[_SLICES - fits[::-1].argmax(axis=0), steps]
    return equations._replace(z=z)


def narrowed_parameters(equations: Equations, outcome: Interval, box: Array, axes: Array) -> Array:
    """The hull of the parts of `box`, cut along `axes`, that may explain a spread of the steps.

    It is inside out if no part does.
    """
    rows = slice(None, None, len(equations.points) // _MOST_STEPS + 1)
    parts = ("where", "z", "held", "rest")
    few = equations._replace(**{name: getattr(equations, name)[rows] for name in parts})
    unknowns, pieces = columns(few.z)[: -len(box)], box[None]
    for split in range(_MOST_SPLITS):
        axis, lower, upper = axes[split % len(axes)], pieces.copy(), pieces.copy()
        lower[:, axis, 1] = upper[:, axis, 0] = pieces[:, axis].mean(axis=1)
        pieces = np.concatenate([lower, upper])
        ranges = [Interval(low[:, None], high[:, None]) for low, high in pieces.transpose(1, 2, 0)]
        pieces = pieces[_may_explain(few, outcome[rows], [*unknowns, *ranges]).all(axis=1)]
        if not 0 < len(pieces) <= _MOST_BOXES:
            break
    low, high = pieces[..., 0].min(0, initial=np.inf), pieces[..., 1].max(0, initial=-np.inf)
    return np.column_stack([low, high])
