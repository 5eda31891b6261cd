"""What the plant's formulas show exactly: states that nothing depends on, and sums that stay."""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from ....expressions.algebra import terms_of
from ....plant.system import System
from ....support.arrays import Array
from . import margins

_SAME = 2.0**-48  # A few roundings.


def free_axes(system: System, states: int) -> Array:
    """The states that no rate depends on, but through unknowns. A proof can slide along them.

    It has an entry for each of a model's `states`.
    """
    bound = {index for rate in system.rates for index in rate.collected.variables}
    return np.array([axis in system.roles.states and axis not in bound for axis in range(states)])


@lru_cache(maxsize=32)
def conserved_sums(system: System) -> Array:
    """Rows c, in float64, for which c . rates is exactly 0. None holds an angle or a jump."""
    reduced: list[tuple[dict[object, Fraction], dict[int, Fraction]]] = []
    found = []
    if system.inverse_dynamics:
        return np.zeros((0, len(system.state_names)))
    for axis in np.flatnonzero(
        (system.turns == 0) & ~(margins.JUMPS_ARE_NOT_HELD & (system.model_error > 0))
    ).tolist():
        terms: dict[object, Fraction] = dict(terms_of(system.rates[axis].node).items())
        weights = {axis: Fraction(1)}
        for other, its_weights in reduced:  # Gaussian elimination, in rationals.
            pivot = next(iter(other))
            if ratio := terms.get(pivot, 0) / other[pivot]:
                for key, number in other.items():
                    terms[key] = terms.get(key, 0) - ratio * number
                for index, number in its_weights.items():
                    weights[index] = weights.get(index, 0) - ratio * number
        if terms := {key: number for key, number in terms.items() if number}:
            reduced.append((terms, weights))
        else:
            found.append([float(weights.get(index, 0)) for index in system.roles.states])
    return np.array(found).reshape(-1, len(system.state_names))


def is_conserved(system: System, face: Array) -> bool:
    """Whether it is a multiple of a conserved sum, but for rounding."""
    own, carries = np.split(face, [len(system.state_names)])
    for row in conserved_sums(system):
        pivot = np.abs(row).argmax()
        if (np.abs(own - own[pivot] / row[pivot] * row) <= _SAME * np.abs(own)).all():
            return not carries.any()
    return False
