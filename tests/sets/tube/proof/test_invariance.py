"""Havens proposed by hand: what is proved holds when flown, and what is false is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym.sets.tube.proof.verify import LANDED

from cases.tube_proofs import Prover, plan_of, random_haven
from judges.tube_truth import World


def prover_of(x, y, d=None, **keys):
    """These are rates of change, over a step of 1 in discrete time."""
    plant = {
        "time": "discrete",
        "dt": 1.0,
        "states": {"x": [-3, 3], "y": [-3, 3]},
        "inputs": {"u": [-1, 1]},
        "disturbances": {"w": [-0.01, 0.01]},
        "dynamics": {"x": f"x + {x}", "y": f"y + {y}"},
        "constraints": [],
        **({"unknowns": {"d": {"of": ["x"], "bound": 1, "slope": 5}}} if d else {}),
    }
    return Prover(World(plant | keys, {"d": d}), knows=True)


def flown(prover, at=(0, 0), frame=((4, 0), (0, 4)), gain=(-0.5, 0), **others):
    """None if no haven is proved there, and else what the judge finds."""
    haven = prover.establish(prover.proposal(frame, gain, **others))
    verdict, faults = prover.judge(at, plan_of([[0.0]]), haven, count=50, stay=200)
    return faults if verdict == LANDED else None


ANGLE = {"wraps": ["x"], "states": {"x": [-np.pi, np.pi], "y": [-3, 3]}}
SUM = {"frame": [[4, 0], [2, 4]]}
FIRST, SECOND = [True, False], [False, True]

# Each has a true claim, and a false one that is much like it.
CLAIMS = {
    "a state that never moves": (("u + w", "0"), ("u + w", "w"), {}, {}),
    "a conserved sum": (("u + w", "-(u + w)/2"), ("u + w", "-u/2"), {}, SUM),
    "a sum that nearly is": (("u + w", "-(u + w)/2"), ("u + w", "1e-9*y - (u + w)/2"), {}, SUM),
    "a trap": (("u + w", "-y^3/20"), ("u + w", "w - y^3/20"), {}, {"traps": SECOND}),
    "a trap that another state opens": (
        ("u + w", "0.05*x - 0.1*y"),
        ("u + w", "0.2*x - 0.1*y"),
        {},
        {"traps": SECOND},
    ),
    "a trap that a step jumps": (("u + w", "-0.9*y"), ("u + w", "-2.1*y"), {}, {"traps": SECOND}),
    "a drift to the horizon": (("u + w", "w"), ("u + w", "3*w"), {"horizon": 100}, {}),
    "an axis that slides": (("u + w", "-y/2"), ("u + w", "x/4 - y/2"), {}, {"slides": FIRST}),
    "a whole turn": (
        ("1 + w", "0.1*sin(x) - y/2"),
        ("1 + w", "0.2*sin(x) - y/2"),
        ANGLE,
        {"frame": [[0.3, 0], [0, 4]], "gain": 0},
    ),
    "a feedback that saturates": (
        ("u + 50*w", "0"),
        ("u + 101*w", "0"),
        {},
        {"frame": np.eye(2) / 1.5},
    ),
    "a law of many holds": (("u/2 + w", "0"), ("u + w", "0"), {}, {"holds": 5}),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_true_haven_holds_and_a_false_one_is_refused(name):
    true, false, keys, proposal = CLAIMS[name]
    assert flown(prover_of(*true, **keys), (0.1, 0.1), **proposal) == set()
    assert flown(prover_of(*false, **keys), (0.1, 0.1), **proposal) is None


def test_a_finite_input_is_held_by_carrying_its_rounding():
    prover = prover_of("0.1*u + w", "0", inputs={"u": {"values": [-1, 1]}})
    frame = [[1, 0, 0.1], [0, 4, 0], [0, 0, 0.6]]
    assert flown(prover, frame=frame, gain=(-0.5, 0, 0.95)) == set()


@pytest.mark.parametrize("span", [(-3, 0), (-6, 0), (-9, 0)])
@pytest.mark.parametrize("at", [-1.5, 1.5])
def test_an_angle_slides_only_where_its_unknown_was_read(span, at):
    prover = prover_of("u + w", "d - y/2", d="0.4*max(sin(x), 0)^2", **ANGLE)
    haven = prover.establish(
        prover.proposal(4 * np.eye(2), (-0.5, 0), slides=FIRST, span=[span, (-3, 3)])
    )
    verdict, faults = prover.judge((at, -0.8 * (at > 0)), plan_of([[0.0]]), haven, count=50)
    assert not faults
    if span == (-3, 0):
        assert (verdict == LANDED) == (at < 0)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_no_path_leaves_a_random_haven(seed):
    assert not random_haven(seed)[1]
