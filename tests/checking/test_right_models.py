"""A right model is never refuted, though all that is uncertain is at its worst."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import System
from safe_gym.agents.experiments.driving import drive
from safe_gym.agents.experiments.plant import Plant
from safe_gym.checking.transitions import Transitions
from safe_gym.checking.verdict import Verdict

from cases.real_world_plants import drawn_world, text_of
from cases.recorded_episodes import cart, record, recorded
from cases.wrong_models import as_steps

PI = 3.141592653589793


def hidden(low, high):
    return {"measured": False, "start": [low, high]}


def assert_passes(system, steps, least=0.7):
    verdict = Verdict(system, steps, quick=True)
    assert not verdict.is_refuted and not verdict.notes, verdict.findings()
    assert verdict.tested >= least * steps.size
    return verdict


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 6, 7, 8, 9])
def test_drawn_worlds(seed):
    world, _ = drawn_world(seed)
    system, steps = System(**world.stated), record(world, np.random.default_rng(seed), length=20)
    assert_passes(system, as_steps(system, steps))


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0, 0.02]), st.integers(0, 3), st.booleans())
def test_a_cart_with_any_keys(seed, noise, delay, varies):
    plant = cart(
        inputs={"u": {"values": [-1.0, 0.0, 2.0], "delay": delay}},
        parameters={"k": {"range": [0.5, 1.5], "varies": "episode"} if varies else [0.5, 1.5]},
        disturbances={"w": [-0.2, 0.1]},
        sensors={"x": noise, "v": noise},
        model_error={"v": 1e-3},
        dynamics={"x": "v", "v": "(u + w)/k - 0.3*v*abs(v)"},
    )
    system = System(**plant)
    verdict = assert_passes(system, as_steps(system, recorded(plant, seed=seed, length=15)))
    assert verdict.fit.share > 0.4  # The room is no wider than it need be.


def moving(rate, **keys):
    return cart(dynamics={"x": "v", "v": rate}, **keys)


AWKWARD = {
    "many optima": (moving("u + sin(k*x) - v", parameters={"k": [0.5, 30]}), {"k": 23}),
    "only a ratio shows": (
        moving("(k*u - c*v)/m", parameters={name: [0.01, 100] for name in "kcm"}),
        {"k": 80, "c": 33, "m": 70},
    ),
    "only the room shows it": (
        moving("u + w/m - v", parameters={"m": [0.1, 10]}, disturbances={"w": [-0.1, 0.1]}),
        {"m": 0.1},
    ),
    "saturation": (moving("max(min(u, k), -k) - v", parameters={"k": [0.1, 20]}), {"k": 2.8}),
    "a hidden state at its wall": (
        moving("k*u", states={"x": [-40, 40], "v": [-1, 1]}, sensors={"v": hidden(-0.5, 0.5)}),
        {"k": 1.2},
    ),
    "a hidden angle": (
        cart(
            states={"x": [-40, 40], "y": [-40, 40], "h": [-PI, PI]},
            wraps=["h"],
            sensors={"h": hidden(-3, 3)},
            dynamics={"x": "cos(h)", "y": "sin(h)", "h": "k*u"},
        ),
        {"k": 1.2},
    ),
    "a chaotic map that wraps": (
        cart(
            time="discrete",
            states={"x": [-PI, PI], "v": [-20, 20]},
            wraps=["x"],
            constraints=["1"],
            sensors={"x": 0.3},
            disturbances={"w": [-1, 1]},
            dynamics={"x": "x + v", "v": "v + k*sin(x) + 0.1*u + 0.1*w^2"},
        ),
        {"k": 1.4},
    ),
    "stiff": (moving("1e4*(0.5*k*u - v)"), {"k": 0.6}),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_plants(name, tmp_path):
    plant, truth = AWKWARD[name]
    text = text_of({"time": "continuous"} | plant, truth=truth, start={"x": [-3, 3]})
    (tmp_path / "plant.toml").write_text(text)
    simulated = Plant.named(str(tmp_path / "plant.toml"))
    assert_passes(simulated.system, drive(simulated, 75, seed=0), least=0.5)


def test_a_disturbance_may_jump_within_a_hold():
    """This spring swings once in a hold, so only a push that changes leaves a trace."""
    dynamics = {"x": "20*pi*v", "v": "-20*pi*x + w + 0*u"}
    system = System(**cart(dynamics=dynamics, disturbances={"w": [-1, 1]}, parameters={}))
    ends = np.array([[0.0, 4 / (20 * PI)]] * 5)  # Under sign(cos(20 pi t)).
    for factor, is_refuted in ((1.0, False), (1.1, True)):
        steps = Transitions.observed(
            system, 0 * ends, np.zeros((5, 1)), factor * ends, np.zeros(5, bool)
        )
        assert Verdict(system, steps).is_refuted == is_refuted


def test_a_crash_beyond_a_constraint_needs_no_model():
    plant = cart(constraints=["0.5 - x"])
    system, steps = System(**plant), recorded(plant, episodes=8)
    steps.next_observations[steps.next_observations[:, 0] > 0.6, 1] = 0.0
    verdict = Verdict(system, as_steps(system, steps._replace(is_first=steps.is_first | True)))
    assert not verdict.is_refuted and "fail beyond a constraint" in verdict.notes[0]


def test_what_was_never_visited():
    system = System(
        **cart(inputs={"u": {"values": [-1, 0, 1]}}, time="discrete", dynamics={"x": "x", "v": "v"})
    )
    x = np.concatenate([np.linspace(-3.99, -2.01, 50), np.linspace(0.01, 3.99, 50)])
    states, actions = np.column_stack([x, 0.7 * x]), np.resize([0.0, 1.0], (100, 1))
    verdict = Verdict(
        system, Transitions.observed(system, states, actions, states, np.zeros(100, bool))
    )
    *alone, corner = verdict.unvisited
    assert alone == ["x in [-2, 0]", "v in [-1.2, 0]", "u = -1"] and " together with " in corner
