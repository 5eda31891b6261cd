"""Steps that the model cannot have made, such as a reset that nothing marks."""

import numpy as np

from ...expressions.interval import Interval, stack
from ...learning.transitions import regressors
from ...learning.transitions.long_holds import ROBOT_SUBSTEPS, integrated, spread_order
from ...learning.transitions.steps import Knowledge, Steps, columns, dynamics_over
from ...learning.transitions.structure import structure
from ...plant.system import System
from ...sets.methods import integrator_for
from ...support.arrays import Array
from ...support.threads import one_blas_thread
from .variables import Block

_CHUNK = 16_384
_HALF = 0.5 + 1e-6  # With room for rounding.
_NOISE_ALLOWED = 6.0
_UNDECLARED = 1e-5  # Of a state's range, for each unit of leeway: what the model may leave out.
_SAMPLE, _GROUP = 512, 32  # Steps.
_SUBSTEPS, _MOST_SUBSTEPS = 16, 200_000  # Of the integrator: the fewest in a hold; all for a log.
_MOST_ROBOT_STEPS = 4096  # That are integrated, of one log.


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _uncertain(system: System, leeway: float) -> list[Interval]:
    """The stated ranges, widened by `leeway`. A parameter keeps its sign: it may be a divisor."""
    uncertain = system.roles.uncertain
    box = system.variable_box[uncertain]
    ranges = [Interval(low, high).widened((leeway - 1) * (high - low) / 2) for low, high in box]
    for index, ends in zip(system.roles.parameters, system.parameter_box, strict=True):
        if ends.prod() > 0:
            scaled = np.outer(ends, [leeway**-0.5, leeway**0.5])
            ranges[uncertain.index(index)] = Interval(scaled.min(), scaled.max())
    return ranges


def _dynamics(system: System, states: Interval, inputs: Interval, leeway: float) -> Interval:
    arguments = [*columns(states), *_uncertain(system, leeway), *columns(inputs)]
    return stack(dynamics_over(system, arguments), (len(inputs.low),))


def must_rest(system: System, before: Block, held: Block) -> Array:
    """For each step and state, whether the model moves it by less than its rounding."""
    start = Interval.of(before.values)
    moved = _dynamics(system, start, Interval.of(held.values), 1.0)
    moved = moved - start if system.time == "discrete" else moved * system.dt
    return np.asarray(moved.magnitude <= system.precision[: len(system.state_names)])


def reach(
    system: System, before: Block, held: Block, after: Block, durations: Array, leeway: float
) -> tuple[Array, Array]:
    """Whether nothing within `leeway` times the stated ranges makes each step; and how far the
    state can move between the end of the step and dt."""
    is_impossible, slip = np.zeros(len(durations), bool), np.zeros(after.values.shape)
    of_state, of_input = np.split(system.precision, [len(system.state_names)])
    of_state = of_state + system.sensor_errors
    of_input = np.pad(of_input, (0, len(system.signal_names)))
    if not (system.unknowns and structure(system).is_direct):
        of_state += (leeway - 1) * _UNDECLARED * np.ptp(system.state_box, axis=1)
    for rows in _chunks(len(durations)):
        start, inputs, end = (
            Interval.of(block.values[rows]).widened(block.error[rows] + least)
            for block, least in ((before, of_state), (held, of_input), (after, of_state))
        )
        lasted = durations[rows, None]
        if system.time == "discrete":
            reached = _dynamics(system, start, inputs, leeway)
        else:
            # A path that stays in the box is in each of these ever smaller tubes. An angle that
            # is cut off a turn beyond its box still takes every value.
            tube = Interval(*system.state_box.T[:, None]).widened(2 * system.turns)
            for _ in range(4):
                speed = _dynamics(system, tube, inputs, leeway)
                tube = tube.meet(start + speed * Interval(0.0, np.maximum(lasted, system.dt)))
            reached, late = start + speed * lasted, abs(lasted - system.dt)
            slip[rows] = np.where(late, speed.magnitude, 0.0) * late
        miss = np.abs(system.difference(end.middle, reached.middle))
        is_impossible[rows] = (miss > (end.width + reached.width) / 2 + system.model_error).any(
            axis=1
        )
    if np.isnan(slip).any() and system.inverse_dynamics:
        starts = before.values, before.error + of_state
        inputs = Interval.of(held.values).widened(held.error + of_input)
        slip = _robot_slip(system, starts, inputs, durations, leeway)
    return is_impossible, slip


def _robot_slip(
    system: System, starts: tuple[Array, Array], held: Interval, durations: Array, leeway: float
) -> Array:
    """By integrating for the gap, from all that the hold passes. Or else the whole box."""
    late, n, integrate = (
        np.abs(durations - system.dt),
        len(system.state_box),
        integrator_for(system),
    )
    slip = np.outer(late > 0, np.ptp(system.state_box, axis=1))
    learned = [(each.low, each.high) for each in _uncertain(system, leeway)][
        : len(system.roles.learned)
    ]
    z = np.reshape(learned, (-1, 2))
    rows, is_slowed = np.flatnonzero(late > 0), np.zeros(n, bool)
    for row in rows[spread_order(len(rows))[:_MOST_ROBOT_STEPS]]:
        middle, radius = starts[0][row], starts[1][row]
        given = np.vstack([z, np.transpose([held.low[row], held.high[row]]), np.c_[middle, middle]])
        if (whole := integrate.from_box(middle, radius, given, is_slowed, 1)) is None:
            continue
        middle, radius = whole.passed.mean(axis=1), np.ptp(whole.passed, axis=1) * _HALF
        gap = integrate.from_box(middle, radius, given, is_slowed, 1, late[row])
        if gap is not None and not gap.may_touch and system.in_box(gap.passed.T).all():
            slip[row] = np.abs(gap.centre - middle) + np.abs(gap.by_start - np.eye(n)) @ radius
            slip[row] += np.abs(gap.by_z) @ np.ptp(z, axis=1) * _HALF
            slip[row] += np.abs(gap.generators).sum(axis=1)
    return slip


def long_reach(system: System, steps: Steps, leeway: float) -> tuple[Array, Array]:
    """`reach` for a plant whose holds are too long for it. Also which steps this has tested."""
    is_impossible, is_tested = np.zeros((2, len(steps.states)), bool)
    if system.time == "discrete" or not structure(system).formulas:
        return is_impossible, is_tested
    rows = np.flatnonzero(
        regressors.stays_inside(system, steps.states, steps.next_states, steps.error)
    )
    rows, is_robot = rows[spread_order(len(rows))], bool(system.inverse_dynamics)
    rows, substeps = (rows[:_MOST_ROBOT_STEPS], ROBOT_SUBSTEPS) if is_robot else (rows, _SUBSTEPS)
    ranges = dict(zip(system.roles.uncertain, _uncertain(system, leeway), strict=True))
    box = [(ranges[index].low, ranges[index].high) for index in system.roles.parameters]
    known, spent = Knowledge(system, (), np.reshape(box, (-1, 2))), 0
    with one_blas_thread(), np.errstate(all="ignore"):
        sample = steps.take(rows[:_SAMPLE])
        if not (
            len(rows) and (is_robot or regressors.under_prior(system, sample)[1].needs_integrating)
        ):
            return is_impossible, is_tested
        integrate = integrator_for(system)
        while len(rows) and spent < _MOST_SUBSTEPS:
            group, rows = np.split(rows, [_GROUP])
            found = integrated(known, steps.take(group), integrate, substeps)
            found = found._replace(
                strips=found.strips._replace(radius=leeway * found.strips.radius)
            )
            is_impossible[group], is_tested[group] = found.is_impossible, True
            spent += found.substeps
    return is_impossible, is_tested


def clashes(
    system: System, states: Array, actions: Array, next_states: Array, error: Array, leeway: float
) -> Array:
    """Whether each step and the next give values of d further apart than its slope allows.

    This shows a reset that lands within the reach of the prior. `error` includes the sensors'.
    """
    has_equations = structure(system).formulas and not system.inverse_dynamics
    if not (system.unknowns and has_equations and system.is_measured.all()):
        return np.zeros(len(states) - 1, bool)
    parts = [
        regressors.measure(system, states[rows], actions[rows], next_states[rows], error[rows])
        for rows in _chunks(len(states))
    ]
    points, values, bias, _ = map(np.concatenate, zip(*parts, strict=True))
    rough = np.array([2 * d.tolerance + _NOISE_ALLOWED * (d.noise or 0) for d in system.unknowns])
    allowed = np.abs(system.difference(points[1:], points[:-1])) @ system.prior_slopes.T + rough
    with np.errstate(invalid="ignore"):
        excess = np.abs(np.diff(values, axis=0)) - leeway * (allowed + bias[:-1] + bias[1:])
    return np.asarray((excess > 0).any(axis=1))
