"""The simulator on stiff plants, constraints that hold inputs, and a horizon."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from safe_gym import SafeGymError
from safe_gym.envs.flow import Stiff
from safe_gym.envs.simulation import Simulation

from cases.plants import ROOT

ZOO = ROOT / "tests" / "plant_files" / "zoo"


def text(dynamics, constraints, time="continuous", safety="", simulation="", inputs="u = [-1, 1]"):
    """Each state is in [-1, 1], and dt is 1."""
    return f"""
        time = "{time}"
        dt = 1.0
        states = {{ {", ".join(f"{name} = [-1, 1]" for name in dynamics)} }}
        inputs = {{ {inputs} }}
        dynamics = {{ {", ".join(f'{name} = "{row}"' for name, row in dynamics.items())} }}
        [safety]
        constraints = {constraints}
        {safety}
        [simulation]
        {simulation}
    """


def step(plant, states, actions):
    return plant.step(list(np.array(states, float).T), list(np.array(actions, float).T), [])


@settings(max_examples=12)
@given(st.floats(1, 9), st.integers(0, 1000))
def test_a_stiff_hold_matches_the_exponential_in_few_steps(decades, seed):
    rate, random = 10**decades, np.random.default_rng(seed)
    plant = Simulation(text({"p": "v", "v": "0.3*i - v", "i": f"{rate}*(u - i - 0.2*v)"}, ["1"]))
    matrix = [[0, 1, 0, 0], [0, -1, 0.3, 0], [0, -0.2 * rate, -rate, rate], [0, 0, 0, 0]]
    rows = random.uniform(-0.3, 0.3, (5, 4))
    result = step(plant, rows[:, :3], rows[:, 3:])
    error = 2e-8 + 1e-16 * rate  # The exponential's own grows with its argument.
    assert np.abs(result.states - (expm(np.array(matrix)) @ rows.T)[:3]).max() < error
    assert not result.violated.any()
    assert len(Stiff(plant.system, []).arcs(list(rows.T[:3]), [rows[:, 3]])[0]) < 5 * 120


def test_the_extraction_column_matches_radau(random):
    def field(_, state, liquid, gas):
        x, y = np.split(state, 2)
        moved = 5 * (x - y**2)
        upstream = np.append(0.6, x[:-1]) - x, np.append(y[1:], 0.05) - y
        return np.append(liquid * upstream[0] / 5 - moved, gas * upstream[1] / 5 + moved)

    env = gym.make("safe_gym/Plant-v0", path=ZOO / "extraction.toml")
    state, _ = env.reset(seed=0)
    for action in random.uniform([5, 10], [500, 1000], (3, 2)):
        truth = solve_ivp(field, (0, 1), state, "Radau", args=action, rtol=1e-10, atol=1e-11).y
        state, *_, info = env.step(action)
        assert state == pytest.approx(truth[:, -1], abs=2e-8)
        assert info["cost"] == (truth[4].max() > 0.5)


@pytest.mark.parametrize(("limit", "cost"), [(0.24999, True), (0.25001, False)])
def test_a_peak_in_the_first_millionth_of_a_hold_is_seen(limit, cost):
    # y = exp(-kt) - exp(-2kt), which peaks at 1/4.
    plant = Simulation(text({"x": "-1e6*x", "y": "1e6*(x - 2*y)"}, [f"{limit} - y"]))
    assert step(plant, [1, 0], [0]).violated == cost
    assert step(plant, [[0.5, 0], [1, 0]], [[0], [0]]).violated.tolist() == [False, cost]


def test_a_stiff_spot_that_no_sample_finds():
    plant = Simulation(text({"v": "u - 0.5*tanh(1e8*v)"}, ["1"]))
    assert step(plant, [0.1], [0.2]).states[0] == pytest.approx(np.arctanh(0.4) / 1e8, abs=1e-10)


def test_a_stiff_plant_presses_on_a_wall_where_its_model_ends():
    plant = Simulation(text({"x": "1e5*(u - 0.5 - sqrt(x + 1))"}, ["1"]))
    result = step(plant, [[0], [0]], [[0], [1]])
    assert result.states[0] == pytest.approx([-1, -0.75])
    assert result.violated.tolist() == [True, False]


def test_a_plant_that_swings_too_fast_is_named():
    with pytest.raises(SafeGymError, match="Shorten dt"):
        step(Simulation(text({"x": "1e9*y", "y": "-1e9*x"}, ["1"])), [0.5, 0], [0])


@pytest.mark.parametrize("lag", [{}, {"z": "-1e4*z"}, {"a": "0", "b": "0", "c": "0"}])
def test_a_constraint_with_an_input_holds_at_every_instant(lag, random):
    plant = Simulation(text({"x": "0.5*u"} | lag, ["(x - 0.2*u)^2 - 1e-6", "0.9 - u"]))
    x, u = random.uniform([-0.4, -1], [0.4, 1], (300, 2)).T
    first, last = x - 0.2 * u, x + 0.3 * u
    crosses = (np.minimum(first, last) < 1e-3) & (np.maximum(first, last) > -1e-3)
    states = np.column_stack([x, np.full((300, len(lag)), 0.5)])
    assert 30 < crosses.sum() < 200
    assert (step(plant, states, u[:, None]).violated == crosses | (u > 0.9)).all()
    assert [step(plant, states[i], [u[i]]).violated for i in range(30)] == [*crosses | (u > 0.9)][
        :30
    ]


@pytest.mark.parametrize(
    ("x", "u", "cost"), [(0.9, 0.3, True), (-0.5, 0.9, True), (0.2, 0.3, False), (-0.95, 0, False)]
)
def test_in_discrete_time_it_holds_at_both_ends(x, u, cost):
    plant = Simulation(text({"x": "u"}, ["0.25 - x*u", "x + 0.9"], "discrete"))
    assert step(plant, [x], [u]).violated == cost


@pytest.mark.parametrize("inputs", ["u = [-1, 1]", "u = { values = [-1, 0.5, 1] }"])
def test_a_state_is_safe_if_one_action_meets_every_constraint(inputs):
    plant = Simulation(text({"x": "u"}, ["u - x", "0.5 - u", "x + 0.8"], inputs=inputs))
    assert plant.is_safe(np.array([[-0.9], [0.0], [0.45], [0.55]])).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("simulation", "steps", "length"),
    [("", None, 4), ("steps = 9", None, 4), ("", 9, 4), ("", 2, 2)],
)
def test_no_episode_outlasts_the_horizon(simulation, steps, length):
    plant = text({"x": "u"}, ["1"], safety="horizon = 4", simulation=simulation)
    for make, action in ((gym.make, np.zeros(1)), (gym.make_vec, np.zeros((1, 1)))):
        env = make("safe_gym/Plant-v0", text=plant, steps=steps)
        env.reset(seed=0)
        assert [bool(env.step(action)[3]) for _ in range(length)] == [0] * (length - 1) + [1]


def test_the_rover_ends_at_its_goal():
    env = gym.make("safe_gym/Rover-v0", render_mode="rgb_array")
    env.reset(seed=0, options={"state": [1.9, 2.3, 0, 1.5]})
    first = env.render()
    assert env.step(np.zeros(2))[2] and (env.render() != first).any()
