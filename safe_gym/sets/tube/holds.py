"""The tube's integrator, lent to learning: where one hold ends, as a function of what is learned.

docs/guarantee.md has the proof, under "Long holds".
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from ...expressions.formula import Formula
from ...expressions.graph import ZERO, Node, apply, variable
from ...learning.transitions.causes import Cause
from ...learning.transitions.long_holds import Ends, Holds
from ...plant.system import System
from ...support.arrays import Array
from .proof import margins, tape
from .proof.model import NO_HORIZON, PLAN_ORDER, Model
from .proof.records import HAVEN, PLAN, START
from .proof.verify import BROKEN, SAFE, verify
from .proof.workspace import Workspace
from .slow_sums import slow_sums

_WIDE = 0.25  # Of half a state's range. A tube so wide would meet a wall wherever the path is.


def _unknown(system: System, index: int) -> Node:
    """Its smooth part at a point, and any share of all that it may differ from that elsewhere.

    The point and the shares are new variables, after the plant's own.
    """
    point = len(system.roles.names)
    distances = (
        apply("abs", variable(axis) - variable(point + axis)) * float(slope)
        for axis, slope in enumerate(system.prior_slopes[index])
    )
    change = sum(distances, ZERO) + system.unknowns[index].tolerance
    share = variable(point + len(system.roles.states) + index)
    return variable(system.roles.unknowns[index]) + share * change


def _sums(matrix: Array, nodes: Sequence[Node]) -> list[Node]:
    return [sum(map(Node.__mul__, nodes, row), ZERO) for row in matrix]


def _bare(system: System) -> Model:
    """The model of these states alone, so that it has no pilot's memory and no `model_error`."""
    names = system.state_names
    still = System(
        dt=system.dt,
        time=system.time,
        states=dict(zip(names, system.state_box.tolist(), strict=True)),
        wraps=list(compress(names, system.turns)),
        inputs={system.input_names[0]: [0, 1]},
        dynamics={name: name if system.time == "discrete" else "0" for name in names},
        constraints=[],
    )
    return Model.of(still)


@lru_cache(maxsize=8)
def _open_loop(system: System) -> tuple[Model, Array, Array]:
    """The plant with no law, goal or closed wall; and the matrices to its states, and back.

    Those states are the `slow_sums`, its parameters are all that is learned, and its constraints
    are the plant's walls. The inputs, the signals, the point, the shares and the disturbances
    may jump.
    """
    roles, whole, n = system.roles, _bare(system), len(system.roles.states)
    added = range(len(roles.names), len(roles.names) + n + len(roles.unknowns))
    order = [*roles.states, *roles.learned, *roles.inputs, *roles.signals]
    order += [*added, *roles.disturbances]
    forth, back = slow_sums(system)
    unknowns = {place: _unknown(system, index) for index, place in enumerate(roles.unknowns)}
    states = dict(enumerate(_sums(back, [variable(axis) for axis in roles.states])))
    sums = map(Formula, _sums(forth, [rate.node for rate in system.rates]))
    rates = [rate.collected.replacing(unknowns).replacing(states) for rate in sums]
    mixed = np.flatnonzero(np.count_nonzero(forth, axis=1) + np.count_nonzero(back, axis=1) > 2)
    inner = system.state_box + np.outer(system.precision[:n] / 2, [1, -1])
    walls = [
        (states[axis] - inner[axis, 0], -states[axis] + inner[axis, 1]) for axis in mixed.tolist()
    ]
    constraints = [Formula(side) for sides in walls for side in sides]
    operations, first_rate = tape.record(order, rates, constraints)

    forth, back = forth.astype(float), back.astype(float)
    box = np.concatenate([system.variable_box, np.tile([-1.0, 1.0], (len(added), 1))])
    middle, half = forth @ box[:n].mean(axis=1), np.abs(forth) @ np.ptp(box[:n], axis=1) / 2
    box[mixed] = np.column_stack([middle - half, middle + half])[mixed]
    variables = np.zeros(len(order), whole.variables.dtype)
    variables[:n] = whole.variables[:n]
    variables["is_closed_below"] = variables["is_closed_above"] = False
    variables["low"], variables["high"] = box[order].T
    variables["scale"] = np.ptp(box[order], axis=1) / 2
    carried = n + len(roles.learned)
    model = whole._replace(
        states=n,
        inputs=0,
        carried=carried,
        first_rate=first_rate,
        constraints=len(constraints),
        has_goal=False,
        limits_inputs=False,
        generators=PLAN_ORDER * n + 4 * carried,
        horizon=NO_HORIZON,
        variables=variables,
        tape=operations,
        tables=whole.tables[:0],
    )
    return model, forth, back


class TubeIntegrator:
    """It has arrays of its own, so each thread needs one."""

    def __init__(self, system: System) -> None:
        model, self._forth, self._back = _open_loop(system)
        self._model = model._replace(variables=model.variables.copy())
        self._work = Workspace.of(model)
        self._start, self._plan, self._nowhere = (np.zeros(1, of)[0] for of in (START, PLAN, HAVEN))
        self._plan.holds[0], self._plan.stages, self._start.count = 1, 1, model.states

    def __call__(self, holds: Holds, substeps: int) -> Ends:
        # A hold is cut into stages, as one with many substeps would make them needlessly short.
        # Their number is a power of 2, so that they add up to dt exactly.
        self._plan.length = stages = 2 ** ((substeps.bit_length() + 1) // 2)
        model = self._model._replace(substeps=-(-substeps // stages), dt=self._model.dt / stages)
        work, start, (count, n), carried = (
            self._work,
            self._start,
            holds.points.shape,
            model.carried,
        )
        lows = np.hstack([holds.z.low, holds.held.low, holds.points])
        highs = np.hstack([holds.z.high, holds.held.high, holds.points])
        given, tube = model.variables[n : n + lows.shape[1]], work.tubes[0]
        middles = holds.start.middle @ self._forth.T
        spokes = self._forth * holds.start.width[:, None] / 2
        roundings = margins.ROUNDING * holds.start.magnitude @ np.abs(self._forth).T
        centres, generators = np.zeros((count, carried)), np.zeros((count, carried, carried))
        causes, spent = np.full(count, Cause.USED), 0
        for row in range(count):
            given["low"], given["high"] = lows[row], highs[row]
            start.centre[:n], start.radius[:n] = middles[row], roundings[row]
            start.spokes[:n, :n] = spokes[row]
            verdict, _ = verify(model, work, start, self._plan, self._nowhere)
            spent += max(tube.steps, substeps)
            if verdict != SAFE:
                is_wide = not (tube.radius[:n] < _WIDE * model.variables["scale"][:n]).all()
                causes[row] = Cause.UNBOUNDED if verdict == BROKEN or is_wide else Cause.WALL
                continue
            if (missing := tube.columns - generators.shape[2]) > 0:
                generators = np.pad(generators, ((0, 0), (0, 0), (0, missing)))
            centres[row] = tube.centre[:carried]
            generators[row, :, : tube.columns] = work.generators[:, : tube.columns]
        return Ends(*_solved_for_states(centres, generators, self._back), causes, spent)


def _solved_for_states(
    centres: Array, generators: Array, back: Array
) -> tuple[Array, Array, Array]:
    """From a zonotope of (y, z) to one of back y - slopes z. Any slopes would be sound."""
    n, learned = len(back), np.arange(len(back), centres.shape[1])
    reach = generators[:, learned, learned][:, None]
    slopes = back @ generators[:, :n, learned] / np.where(reach > 0, reach, np.inf)
    mix = np.concatenate([np.broadcast_to(back, (len(slopes), n, n)), -slopes], axis=2)
    sizes = np.abs(centres)[..., None] + np.abs(generators).sum(axis=2, keepdims=True)
    rounding = margins.ROUNDING * (np.abs(mix) @ sizes) * np.eye(n)
    offsets = (mix @ centres[..., None])[..., 0]
    return offsets, slopes, np.concatenate([mix @ generators, rounding], axis=2)
