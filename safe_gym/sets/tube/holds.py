"""The tube's integrator, lent to learning: where one hold ends, as a function of what is learned.

docs/learning.md has the proof, under "Long holds" and "Runs".
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from ...expressions.formula import Formula
from ...expressions.graph import ZERO, Node, apply, variable
from ...learning.transitions.causes import Cause
from ...learning.transitions.long_holds import Ends, Hold, Holds
from ...plant.system import System
from ...support.arrays import Array
from .proof import margins, tape
from .proof.model import NO_HORIZON, PLAN_ORDER, Model, rates_to_record
from .proof.records import HAVEN, PLAN, START
from .proof.verify import BROKEN, SAFE, verify
from .proof.workspace import Workspace
from .slow_sums import slow_sums

_WIDE = 0.25  # Of half a state's range. A tube so wide would meet a wall wherever the path is.


def _unknown(system: System, index: int) -> Node:
    """Its smooth part at a point, and any share of all that it may differ from that elsewhere.

    The point and the shares are new variables, after the plant's own.
    """
    point = system.roles.accelerations.stop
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
def _open_loop(system: System, is_for_runs: bool) -> tuple[Model, Array, Array]:
    """The plant with no law, goal or closed wall; and the matrices to its states, and back.

    Those states are the `slow_sums`, its parameters are all that is learned, and its constraints
    are the plant's walls. The inputs, the signals, the point, the shares and the disturbances
    may jump. Along runs the states are the plant's own, and each hidden one's rate is multiplied
    by a *pace*. The paces are the last variables, and may jump too. A robot keeps its own states,
    has no paces, and has the constraints of `avoid`, since its equations leave out contacts.
    """
    roles, whole, n = system.roles, _bare(system), len(system.roles.states)
    solved = roles.accelerations
    added = range(solved.stop, solved.stop + n + len(roles.unknowns))
    order = [*roles.states, *roles.learned, *roles.inputs, *roles.signals]
    order += [*added, *roles.disturbances]
    paced = np.flatnonzero(~system.is_measured & (is_for_runs and not solved))
    paces = range(added.stop, added.stop + len(paced))
    order += paces
    is_plain = is_for_runs or solved
    forth, back = 2 * [np.eye(n, dtype=int) * Fraction(1)] if is_plain else slow_sums(system)
    unknowns = {place: _unknown(system, index) for index, place in enumerate(roles.unknowns)}
    states = dict(enumerate(_sums(back, [variable(axis) for axis in roles.states])))
    sums = map(Formula, _sums(forth, [rate.node for rate in rates_to_record(system)]))
    rates = [rate.collected.replacing(unknowns).replacing(states) for rate in sums]
    for axis, pace in zip(paced, paces, strict=True):
        rates[axis] = Formula(rates[axis].node * variable(pace))
    mixed = np.flatnonzero(np.count_nonzero(forth, axis=1) + np.count_nonzero(back, axis=1) > 2)
    inner = system.state_box + np.outer(system.precision[:n] / 2, [1, -1])
    walls = [
        (states[axis] - inner[axis, 0], -states[axis] + inner[axis, 1]) for axis in mixed.tolist()
    ]
    constraints = [Formula(side) for sides in walls for side in sides]
    if solved:
        named = zip(system.constraint_keys, system.constraints, strict=True)
        constraints += [each for key, each in named if key.startswith("robot.avoid")]
    residuals = [each.replacing(unknowns) for each in system.inverse_dynamics]
    operations, first_rate = tape.record([*order, *solved], rates, constraints, residuals)

    forth, back = forth.astype(float), back.astype(float)
    box = np.concatenate(
        [system.variable_box, np.tile([-1.0, 1.0], (paces.stop - solved.start, 1))]
    )
    middle, half = forth @ box[:n].mean(axis=1), np.abs(forth) @ np.ptp(box[:n], axis=1) / 2
    box[mixed] = np.column_stack([middle - half, middle + half])[mixed]
    variables = np.zeros(len(order), whole.variables.dtype)
    variables[:n] = whole.variables[:n]
    variables["is_closed_below"] = variables["is_closed_above"] = False
    variables["low"], variables["high"] = box[order].T
    variables["scale"] = np.ptp(box[order], axis=1) / 2
    carried = n + len(roles.learned)
    if solved:  # Its first guesses take these to be anywhere within their scales.
        variables["scale"][carried : len(order) - len(roles.disturbances)] = 0.0
    model = whole._replace(
        states=n,
        inputs=0,
        carried=carried,
        joints=len(solved),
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


class _Bench:
    """One model, and the arrays with which `verify` takes it through one hold."""

    def __init__(self, system: System, is_for_runs: bool) -> None:
        model, self.forth, self.back = _open_loop(system, is_for_runs)
        self.model = model._replace(variables=model.variables.copy())
        self.work = Workspace.of(model)
        self.start, self.plan, self._nowhere = (np.zeros(1, of)[0] for of in (START, PLAN, HAVEN))
        self.plan.holds[0] = self.plan.stages = self.plan.length = 1
        self.start.count = 0 if is_for_runs else model.states

    def verdict(self, model: Model) -> int:
        return verify(model, self.work, self.start, self.plan, self._nowhere)[0]


class TubeIntegrator:
    """It has arrays of its own, so each thread needs one."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def _for_holds(self) -> _Bench:
        return _Bench(self._system, False)

    @cached_property
    def _for_runs(self) -> _Bench:
        return _Bench(self._system, True)

    def warm_up(self) -> None:
        """Compile the kernel."""
        self._for_holds.verdict(self._for_holds.model)

    def from_box(
        self,
        middle: Array,
        radius: Array,
        given: Array,
        is_slowed: Array,
        substeps: int,
        seconds: float | None = None,
    ) -> Hold | None:
        # The hold is one stage, so that it is carried to its end even if it may reach a wall.
        bench, n, is_hidden = self._for_runs, len(middle), ~self._system.is_measured
        model = bench.model._replace(substeps=substeps, dt=seconds or bench.model.dt)
        work = bench.work
        lows, highs = model.variables["low"], model.variables["high"]
        lows[n : n + len(given)], highs[n : n + len(given)] = given.T
        if not model.joints:
            lows[len(lows) - np.count_nonzero(is_hidden) :] = ~is_slowed[is_hidden]
        elif is_slowed.any():
            return None
        bench.start["centre"][:n], bench.start["radius"][:n] = middle, radius
        if (verdict := bench.verdict(model)) == BROKEN:
            return None
        tube, carried = work.tubes[0], model.carried
        generators = work.generators[:, : tube["columns"]]
        if not np.isfinite(sizes := tube["radius"][:n]).all():
            return None
        reach = generators.diagonal()[n:carried]
        return Hold(
            tube["centre"][:n].copy(),
            generators[:n, :n] / radius,
            generators[:n, n:carried] / np.where(reach > 0, reach, np.inf),
            np.hstack([generators[:n, carried:], np.diag(4 * margins.ROUNDING * sizes)]),
            np.column_stack([tube["least"][:n], tube["most"][:n]]),
            may_touch=bool(model.joints and model.constraints and verdict != SAFE),
        )

    def __call__(self, holds: Holds, substeps: int) -> Ends:
        # A hold is cut into stages, as one with many substeps would make them needlessly short.
        # Their number is a power of 2, so that they add up to dt exactly.
        bench = self._for_holds
        bench.plan.length = stages = 2 ** ((substeps.bit_length() + 1) // 2)
        model = bench.model._replace(substeps=-(-substeps // stages), dt=bench.model.dt / stages)
        if holds.spokes is not None:
            model = model._replace(spokes=np.ascontiguousarray(holds.spokes))
        work, start, (count, n), carried = (
            bench.work,
            bench.start,
            holds.points.shape,
            model.carried,
        )
        lows = np.hstack([holds.z.low, holds.held.low, holds.points])
        highs = np.hstack([holds.z.high, holds.held.high, holds.points])
        given, tube = model.variables[n : n + lows.shape[1]], work.tubes[0]
        middles = holds.start.middle @ bench.forth.T
        spokes = bench.forth * holds.start.width[:, None] / 2
        roundings = margins.ROUNDING * holds.start.magnitude @ np.abs(bench.forth).T
        centres, generators = np.zeros((count, carried)), np.zeros((count, carried, carried))
        causes, spent = np.full(count, Cause.USED), 0
        for row in range(count):
            given["low"], given["high"] = lows[row], highs[row]
            start.centre[:n], start.radius[:n] = middles[row], roundings[row]
            start.spokes[:n, :n] = spokes[row]
            verdict = bench.verdict(model)
            spent += max(tube.steps, substeps)
            if verdict != SAFE:
                is_wide = not (tube.radius[:n] < _WIDE * model.variables["scale"][:n]).all()
                causes[row] = Cause.UNBOUNDED if verdict == BROKEN or is_wide else Cause.WALL
                continue
            if (missing := tube.columns - generators.shape[2]) > 0:
                generators = np.pad(generators, ((0, 0), (0, 0), (0, missing)))
            centres[row] = tube.centre[:carried]
            generators[row, :, : tube.columns] = work.generators[:, : tube.columns]
        return Ends(*_solved_for_states(centres, generators, bench.back), causes, spent)


def _solved_for_states(
    centres: Array, generators: Array, back: Array
) -> tuple[Array, Array, Array]:
    """From a zonotope of (y, z) to one of back y - slopes z. Any slopes would be sound."""
    n, learned = len(back), np.arange(len(back), centres.shape[1])
    own = generators[:, n:, learned]
    reach = np.abs(own).sum(axis=2, keepdims=True)
    units = 1 / np.where(reach > 0, reach, np.inf)
    slopes = back @ generators[:, :n, learned] @ np.linalg.pinv(own * units) * units.swapaxes(1, 2)
    mix = np.concatenate([np.broadcast_to(back, (len(slopes), n, n)), -slopes], axis=2)
    sizes = np.abs(centres)[..., None] + np.abs(generators).sum(axis=2, keepdims=True)
    rounding = margins.ROUNDING * (np.abs(mix) @ sizes) * np.eye(n)
    offsets = (mix @ centres[..., None])[..., 0]
    return offsets, slopes, np.concatenate([mix @ generators, rounding], axis=2)
