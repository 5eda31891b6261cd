"""Each margin of the proof is needed: with it cut, the judge finds a fault where it found none."""

from fractions import Fraction
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

from safe_gym.sets.tube.proof import margins
from safe_gym.sets.tube.proof.verify import BROKEN

from cases.scripted_pilots import Script
from cases.tube_proofs import COMPILED, Prover, interpreted, plan_of
from judges.real_world import RealWorld
from judges.tube_truth import World


class Trial(NamedTuple):
    world: World
    observation: np.ndarray
    plan: np.void
    haven: dict | None
    changes: dict
    may_break: bool = False

    def __call__(self, kit):
        prover = Prover(self.world, kit, knows=True, **self.changes)
        if self.haven and "sides" in self.haven:
            haven = prover.establish_locally(self.observation, **self.haven)
        else:
            haven = self.haven and prover.establish(prover.proposal(**self.haven))
        verdict, faults = prover.judge(self.observation, self.plan, haven)
        assert verdict != BROKEN or self.may_break  # Else the judge has seen nothing.
        return faults


def flow(x, v=None, *, at=0.0, action=0.0, gain=0.0, stages=1, wall=100.0, d=None, **keys):
    """A plan on the plant x' = `x`, v' = `v`. Other keys are the plant's, but for those below."""
    haven, changes, is_stiff = keys.pop("haven", None), keys.pop("model", {}), keys.pop("stiff", 0)
    plan = plan_of(np.full((stages, 1), action), gain, holds=keys.pop("holds", 1))
    dynamics = {"x": x} | ({"v": v} if v else {})
    plant = {
        "dt": 0.2,
        "states": dict.fromkeys(dynamics, (-wall, wall)),
        "inputs": {"u": (-50, 50)},
        "dynamics": dynamics,
        "constraints": [],
        **({"unknowns": {"d": {"of": ["x"], "bound": 10, "slope": 5}}} if d else {}),
    }
    world = World(plant | keys, {"d": d}, is_stiff=is_stiff)
    return Trial(world, np.zeros(len(dynamics)) + at, plan, haven, changes)


def mapping(x, v=None, *, error=0.5, **keys):
    return flow(x, v, **{"sensors": {"x": error}, "time": "discrete"} | keys)


def held(x="x + u + 0.1*w", v=None, *, side=0.3, haven=(), **keys):
    """One step, and then a haven that slides along x unless `haven` says otherwise."""
    haven = {"frame": 1 / side, "gain": -0.5, "slides": True} | dict(haven)
    return flow(x, v, **{"time": "discrete", "wall": 3, "haven": haven} | WIND | keys)


def flown(x, v="0", *, at=0.0, actions=(0.0,) * 4, gain=0.0, holds=1, wall=100.0, **keys):
    """A pilot that follows one plan, in discrete time unless the keys say otherwise."""
    own = {key: keys.pop(key) for key in ("haven", "observer", "may_refuse") if key in keys}
    plan = plan_of(np.reshape(actions, (-1, 1)), gain, keys.pop("references", 0.0), holds)
    plant = {
        "time": "discrete",
        "dt": 1.0,
        "states": {name: [-wall, wall] for name in "xv"},
        "inputs": {"u": {"range": [-50, 50]} | keys.pop("u", {})},
        "dynamics": {"x": x, "v": v},
        "constraints": [],
        **({} if "haven" in own else {"horizon": int(plan.holds.sum())}),
    }
    return Script(RealWorld(plant | keys, start={"x": [at, at]}), plan, **own)


def arm(mass, force, make=flow, **keys):
    """A robot of one joint, whose acceleration the proof only has from mass a - force = 0."""
    trial = make("v", f"({force})/({mass})", **{"time": "continuous", "dt": 0.2} | keys)
    trial.world.inverse = mass, force
    return trial


def misguided(trial, module, **guesses):
    """With these in place of the proof's own guesses, which need not be good."""

    def run(kit):
        with mock.patch.dict(vars(getattr(interpreted(), module)), guesses):
            return trial(kit)

    return run


def poor_axes(model, work):
    work.axes[0, 0] = 0.7


def signal(low, high, rate):
    return {"signals": {"s": {"range": [low, high], "rate": rate}}}


def hiding(error=0.0, start=0.0):
    return {"sensors": {"x": error, "v": {"measured": False, "start": [-start, start]}}}


def exactly(formula, at, truth):
    """For margins too small for floats to judge: v gains the formula, from a start of no width."""

    def trial(kit):
        prover = Prover(mapping("x", f"v + {formula}").world, kit)
        start = prover.start([at, 0.0])
        start.radius[:] = 0
        assert prover.verify(start, plan_of([[0.0]]))[0] != BROKEN
        end = prover.work.knots[1]
        miss = abs(truth(Fraction(at)) - Fraction(end.centre[1]))
        return {"end"} if miss > Fraction(end.radius[1]) else set()

    return trial


def ringing(kit):
    """A thousand radians of an oscillator in one substep, against its cosine."""
    prover = Prover(flow("5000*v", "-5000*x", wall=1e9).world, kit)
    start = prover.start([1.0, 0.0])
    start.radius[:] = 0
    assert prover.verify(start, plan_of([[0.0]]))[0] != BROKEN
    end = prover.work.knots[1]
    misses = np.abs([np.cos(1000), -np.sin(1000)] - end.centre[:2])
    return {"end"} if (misses > end.radius[:2] + 1e-12).any() else set()


WIND = {"disturbances": {"w": (-1, 1)}}
SIGNED = {"parameters": {"k": (-1, 1)}}
ANGLE = {"wraps": ["x"], "wall": np.pi}
THROWN = {"x": "v", "v": "u", "at": (0, 1), "action": -10}
AT_REST = {"frame": 10 * np.eye(2)}
LATE_SIGNAL = signal(-0.09, 0.09, 0) | {"may_refuse": True}
HALF_BOX = {"states": {"x": [0, 1], "v": [-1, 1]}, "may_refuse": True}
STILL = {"slides": False, "gain": 0}

TRIALS = {
    "ROUNDING": exactly("0.1*x + 0.7", 0.3, lambda x: Fraction(0.1) * x + Fraction(0.7)),
    "TINY": exactly("x^2", 1e-200, lambda x: x * x),
    "FLOAT32": flow("1000000*(u - 40.1)", action=40.1),
    # What is uncertain.
    "DISTURBANCE": flow("w", **WIND),
    "PARAMETER": flow("k", parameters={"k": (1, 2)}),
    "UNKNOWN_ALONG_THE_PATH": flow("u + d", d="x", action=5, wall=3),
    "UNKNOWN_ROUND_THE_CIRCLE": mapping("x", "d", d="sin(x)", at=(3.1, 0), **ANGLE),
    "SENSOR_AT_THE_START": mapping("x"),
    "ROUNDED_START": flow("0"),
    "SIGNAL_RATE": flown("s", **signal(-9, 9, 1)),
    "SIGNAL_AT_REST": flown(
        "0", haven=AT_REST, constraints=["s - x"], may_refuse=True, **signal(-1, 3, 0.5)
    ),
    "ROUNDED_SIGNAL": flown("100000*(s - 40)", wall=200, **signal(40, 40.001, 0)),
    "SIGNALS_ARE_THE_HAVENS": flown(
        "0.8*x + s", actions=[0], haven=AT_REST | {"signals": [-0.01, 0.01]}, **LATE_SIGNAL
    ),
    "MODEL_ERROR": flown("x", model_error=0.1),
    "PATH_BEFORE_THE_JUMP": flown("-20*x", model_error={"x": 0.1}, time="continuous"),
    "JUMPS_ARE_NOT_HELD": flown("x/2", at=0.1, model_error=0.1, **HALF_BOX),
    # Affine forms.
    "OPERAND_ERRORS": mapping("3*exp(x) + x"),
    "PRODUCT_BEND": mapping("x*w", **WIND),
    "WAVE_BEND": mapping("sin(x)", at=1.5),
    "WAVE_THIRD_ORDER": mapping("cos(x) + x", at=np.pi / 2),
    "CURVE_BEND": mapping("exp(x)"),
    "CURVE_AT_MINUS_THE_POINT": mapping("x", "tanh(x) - 0.07*x", at=(2.0, 0), error=8),
    "CURVE_AT_ZERO": mapping("x", at=0.3, constraints=["abs(x)"]),
    "KINK": mapping("max(x, 0.1)"),
    "TRAVEL": flow("x^2", at=1.0),
    "TRAVEL_OF_A_SUM": flow("1", "(x + v)^2"),
    # Parameters that cancel.
    "PARAMETER_TIMES_STATE": mapping("x*k", **SIGNED),
    "PARAMETER_TIMES_TRAVEL": flow("w", "k*x", **SIGNED, **WIND),
    "PARAMETER_TIMES_PARAMETER": mapping("k*j", parameters={"k": (-1, 1), "j": (-1, 1)}),
    "PRODUCT_BESIDE_A_PARAMETER": mapping("x*(x + k)", parameters={"k": (-0.1, 0.1)}),
    "ERROR_TIMES_A_PARAMETER": mapping("k*w", **SIGNED, **WIND),
    # One substep.
    "TRAVEL_IS_CHECKED": flow("w + 3*x^2", **WIND),
    "SERIES_REMAINDER": flow("3*x", at=50.0, wall=200),
    "ERROR_THROUGH_THE_FLOW": flow("v", "w", **WIND),
    "BULGE": flow(**THROWN),
    "STIFF_ERROR": flow("100*(w - x)", stiff=True, **WIND),
    "STIFF_GROWTH": flow("100*(w - x)", stiff=True, **WIND),
    "STIFF_BULGE": flow("-100*x", "100*(x - v)", at=(1, 0), stiff=True),
    "STIFF_TRAVEL": flow("0", "100*(x - v)", sensors={"x": 1}, constraints=["9 - v^2"], stiff=True),
    "EXPONENTIAL_ERROR": ringing,
    "OLD_ERRORS": flow("w", stages=2, **WIND),
    "BOXED_GENERATORS": mapping("x + w", error=0, stages=20, model={"generators": 14}, **WIND),
    "WHOLE_RANGE": mapping("x + 4*w", **ANGLE, **WIND),
    # Constraints.
    "WALLS_ARE_CHECKED": flow(**THROWN, states={"x": (-1, 0.03), "v": (-5, 5)}),
    "CONSTRAINTS_ARE_CHECKED": flow(**THROWN, constraints=["0.03 - x"]),
    "CONSTRAINT_BULGE": flow(**THROWN, constraints=["1 - x"]),
    "CONSTRAINT_ERROR": flow("0", constraints=["2 - w"], **WIND),
    "CONSTRAINT_SUPPORT": mapping("x", constraints=["1 - x"]),
    "CONSTRAINT_AT_THE_END": flow("w", constraints=["1 - x"], **WIND),
    "INPUT_AT_THE_NEXT_STATE": held("x + u", action=1.5, constraints=["2 - x*u"]),
    "INWARD_IS_CHECKED": flow("u", action=10, wall=1),
    "STEEP_WALLS_ARE_OPEN": mapping("x - 3*x*(1 - x)", at=0.2, error=0, states={"x": (0, 1)}),
    # The law.
    "SENSOR_IN_THE_FEEDBACK": mapping("u", gain=1, stages=2),
    "ROUNDED_READING": mapping("u", error=0, gain=20, stages=2),
    "SATURATION": mapping("x", "u", gain=1, stages=2, inputs={"u": (0, 5)}),
    "ROUNDED_INPUT": mapping("x", "u", gain=0.1, stages=2, inputs={"u": {"values": [-1, 1]}}),
    "HALF_TURN_IS_CHECKED": mapping("x", "u", at=(3, 0), gain=1, stages=2, **ANGLE)._replace(
        may_break=True
    ),
    # Late and slow inputs.
    "DELAY": flown("u", actions=[1, 2, 3, 4], u={"delay": 1}),
    "RATE": flown("u", actions=[0, 9, 9, 9], u={"rate": 1}),
    "RAMP": flown("x + u", actions=[0, 3, 3], holds=[1, 4, 1], u={"rate": 1}),
    "ROUNDED_SLOT": flown("50.1", "u", gain=1e4, references=50.1, u={"delay": 1}),
    "ROUNDED_RATE": flown("u", actions=[40.1 + 0.25, 0, 0], u={"rate": 0.25, "start": 40.1}),
    "QUEUE_IS_THE_HAVENS": flown(
        "x + u",
        at=-1.0,
        actions=[0, -0.5, 0, 0],
        holds=[1, 2, 2, 2],
        u={"delay": 2, "start": 1},
        haven={"frame": np.diag([3, 1, 99, 1e-3, 1e-3]), "holds": 2, "gain": [-0.1, 0, -0.2, 0, 0]},
    ),
    # Hidden states.
    "HIDDEN_START": flown("x", "v", **hiding(start=1)),
    "SENSOR_IN_THE_OBSERVER": flown("u", gain=1, observer=np.zeros((5, 5)), **hiding(0.5)),
    "SENSOR_IN_THE_ESTIMATE": flown("v", "v", **hiding(0.5, 1)),
    "BOXED_ESTIMATE": flown("x", "v + w", actions=[0] * 16, **hiding(), **WIND),
    # A robot's accelerations.
    "BOXED_SUM": arm("1", "k*(x + v)", sensors={"x": 0.5}, **SIGNED),
    "DRIFT_OF_A_BOXED_SUM": arm("1", "(x + 0.001*v)*(x - 0.001*v)", at=(-1, 10)),
    "WEIGHTED_BEND": arm("1", "k*w", **SIGNED, **WIND),
    "WEIGHTED_VARIABLE": arm("2", "w", **WIND),
    "INEXACT_INVERSE": misguided(arm("1", "w", **WIND), "robot_guesses", choose_axes=poor_axes),
    "LEEWAY_IS_CHECKED": misguided(
        arm("1 + k/2", "w", **SIGNED, **WIND), "guesses", _MORE_LEEWAY=0.1
    ),
    "KICK": arm("2", "w", **WIND),
    "TIME_OF_A_KICK": arm("1", "w", constraints=["1 + x - 0.1*v"], **WIND),
    "LOCAL_HAVEN_RETURNS": arm("1", "u + x", haven={"sides": (0.1, 0.1), "gain": 0}, at=0.01),
    "INEXACT_SPOKES": arm(
        "1", "u", haven={"sides": (1, 1), "gain": (-1, -2), "spokes": 0.1}, at=(0.75, 0.9)
    ),
    "LEAN_OF_A_HAVEN": arm(
        "1",
        "k - 100*x - 20*v",
        model={"substeps": 8},
        haven={"sides": (0.001, 0.005), "gain": 0, "leans": (0.00594, 0.027)},
        **SIGNED,
    ),
    "SIGNAL_IN_A_LOCAL_HAVEN": arm(
        "1",
        "u",
        flown,
        actions=[0],
        haven={"sides": (0.1, 0.1), "gain": (-4, -4), "observation": (0, 0, 3)},
        constraints=["s - x"],
        may_refuse=True,
        **signal(-1, 3, 1.0),
    ),
    # Where a plan ends.
    "SIDES_ARE_CHECKED": held("1.2*x + u + 0.1*w", haven=STILL),
    "FACES_ARE_CHECKED": held(
        "0.9*x + 0.5*v", "0.9*v - 0.5*x", at=0.3, haven=STILL | {"frame": [[1, 1], [1, -1]]}
    ),
    "ENVELOPE_AT_THE_ANCHOR": held(at=0.85, constraints=["1 - x"]),
    "INPUTS_AT_THE_ANCHOR": held(constraints=["0.05 - u"]),
    "WHOLE_TUBE_IS_AT_THE_GOAL": mapping("x + u", action=1, goal="x - 0.8"),
    "WHOLE_HORIZON": mapping("x", horizon=2),
    "UNKNOWN_AT_ANY_ANCHOR": held("x + u + d", d="0.1*x^2", at=1.5, action=-0.225, side=0.2),
    "ANCHOR_IN_THE_SPAN": held(
        "x + u + d",
        d="min(3*max(x - 1, 0), 0.2) + 0.1",
        at=0.9,
        action=-0.1,
        haven={"span": (-1, 1)},
    ),
    "EVERY_PIECE": held(
        "k*x + u + 0.1*w", parameters={"k": (0.5, 1.7)}, haven={"slides": False, "pieces": 2}
    ),
    "TRAPS_ARE_CHECKED": held("0.9*x + 0.1*w", haven=STILL | {"traps": True}),
    "ONLY_CONSERVED_FACES_ARE_KEPT": held("0.9*x + 0.1*w", haven=STILL),
}

# These margins have a second place.
FURTHER_TRIALS = {
    "CURVE_BEND": mapping("x^2"),
    "JUMPS_ARE_NOT_HELD": flown("x", haven=AT_REST, model_error={"x": 0.05}, may_refuse=True),
    "BOXED_GENERATORS": mapping("x + w", error=0, holds=12, **WIND),
    "SATURATION": mapping("x", "min(max(x, -0.1), 0.1)"),
}

# The rates' own rounding, carried through the flow, is already more than the exponential's error.
HIDDEN_BY = {"EXPONENTIAL_ERROR": ["STIFF_ERROR"]}


def without(names, trial):
    kit = interpreted()
    with mock.patch.dict(vars(kit.margins), {name: type(vars(margins)[name])() for name in names}):
        return trial(kit)


def test_every_margin_has_a_trial():
    assert set(TRIALS) == {name for name in vars(margins) if name.isupper()}


@pytest.mark.parametrize(
    ("name", "trial"), [*TRIALS.items(), *FURTHER_TRIALS.items()], ids=[*TRIALS, *FURTHER_TRIALS]
)
def test_margin_of_the_tube(name, trial):
    hiding = HIDDEN_BY.get(name, [])
    assert isinstance(trial, Script) or not trial(COMPILED)
    assert not without(hiding, trial)
    assert without([*hiding, name], trial)
