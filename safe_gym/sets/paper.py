"""The paper's conditions at grid points (Theorem 4), for comparison with ours.

They cover its own setting: x' = f(x) + g(x) u + d(x), and one constraint h(x) + M d(x).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..expressions.formula import Formula
from ..expressions.interval import Interval
from ..plant.system import System
from ..plant.unknown import Unknown
from ..support.arrays import Array
from .interface import Problem


class _Terms(NamedTuple):
    f: Formula
    g: Formula
    h: Formula
    M: float


def terms(system: System) -> _Terms:
    sizes = (system.state_names, system.input_names, system.unknowns, system.constraints)
    is_plain = len(system.uncertain_names) == 1 and not system.sensor_errors.any()
    is_plain &= all(isinstance(d, Unknown) for d in system.unknowns) and not system.turns.any()
    if is_plain and system.time == "continuous" and all(len(size) == 1 for size in sizes):
        (d,) = system.roles.unknowns
        entry, weight = system.dynamics[0].derivative(d), system.constraints[0].derivative(d)
        if not entry.variables and entry.at([]) == 1 and not weight.variables:
            f, h = system.drift[0].replacing({d: 0}), system.constraints[0].replacing({d: 0})
            return _Terms(f, system.gain[0][0], h, float(weight.at([])))
    raise SafeGymError(
        "the paper's second GP and global margins cover only its own setting: one state, input "
        "and unknown, x' = f + g*u + d in continuous time, and one constraint h + M*d, "
        "with a kernel and no other uncertainty"
    )


def lipschitz_constants(system: System) -> tuple[float, float]:
    """Lemmas 4 and 5 for a held action, with the term L_g B_u and valid constants for d."""
    f, g, h, M = terms(system)
    low, high = system.state_box[0]
    edges = np.linspace(low, high, 1025)

    def sup(formula: Formula, order: int = 0) -> float:
        for _ in range(order):
            formula = formula.derivative(system.roles.states[0])
        return float(np.max(formula.over([Interval(edges[:-1], edges[1:])]).magnitude))

    d, B_u = system.unknowns[0], float(np.abs(system.input_box).max())
    assert isinstance(d, Unknown)
    L_d, L_dd = float(d.max_slope[0]), float(d.max_curvature[0, 0])
    speed = sup(f) + sup(g) * B_u + d.max_value
    L_speed = sup(f, 1) + sup(g, 1) * B_u + L_d
    L_H = sup(h, 1) + abs(M) * L_d
    barrier = speed * (sup(h, 2) + abs(M) * L_dd) + L_H * (L_speed + (system.barrier_rate or 0))
    if system.lyapunov is None:
        return barrier, 0.0
    V = system.lyapunov
    return barrier, speed * sup(V, 2) + sup(V, 1) * (L_speed + (system.lyapunov_rate or 0))


def _solve(lines: Sequence[tuple[Array, Array]]) -> Interval:
    """The actions u with a + b u >= 0 for every (a, b)."""
    low, high = np.array(-np.inf), np.array(np.inf)
    for a, b in lines:
        with np.errstate(all="ignore"):
            low = np.maximum(low, np.where(b > 0, -a / b, -np.inf))
            high = np.minimum(high, np.where(b < 0, -a / b, np.inf))
        high = np.where((b == 0) & (a < 0), -np.inf, high)
    return Interval(low, high)


def action_windows(problem: Problem, points: Array, spacing: float) -> tuple[Interval, Interval]:
    """At each grid point, the actions with lower(H' + K_H H) >= L tau; then those for V."""
    system, construction = problem.system, problem.construction
    L_H, L_V = lipschitz_constants(system) if construction.margins == "global" else (0.0, 0.0)
    formulas = terms(system)
    M, x, (axis,) = formulas.M, [points], system.roles.states
    f, g, h, dh = (part.at(x) for part in (*formulas[:3], formulas.h.derivative(axis)))
    bounds = problem.bands[0].at(points[:, None])
    d, slope = bounds[:, 0], bounds[:, 1]
    if construction.product == "second-gp":
        product = problem.bands[1].at(points[:, None])[:, 1]
    else:
        product = d * slope
    barrier = lyapunov = _solve([])
    if system.barrier_rate is not None:
        rest = (d * dh + product * M + (d * M + h) * system.barrier_rate).low - L_H * spacing
        gradients = [dh + M * end for end in (slope.low, slope.high)]
        barrier = _solve([(gradient * f + rest, gradient * g) for gradient in gradients])
    if system.lyapunov is not None and construction.margins == "global":
        V, dV = system.lyapunov.at(x), system.lyapunov.derivative(axis).at(x)
        upper = ((d + f) * dV).high + (system.lyapunov_rate or 0) * V
        lyapunov = _solve([(-upper - L_V * spacing, -dV * g)])
    return barrier, lyapunov
