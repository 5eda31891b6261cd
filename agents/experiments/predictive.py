"""The usual predictive safety filter, as a peer. It has slack and a guessed model, so no guarantee.

It finds the first action nearest to the proposal from which 20 steps of the guessed model keep
the constraints, at the sample times, with a back-off. It takes each signal to stay as it is now.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safe_gym import SafeGymError, System
from safe_gym.expressions.formula import Formula, evaluate
from safe_gym.expressions.operations import FUNCTIONS, OPERATIONS
from safe_gym.expressions.program import Program
from safe_gym.plant.stiffness import stiffness
from safe_gym.support.arrays import Array

HORIZON = 20

_STABLE = 2.7  # The most stiffness that one step of Runge-Kutta bears.
_STEADY = 0.5  # Below this stiffness, a robot's accelerations hardly change within a hold.
_SLACK_PRICE = 1e3  # Linear, so that the slack is 0 wherever it can be.
_LATER_EFFORT = 1e-4  # Makes the rest of the plan unique.
_UNTOUCHED = 1e-2  # A change below this share of an input's half range is the solver's own error.
_SOLVERS: dict[str, dict[str, Any]] = {
    "fatrop": {"print_level": 0, "max_iter": 50, "tol": 1e-4, "mu_init": 1e-2},
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "max_iter": 50,
        "max_wall_time": 5.0,
        "tol": 1e-4,
        "mu_init": 1e-3,
        "warm_start_init_point": "yes",
    },
}


def require_served(system: System) -> Any:
    """Returns CasADi."""
    if system.is_finite.any():
        raise SafeGymError("method predictive needs inputs with ranges, not listed `values`")
    if keys := system.keys_with_memory:
        raise SafeGymError(
            f"method predictive has no memory and no observer, so it cannot serve {keys[0]}"
        )
    try:
        import casadi
    except ImportError:
        raise SafeGymError(
            "method predictive needs the `predictive` extra. In the safe-gym folder: "
            'pip install ".[predictive]"'
        ) from None
    return casadi


class PredictiveFilter:
    """`back_off` is the distance kept from each limit, as a share of the box's half width."""

    def __init__(self, system: System, back_off: float, solver: str = "fatrop") -> None:
        self._casadi, self._system, self._kind = require_served(system), system, solver
        self.back_off = back_off
        self._centre, self._half = _middle_and_half(system.state_box)
        self._input_centre, self._input_half = _middle_and_half(system.action_box)
        ranges = np.concatenate([system.parameter_box, system.disturbance_box])
        self._guess = np.append(np.zeros(len(system.unknowns)), ranges.mean(axis=1))
        self._build()
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        return PredictiveFilter, (self._system, self.back_off, self._kind)

    def _symbolic(self, formulas: tuple[Formula, ...], values: list[Any]) -> Any:
        ca = self._casadi
        own = {"abs": ca.fabs, "max": ca.fmax, "min": ca.fmin}
        rules = {
            name: own.get(name) or getattr(ca, name) if name in FUNCTIONS else row.on_numbers
            for name, row in OPERATIONS.items()
        }
        run = Program([each.node for each in formulas]).evaluator(rules, float)
        return ca.cse(ca.SX(ca.vertcat(*run(values))))

    def _model(self) -> tuple[Any, Any, Any]:
        """The next state, the room left at a state, and that left by the constraints that hold
        inputs. Each also takes the signals. The other variables are scaled to [-1, 1].
        """
        ca, system = self._casadi, self._system
        x, u = ca.SX.sym("x", len(self._half)), ca.SX.sym("u", len(self._input_half))
        states, inputs = self._centre + self._half * x, self._input_centre + self._input_half * u
        s = ca.SX.sym("signals", len(system.signal_names))
        values = [
            *ca.vertsplit(states),
            *self._guess.tolist(),
            *ca.vertsplit(ca.vertcat(inputs, s)),
        ]
        motion = self._symbolic(system.dynamics, values)
        if system.time == "discrete":
            moved = (motion - self._centre) / self._half
        else:
            rate = ca.Function("rate", [x, u, s], [system.dt * motion / self._half])
            method = self._implicit_step if stiffness(system) > _STABLE else _runge_kutta
            if system.inverse_dynamics and stiffness(system) < _STEADY:
                method = self._steady_acceleration
            moved = method(lambda at, held: rate(at, held, s), x, u)
        walled = [x[axis] for axis in np.flatnonzero(system.turns == 0).tolist()]
        room = [1 - sign * each for each in walled for sign in (1, -1)]
        margins = ca.vertsplit(self._symbolic(system.constraints, values) / self._steepness())
        limits = [each for each in margins if ca.depends_on(each, u)]
        room += [each for each in margins if not ca.depends_on(each, u)]
        return (
            ca.Function("step", [x, u, s], [moved]),
            ca.Function("room", [x, s], [ca.vertcat(*room)]),
            ca.Function("limits", [x, u, s], [ca.vertcat(ca.SX(0, 1), *limits)]),
        )

    def _steady_acceleration(self, rate: Any, x: Any, u: Any) -> Any:
        """As robots' controllers predict: one evaluation of the dynamics, and not four."""
        change, joints = rate(x, u), len(self._half) // 2
        bend = self._system.dt / 2 * change[joints:] * self._half[joints:] / self._half[:joints]
        return x + change + self._casadi.vertcat(bend, np.zeros(joints))

    def _implicit_step(self, rate: Any, x: Any, u: Any) -> Any:
        """Linearly implicit Euler, in one substep and in two, extrapolated."""
        ca, first = self._casadi, rate(x, u)
        jacobian, identity = ca.jacobian(first, x), ca.SX.eye(len(self._half))
        halved = 2 * identity - jacobian
        middle = x + ca.solve(halved, first)
        fine = middle + ca.solve(halved, rate(middle, u))
        return ca.cse(2 * fine - (x + ca.solve(identity - jacobian, first)))

    def _steepness(self) -> Array:
        """Each constraint's usual slope, which turns its value into a distance."""
        system, random = self._system, np.random.default_rng(0)
        states, inputs, signals = (
            random.uniform(box[:, 0], box[:, 1], (256, len(box)))
            for box in (system.state_box, system.input_box, system.signal_box)
        )
        guess, axes = np.tile(self._guess, (256, 1)), [*system.roles.states, *system.roles.inputs]
        halves = np.append(self._half, self._input_half)
        blocks = states, guess, inputs, signals
        slopes = [
            np.linalg.norm(evaluate([H.derivative(a) for a in axes], *blocks) * halves, 2, 1)
            for H in system.constraints
        ]
        return np.array([np.nanmean(each) or 1.0 for each in slopes])

    def _build(self) -> None:
        """Each stage has its state, then its input and its slack: the order that Fatrop needs."""
        ca, (step, room, limits) = self._casadi, self._model()
        n, m = len(self._half), len(self._input_half)
        stages = [ca.SX.sym(f"stage{k}", n + m + 1) for k in range(HORIZON + 1)]
        start, proposal, back_off = ca.SX.sym("start", n), ca.SX.sym("u", m), ca.SX.sym("back_off")
        s = ca.SX.sym("signals", len(self._system.signal_names))
        cost, rows, is_equality = ca.sumsqr(stages[0][n:-1] - proposal), [], []
        for k, stage in enumerate(stages):
            x, u, slack = stage[:n], stage[n:-1], stage[-1]
            cost += _SLACK_PRICE * (slack + slack**2) + _LATER_EFFORT * bool(k) * ca.sumsqr(u)
            if k < HORIZON:
                rows.append(stages[k + 1][:n] - step(x, u, s))
                is_equality += [True] * n
            rows.append(room(x, s) - back_off + slack if k else x - start)
            is_equality += [not k] * rows[-1].shape[0]
            if limits.numel_out(0) and k < HORIZON:
                both = ca.vertcat(limits(x, u, s), limits(step(x, u, s), u, s))
                rows.append(both - back_off + slack)
                is_equality += [False] * rows[-1].shape[0]
        problem = {"x": ca.vertcat(*stages), "f": cost, "g": ca.vertcat(*rows)}
        problem["p"] = ca.vertcat(start, proposal, back_off, s)
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            self._kind: _SOLVERS[self._kind],
        }
        if self._kind == "fatrop":
            options |= {"structure_detection": "auto", "equality": is_equality}
        self._solver = ca.nlpsol("filter", self._kind, problem, options)
        self._limits = {
            "lbx": ca.DM(([-math.inf] * n + [-1.0] * m + [0.0]) * len(stages)),
            "ubx": ca.DM(([math.inf] * n + [1.0] * m + [math.inf]) * len(stages)),
            "lbg": 0.0,
            "ubg": ca.DM(np.where(is_equality, 0.0, math.inf)),
        }

    def reset(self) -> None:
        self._plan: Array | None = None
        self._multipliers: dict[str, Any] = {}

    def act(self, observation: Array, proposal: Array) -> Array:
        n = len(self._half)
        state, signals = (observation[:n] - self._centre) / self._half, observation[n:]
        wish = (proposal - self._input_centre) / self._input_half
        if self._plan is None:
            self._plan = np.tile([*state, *0 * wish, 0.0], (HORIZON + 1, 1))
        plan = np.concatenate([self._plan[1:], self._plan[-1:]])
        plan[0, :n] = state
        given = np.concatenate([state, wish, [self.back_off], signals])
        found = self._solver(x0=plan.ravel(), p=given, **self._limits, **self._multipliers)
        solved = found["x"].full().reshape(plan.shape)
        if np.isfinite(solved).all():  # Else it follows its last plan.
            plan, self._multipliers = solved, {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        self._plan = plan
        if np.abs(plan[0, n:-1] - wish).max() > _UNTOUCHED:
            proposal = self._input_centre + self._input_half * plan[0, n:-1]
        return np.asarray(np.clip(proposal, *self._system.action_box.T))


def _runge_kutta(rate: Any, x: Any, u: Any) -> Any:
    first = rate(x, u)
    second = rate(x + first / 2, u)
    third = rate(x + second / 2, u)
    return x + (first + 2 * second + 2 * third + rate(x + third, u)) / 6


def _middle_and_half(box: Array) -> tuple[Array, Array]:
    return box.mean(axis=1), np.ptp(box, axis=1) / 2
