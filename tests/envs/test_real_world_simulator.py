"""The simulator on signals, parameters of an episode, delays, rates, hidden states, model_error."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError
from safe_gym.envs.circumstances import Conditions
from safe_gym.envs.simulation import Simulation

from cases.plants import zoo_path
from cases.real_world_plants import drawn_text, drawn_world, text_of
from judges.tube_truth import corners

SLIDER = {
    "dt": 0.5,
    "states": {"x": [-50, 50]},
    "inputs": {"u": [-1, 1]},
    "dynamics": {"x": "u"},
}
WIND = {"wind": {"range": [-1, 2], "rate": 0.4}}


def made(plant, copies=None, **simulation):
    text = text_of(SLIDER | plant, **simulation)
    if copies is None:
        return gym.make("safe_gym/Plant-v0", text=text).unwrapped
    return gym.make_vec("safe_gym/Plant-v0", copies, text=text)


def speeds(env, actions):
    """Of each state of a slider, in each step."""
    seen = [env.reset(seed=0)[0], *(env.step(action)[0] for action in actions)]
    return np.diff(seen, axis=0) / SLIDER["dt"]


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_step_of_a_drawn_plant_is_the_judges(seed):
    (world, _), random, count = drawn_world(seed), np.random.default_rng(seed), 40
    simulation, dt = Simulation(drawn_text(world)), world.plant["dt"]
    varies, n = simulation.system.is_per_episode, len(world.names)
    x = random.uniform(*world.box.T, (count, len(world.box)))
    u = world.nearest_input(random.uniform(*world.inputs.T, (count, len(world.inputs))))
    p = np.where(varies, corners(world.parameters, count, random), world.parameters[:, 0])
    w = world.held_in_range(x, corners(world.disturbances, count, random), dt)
    jump = world.jumps * random.choice([-1, 1], x.shape)
    after, least, is_inside = world.step(x, u, p, [w], jump)
    # The judge sees only some instants, and a map's step does not answer for its start.
    is_clear = (np.abs(least).min(axis=1) > 0.01) & (world.H(x, u, p, w) >= 0).all(axis=1)
    rows = p[:, varies], x[:, n:] + dt * w[:, world.speeds], jump[:, : n * jump.any()]
    blocks = x, u, w[:, : world.speeds.start], *rows
    for pick in (slice(None), *np.flatnonzero(is_inside)[:2]):
        states, actions, gusts, *conditions = (list(block[pick].T) for block in blocks)
        step = simulation.step(states, actions, gusts, Conditions(*conditions))
        misses = np.abs(world.gap(np.transpose(step.states), after[pick]))
        assert (misses[is_inside[pick]] < 2e-6 * np.ptp(world.box, axis=1)).all()
        is_safe = (is_inside & (least >= 0).all(axis=1))[pick]
        assert (step.violated != is_safe)[is_clear[pick]].all()
        assert (step.at_goal == world.at_goal(after)[pick])[is_inside[pick]].all()


def test_each_input_arrives_after_its_own_delay_and_start_acts_until_then():
    late = {"u": {"range": [-1, 1], "delay": 3, "start": 0.5}, "v": {"range": [-1, 1], "delay": 1}}
    plant = {"states": dict.fromkeys("xyz", (-50, 50)), "inputs": late | {"w": [-1, 1]}}
    env = made(plant | {"dynamics": {"x": "u", "y": "v", "z": "w"}}, reward="u")
    actions = np.outer([0.1, 0.2, 0.3, 0.4, 0.6], [1, 1, 1])
    expected = [[0.5, 0.5, 0.5, 0.1, 0.2], [0, 0.1, 0.2, 0.3, 0.4], [0.1, 0.2, 0.3, 0.4, 0.6]]
    for _ in range(2):  # A reset empties the queue.
        assert pytest.approx(np.array(expected)) == speeds(env, actions).T
    assert env.step(np.zeros(3))[1] == 0.3


def test_an_action_that_breaks_the_rate_is_slewed():
    env = made({"inputs": {"u": {"range": [-1, 1], "rate": 0.6, "start": -0.2, "delay": 1}}})
    found = speeds(env, [[1], [1], [0.5], [-1], [0.2]])[:, 0]
    assert found == pytest.approx([-0.2, 0.1, 0.4, 0.5, 0.2])
    env = made({"inputs": {"u": {"values": [1, -1, 0, 0.25], "rate": 2.0, "start": -1}}})
    assert speeds(env, [0, 0, 1, 1])[:, 0] == pytest.approx([0, 1, 0, -1])


def test_an_action_at_the_rate_passes_though_it_was_rounded():
    env = made({"inputs": {"u": {"range": [-1, 1], "rate": 0.2}}}, reward="u")
    env.reset()
    for action in np.float32(0.1 * np.arange(1, 10)):
        assert env.step([action])[1] == action


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_signals_cover_their_range_within_their_rate(time):
    signals = WIND | {"still": {"range": [3, 4], "rate": 0}}
    env = made({"signals": signals, "time": time}, 20, steps=60, reward="wind + still")
    assert env.single_observation_space.low.tolist() == [-50, -1, 3]
    seen = [env.reset(seed=0)[0]]
    for _ in range(60):
        observations, rewards = env.step(np.zeros((20, 1)))[:2]
        assert rewards == pytest.approx(seen[-1][:, 1:].sum(axis=1))
        seen.append(observations)
    _, wind, still = np.transpose(seen, (2, 0, 1))
    assert 0.19 < np.abs(np.diff(wind, axis=0)).max() <= 0.2 + 1e-15
    assert -1 <= wind.min() < -0.9 and 1.9 < wind.max() <= 2
    assert (still == still[0]).all() and len(set(still[0])) == 20
    assert (env.step(np.zeros((20, 1)))[0][:, 2] != still[0]).all()


def test_a_signal_moves_through_a_step():
    env = made({"signals": WIND, "dynamics": {"x": "wind"}})
    (x, wind), (later_x, later_wind) = env.reset(seed=0)[0], env.step([0])[0]
    assert wind != later_wind and later_x - x == pytest.approx(0.5 * (wind + later_wind) / 2)


def test_an_obstacle_that_passes_inside_a_step_is_a_violation():
    plant = {"signals": {"o": {"range": [-5, 5], "rate": 9}}, "constraints": ["abs(x - o) - 1e-4"]}
    simulation, zero = Simulation(text_of(SLIDER | plant)), np.zeros(2)
    step = simulation.step([zero, zero - 1], [zero], [], Conditions([], [np.array([-0.1, 2])], []))
    assert step.violated.tolist() == [False, True]


def test_a_parameter_of_an_episode_is_drawn_at_each_reset_of_each_copy():
    gain = {"k": {"range": [1, 2], "varies": "episode"}, "c": [0, 1]}
    plant = {"parameters": gain, "dynamics": {"x": "k*u + c"}}
    found = speeds(made(plant, 30, steps=3, truth={"c": 0.25}), np.ones((7, 30, 1)))[..., 0] - 0.25
    first, second = found[:3], found[4:]
    assert np.ptp(first, axis=0).max() < 1e-9 and np.ptp(second, axis=0).max() < 1e-9
    assert 1 <= first.min() < 1.2 and 1.8 < first.max() <= 2
    assert np.abs(first - second).min() > 1e-6


def test_a_copy_that_restarts_leaves_the_others_queues_alone():
    plant = {"inputs": {"u": {"range": [-1, 1], "delay": 1}}, "goal": "x - 0.4"}
    env = made(plant, 2, reward="u")
    env.reset(seed=0)
    rewards = [env.step(np.array([[1], [-0.1 * step]]))[1] for step in range(1, 6)]
    assert np.transpose(rewards) == pytest.approx(-0.1 * np.array([[0, -10, 0, 0, -10], range(5)]))


def test_a_hidden_state_is_only_in_the_info():
    env = gym.make("safe_gym/Plant-v0", path=zoo_path("encoder"))
    starts = [env.reset(seed=seed) for seed in range(30)]
    assert env.observation_space.shape == starts[0][0].shape == (1,)
    hidden = np.array([info["state"][1] for _, info in starts])
    assert -0.05 <= hidden.min() < -0.03 and 0.03 < hidden.max() <= 0.05
    observation, *_, info = env.step(np.array([3.0]))
    assert 0 < abs(observation[0] - info["state"][0]) <= 0.001 and info["state"][1] > 0.05
    vector = gym.make_vec("safe_gym/Plant-v0", 3, path=zoo_path("encoder"))
    vector.reset(seed=0)
    observations, *_, info = vector.step(np.zeros((3, 1)))
    assert observations.shape == (3, 1) and info["state"].shape == (3, 2)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_model_error_moves_a_step_and_may_break_a_constraint(time):
    rest = {"x": "x + u" if time == "discrete" else "u"}
    env = made(
        {"model_error": 0.1, "time": time, "dynamics": rest, "constraints": ["0.05 - x"]}, 99
    )
    env.reset(seed=0)
    after, *_, info = env.step(np.zeros((99, 1)))
    assert -0.1 <= after.min() < -0.09 and 0.09 < after.max() <= 0.1
    assert (info["cost"] == (after[:, 0] > 0.05)).all()


def test_no_layout_puts_the_start_in_a_hazard_or_at_the_goal():
    signals = {name: {"range": [-3, 3], "rate": 0} for name in ("o", "end")}
    plant = {"signals": signals, "constraints": ["abs(x - o) - 2"], "goal": "1 - abs(x - end)"}
    env = made(plant, 50)
    _, obstacle, end = env.reset(seed=0)[0].T
    assert np.abs(obstacle).min() >= 2 and np.abs(end).min() > 1
    assert (np.abs(env.reset(options={"state": [2.5]})[0][:, 1] - 2.5) >= 2).all()
    assert (env.reset(options={"signals": [2.5, 3]})[0] == [0, 2.5, 3]).all()
    assert (env.reset(options={"state": [1], "signals": [1, 1]})[0] == 1).all()
    with pytest.raises(SafeGymError, match="hardly any of it lies outside the goal and meets"):
        made(plant, start={"o": [-1, 1]}).reset()
    with pytest.raises(SafeGymError, match=r'options\["signals"\] must be .* inside the ranges'):
        env.reset(options={"signals": [0, 4]})


@pytest.mark.parametrize(
    ("simulation", "message"),
    [
        ({"truth": {"k": 1.5}}, r"truth.k: with varies = \"episode\" it has none"),
        ({"start": {"v": [0, 2]}}, r"start.v: must lie within sensors.v.start, \[0.0, 1.0\]"),
        ({"start": {"wind": [0, 3]}}, r"start.wind: must lie within signals.wind.range"),
    ],
)
def test_a_simulation_that_contradicts_its_plant_is_refused(simulation, message):
    plant = {
        "states": {"x": [-5, 5], "v": [-5, 5]},
        "dynamics": {"x": "v", "v": "k*u"},
        "parameters": {"k": {"range": [1, 2], "varies": "episode"}},
        "sensors": {"v": {"measured": False, "start": [0, 1]}},
    }
    with pytest.raises(SafeGymError, match=message):
        made(plant | {"signals": WIND}, **simulation)


def test_a_copy_of_an_environment_goes_on_alike():
    late = {"u": {"range": [-1, 1], "delay": 2}}
    env = made({"signals": WIND, "inputs": late, "model_error": 0.01})
    speeds(env, [[1], [-0.5]])
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    paths = np.array([[each.step([0])[0] for _ in range(3)] for each in twins])
    assert (paths == paths[0]).all()


def test_the_hazards_are_drawn_where_they_are():
    env = gym.make("safe_gym/Hazards-v0", render_mode="rgb_array")
    for seed in range(2):
        hazards, frame = env.reset(seed=seed)[0][4:].reshape(4, 2), env.render()
        across, down = (40 + 400 * (hazards * [1, -1] + 3) / 6).astype(int).T
        assert (frame[down, across] == (246, 208, 200)).all()
