"""`Certificate`: the certified set, its actions and the bounds behind them, at one `certify`."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import SafeGymError, UncertifiedStateError
from .expressions.formula import Formula
from .expressions.interval import Interval, stack
from .plant.system import System
from .sets import emptiness, rates
from .sets.diagnosis import Diagnosis, Edge
from .sets.extent import extent_in_words
from .sets.interface import CertifiedSet, Problem
from .support.arrays import Array, as_rows, finite_rows, require_finite, require_same_length

Bounds = tuple[Array, Array]

_ENOUGH_POINTS = 30  # To show how far a set reaches.


def value_bounds(problem: Problem, states: ArrayLike) -> Bounds:
    rows, single = finite_rows(states, problem.system.state_names, "states")
    bands, rows = problem.bands[: len(problem.system.unknowns)], problem.system.wrapped(rows)
    return _ends(stack([band.at(rows)[:, 0] for band in bands], (len(rows),)), single)


def parameter_bounds(problem: Problem) -> dict[str, tuple[float, float]]:
    pairs = zip(problem.system.parameter_names, problem.parameters.tolist(), strict=True)
    return {name: (low, high) for name, (low, high) in pairs}


def at_goal(system: System, observations: Array, *, maybe: bool = False) -> Array:
    """Whether the true state behind each observation is surely, or `maybe`, at the goal."""
    if system.goal is None:
        return np.zeros(len(observations), bool)
    states, signals = system.split_observations(observations)
    unused = [0.0] * (system.roles.signals.start - len(system.state_names))
    if not maybe and np.all(system.goal.at([*states.T, *unused, *signals.T]) < 0):
        return np.zeros(len(states), bool)
    truths = [
        Interval.of(x).widened(error) if is_measured else Interval(*ends)
        for x, error, is_measured, ends in zip(
            states.T, system.reading_error, system.is_measured, system.state_box, strict=True
        )
    ]
    read = map(Interval.widened, map(Interval.of, signals.T), system.signal_error)
    bounds = system.goal.over([*truths, *map(Interval.of, unused), *read])
    return np.broadcast_to((bounds.high if maybe else bounds.low) >= 0, len(states))


def stray_signal(system: System, observation: Array, last: Array | None, steps: int) -> str:
    """In words, a signal that is out of its range, or too far from its `last` reading, if any."""
    signals = system.split_observations(observation)[1]
    for k, (name, value) in enumerate(zip(system.signal_names, signals.tolist(), strict=True)):
        (low, high), error, rate = (
            system.signal_box[k],
            system.signal_error[k],
            system.signal_rates[k],
        )
        if not low - error <= value <= high + error:
            return f"the signal {name} = {value:.6g} is outside its range [{low:g}, {high:g}]"
        if last is not None and abs(value - last[k]) > rate * system.dt * steps + 2 * error:
            allowed = f"its rate of {rate:g} allows {rate * system.dt:g} in a step"
            if not (rate and steps):
                allowed = (
                    "no step was taken" if rate else "with rate 0 only a `reset` may change it"
                )
            return f"the signal {name} went from {last[k]:.6g} to {value:.6g}, but {allowed}"
    return ""


def _ends(bounds: Interval, single: bool) -> Bounds:
    return (bounds.low[0], bounds.high[0]) if single else (bounds.low, bounds.high)


class Certificate:
    """What a shield had proved at one `certify`. It never changes, and only a shield makes one.

    Each method takes one point or a batch, and answers in the same form. Those about the set take
    observations: the measured states, and then the signals. With a delay or a hidden state they
    speak of an episode's start.

    problem: the plant, with the bounds that had been learned.
    region: the set that was proved under those bounds.
    samples: how many samples the shield had then.
    """

    def __init__(self, problem: Problem, region: CertifiedSet, samples: int) -> None:
        self.samples = samples
        self._problem = problem
        self._region = region
        self._state_names = problem.system.observation_names
        self._input_names = problem.system.input_names
        self._shapes_of_one = (len(self._state_names),), (len(self._input_names),)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_diagnosis"}

    def __deepcopy__(self, memo: dict[int, Any]) -> Certificate:
        return self

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def region(self) -> CertifiedSet:
        return self._region

    @property
    def parameter_bounds(self) -> dict[str, tuple[float, float]]:
        return parameter_bounds(self._problem)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return self._region.diagnosis(self._problem)

    @property
    def share(self) -> float:
        """The certified set's volume over that of the state box."""
        return self._region.share

    @property
    def core_level(self) -> float | None:
        """The level of `lyapunov` that mode "stabilize" converges to; None in mode "invariant"."""
        return self._region.core_level

    @property
    def state_tolerance(self) -> Array:
        """How far each state given to the shield may be off, besides its sensor's error."""
        return self._region.state_tolerance

    def contains(self, states: ArrayLike) -> Any:
        """Whether each state is in the certified set.

        states: observations.
        """
        rows, single = finite_rows(states, self._state_names, "states")
        inside = self._covers(rows)
        return inside[0] if single else inside

    def _covers(self, rows: Array) -> Array:
        return np.asarray(self._region.contains(rows) & ~at_goal(self._problem.system, rows))

    def surely_safe(self, states: ArrayLike) -> Any:
        """Whether each state meets every constraint now, wherever in the bands the truth lies.

        states: observations.
        """
        rows, single = finite_rows(states, self._state_names, "states")
        inside = self._diagnosis.surely_safe(rows)
        return inside[0] if single else inside

    def project(self, states: ArrayLike, actions: ArrayLike) -> Array:
        """The certified action nearest to each proposal. Raises for an uncertified state.

        states: observations.
        actions: a proposal for each.
        """
        if self._problem.system.keys_with_memory:
            raise self._needs_memory("project")
        if self._problem.system.goal is not None:
            self._inside(states)
        if (
            type(states) is type(actions) is np.ndarray
            and (states.shape, actions.shape) == self._shapes_of_one
            and states.dtype.kind == actions.dtype.kind == "f"
        ):  # A controller's usual call. Anything wrong with it falls through to be named.
            result = actions.astype(np.float64)
            if self._region.project(states.astype(np.float64)[None], result[None]) < 0:
                return result
        rows, single = as_rows(states, self._state_names, "states")
        result, _ = as_rows(actions, self._input_names, "actions")
        require_same_length(rows, result, "actions")
        if self._region.project(rows, result) >= 0:
            require_finite(result, "actions")
            self._inside(rows)
            raise self.refusal(rows, 0)
        return result[0] if single else result

    def backup(self, states: ArrayLike) -> Array:
        """A certified action. On a grid with exact sensors it keeps every promise by itself.

        states: observations in the certified set.
        """
        if self._problem.system.keys_with_memory:
            raise self._needs_memory("backup")
        rows, single = self._inside(states)
        actions = self._region.backup(rows)
        return actions[0] if single else actions

    def actions(self, state: ArrayLike) -> Array:
        """The certified actions at one state: a union of boxes, as (boxes, m, [low, high]).

        state: an observation in the certified set.
        """
        rows, _ = self._inside(state)
        if len(rows) != 1:
            raise SafeGymError(f"`actions` takes one state, got shape {rows.shape}")
        return self._region.action_boxes(rows[0])

    def points(self) -> Array:
        """States spread evenly over the certified set."""
        points = self._diagnosis.points()
        return np.asarray(points[~at_goal(self._problem.system, points)])

    def frontier(self) -> Array:
        """The states of `points` from which the certified set might still grow."""
        points = self._diagnosis.frontier()
        return np.asarray(points[~at_goal(self._problem.system, points)])

    def edges(self) -> list[Edge]:
        """What limits the certified set on each side. It costs about three certificates."""
        return copy.deepcopy(self._edges)

    @cached_property
    def _edges(self) -> list[Edge]:
        return self._diagnosis.edges()

    def describe(self) -> str:
        """The size of the certified set and its `edges`, in words."""
        size = f"{self.share:.1%} of the state box"
        if self._region.is_sampled:
            size = f"about {size}, as estimated from random states"
        lines = [f"After {self.samples:,} samples the certified set covers {size}."]
        for edge in self._edges:
            causes = sorted(edge.limits.items(), key=lambda item: -item[1])
            shares = ", ".join(f"{cause} ({part:.0%})" for cause, part in causes if part > 0.005)
            limit = edge.limit if len(causes) == 1 else shares
            lines.append(f"  {edge.side} reaches {edge.reaches:.4g}, limited by: {limit}")
        if horizon := self._problem.system.horizon:
            lines.append(f"  An episode may take at most {horizon:,} steps (the horizon)")
        if self.core_level is not None:
            lines.append(f"  It settles where lyapunov <= {self.core_level:.3g} (the core)")
        return "\n".join(lines)

    @cached_property
    def levels(self) -> tuple[float, float]:
        """(c, e) of the largest certified region with `lyapunov` <= c and constraints >= e."""
        self._lyapunov()
        self.require_nonempty()
        return self._diagnosis.levels()

    def bounds(self, states: ArrayLike) -> Bounds:
        """(low, high) on the unknowns, each (N, k).

        states: with every state, hidden or not.
        """
        return value_bounds(self._problem, states)

    def slope_bounds(self, states: ArrayLike) -> Bounds:
        """(low, high) on the gradients of the unknowns' smooth parts, each (N, k, n).

        states: with every state, hidden or not.
        """
        rows, single = finite_rows(states, self._problem.system.state_names, "states")
        count = len(self._problem.system.unknowns)
        low, high = np.zeros((2, len(rows), count, rows.shape[1]))
        for index, band in enumerate(self._problem.bands[:count]):
            slope, axes = band.at(self._problem.system.wrapped(rows))[:, 1:], band.unknown.axes
            low[:, index, axes], high[:, index, axes] = slope.low, slope.high
        return _ends(Interval(low, high), single)

    def product_bounds(self, states: ArrayLike) -> Bounds:
        """(low, high) on each unknown times its gradient, each (N, k, n).

        states: with every state, hidden or not.
        """
        if self._problem.construction.product == "second-gp":
            rows, single = finite_rows(states, self._problem.system.state_names, "states")
            return _ends(self._problem.bands[1].at(rows)[:, None, 1:], single)
        product = Interval(*self.bounds(states))[..., None] * Interval(*self.slope_bounds(states))
        return product.low, product.high

    def h_dot(self, states: ArrayLike, actions: ArrayLike) -> Bounds:
        """(low, high) on each constraint's rate of change, for any action: each (N, constraints).

        states: where the rate is taken.
        actions: one for each state. A constraint that holds an input has it held at that value.

        In continuous time it is the rate with the unknowns' smooth parts: the rest has none.
        """
        return _ends(*self._rate(self._problem.system.constraints, states, actions))

    def v_dot(self, states: ArrayLike, actions: ArrayLike) -> Bounds:
        """(low, high) on the rate of change of `lyapunov`, for any action, each (N,).

        states: where the rate is taken.
        actions: one for each state.
        """
        bounds, single = self._rate((self._lyapunov(),), states, actions)
        return _ends(bounds[:, 0], single)

    def require_nonempty(self) -> None:
        """Raise if nothing is certified, saying which condition failed and what would help."""
        if self._region.is_empty:
            raise UncertifiedStateError(f"the certified set is empty: {self._why_empty}")

    @cached_property
    def _why_empty(self) -> str:
        return emptiness.why_empty(self._problem, self._region)

    def _needs_memory(self, member: str) -> SafeGymError:
        keys = " and ".join(self._problem.system.keys_with_memory)
        return SafeGymError(
            f"`{member}` has no memory, and with {keys} a safe action depends on the steps before "
            "it. Use `shield.pilot()`, or a wrapper"
        )

    def _lyapunov(self) -> Formula:
        if self._problem.system.lyapunov is None:
            raise SafeGymError("this needs a `lyapunov`: give the plant one under [safety]")
        return self._problem.system.lyapunov

    def _rate(
        self, functions: tuple[Formula, ...], states: ArrayLike, actions: ArrayLike
    ) -> tuple[Interval, bool]:
        system = self._problem.system
        if system.signal_names or system.model_error.any():
            raise SafeGymError("`h_dot` and `v_dot` cannot serve [signals] or `model_error`")
        rows, single = finite_rows(states, system.state_names, "states")
        held, _ = finite_rows(actions, self._input_names, "actions")
        require_same_length(rows, held, "actions")
        inputs = system.roles.inputs
        if not any(set(inputs).intersection(each.variables) for each in functions):
            return rates.time_derivative(self._problem, functions, rows, held), single
        low, high = np.empty((2, len(rows), len(functions)))
        for action in np.unique(held, axis=0):
            own, values = (
                (held == action).all(axis=1),
                dict(zip(inputs, action.tolist(), strict=True)),
            )
            fixed = [each.replacing(values) for each in functions]
            bounds = rates.time_derivative(self._problem, fixed, rows[own], held[own])
            low[own], high[own] = bounds.low, bounds.high
        return Interval(low, high), single

    def _inside(self, states: ArrayLike) -> tuple[Array, bool]:
        rows, single = finite_rows(states, self._state_names, "states")
        self.require_nonempty()
        inside = self._covers(rows)
        if inside.all():
            return rows, single
        raise self.refusal(rows, int(inside.argmin()))

    @cached_property
    def _extent(self) -> str:
        """Random samples miss most of a thin set, so its `edges` are measured too."""
        points = self.points()
        is_thin = self._region.is_sampled and len(points) < _ENOUGH_POINTS
        return extent_in_words(self._state_names, points, self._edges if is_thin else [])

    def refusal(self, states: Array, row: int) -> UncertifiedStateError:
        """The error for a state outside the certified set.

        states: a batch of observations.
        row: the one that is refused.
        """
        self.require_nonempty()
        system = self._problem.system
        state = ", ".join(map("{} = {:.6g}".format, self._state_names, states[row]))
        if stray := stray_signal(system, states[row], None, 0):
            return UncertifiedStateError(f"{stray} (row {row}), so nothing is proved there")
        if at_goal(system, states[row : row + 1], maybe=True)[0]:
            return UncertifiedStateError(
                f"the state {state} (row {row}) may be at the goal, where nothing more is proved"
            )
        extent = self._extent and f", which spans about {self._extent}"
        within = ""
        if self._region.memory_width:
            within = (
                ". Within an episode of this plant only a pilot keeps the proof: use "
                "`shield.pilot()`, or pass `state` back to `predict`"
            )
        return UncertifiedStateError(
            f"the state {state} (row {row}) is outside the certified set{extent}. "
            "Start inside it, grow it with `observe` and `certify`, or give the wrapper "
            f'outside="best-effort" to act with no guarantee{within}'
        )
