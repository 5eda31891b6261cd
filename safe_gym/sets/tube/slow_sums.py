"""Sums of states in which a fast term cancels, as a reaction does in the total of its species.

The integrator bounds each rate's error alone, so it sees such a cancellation only if the sum is
one of its states. Any choice is sound, provided that the two matrices are exact inverses.
"""

from fractions import Fraction
from math import prod

import numpy as np

from ...expressions.algebra import terms_of
from ...expressions.formula import Formula, evaluate
from ...expressions.graph import ONE, VARIABLE
from ...plant.system import System
from ...support.arrays import Array

_SAMPLES, _FAST = 64, 2.0  # A term is fast if its slope times dt is above this.


def slow_sums(system: System) -> tuple[Array, Array]:
    """Matrices of fractions: from the states to their sums, and back.

    Gaussian elimination on the rates' terms, the fastest first. Angles are left alone.
    """
    n, rates = len(system.state_names), [terms_of(rate.node) for rate in system.rates]
    keys = list(dict.fromkeys(key for rate in rates for key in rate))
    table = np.array([[rate.get(key, Fraction(0)) for key in keys] for rate in rates], object)
    terms = [Formula(prod((base**power for base, power in key), start=ONE)) for key in keys]
    low, high = system.variable_box.T
    points = np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low)))
    slopes = [evaluate([term.derivative(axis) for term in terms], points) for axis in range(n)]
    speeds = system.dt * np.nan_to_num(np.abs(slopes), posinf=0.0).mean(axis=1)

    identity = np.eye(n, dtype=int) * Fraction(1)
    forth, back, is_open = identity.copy(), identity.copy(), system.turns == 0
    is_curved = np.array([term.node.operation != VARIABLE for term in terms], bool)
    has_gained = False
    while (pace := np.abs(table.astype(float)) * speeds * is_open[:, None]).max(initial=0) > _FAST:
        pivot, column = np.unravel_index(pace.argmax(), pace.shape)
        is_open[pivot] = False
        for row in np.flatnonzero(is_open & (table[:, column] != 0)):
            ratio, had = table[row, column] / table[pivot, column], table[row] != 0
            table[row] -= ratio * table[pivot]
            forth[row] -= ratio * forth[pivot]
            back[:, pivot] += ratio * back[:, row]
            has_gained |= (had & (table[row] == 0) & is_curved & (pace[pivot] > _FAST)).any()
    return (forth, back) if has_gained else (identity, identity)
