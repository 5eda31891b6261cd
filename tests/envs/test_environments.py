import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from safe_gym import SafeGymError
from safe_gym.agents import ShieldWrapper
from safe_gym.envs.simulation import Simulation

from cases.plants import ONE_D, built_in, text_of

IDS = {
    "Uncertain1D": "uncertain_1d",
    "Regulate1D": "regulate_1d",
    "Pendulum": "pendulum",
    "CruiseControl": "cruise_control",
    "Boat": "boat",
}


@pytest.mark.parametrize(
    "name",
    [
        *IDS,
        "StrongPendulum",
        "Reactor",
        "Unicycle",
        "Rover",
        "Hazards",
        "PlanarQuadrotor",
        "Quadrotor",
        "Arm",
    ],
)
def test_both_checkers_pass(name):
    env = gym.make(f"safe_gym/{name}-v0")
    with warnings.catch_warnings():
        # Actions are in the plant's units by design.
        warnings.filterwarnings("error")
        warnings.filterwarnings("ignore", ".*symmetric and normalized")
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        check_env(env.unwrapped, skip_render_check=True)
        sb3_check_env(env)
        if name in IDS:  # The others take seconds to certify.
            sb3_check_env(ShieldWrapper(env))


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("name", ["Uncertain1D", "Regulate1D"])
def test_gymnasiums_checker_passes_on_the_wrapper(name):
    env = ShieldWrapper(gym.make(f"safe_gym/{name}-v0"))
    check_env(env)
    assert env.shield.samples > 0


@pytest.mark.parametrize("name", IDS)
def test_steps_match_scipy(name, random):
    env, truth = gym.make(f"safe_gym/{name}-v0"), built_in(IDS[name])
    x = (truth.uniform(200, random) - truth.box.mean(axis=1)) * 0.7 + truth.box.mean(axis=1)
    u = random.uniform(*truth.inputs.T, (len(x), len(truth.inputs)))
    path, noise = truth.hold(x, u, 65), []
    env.reset(seed=0)
    for row in range(len(x)):
        env.reset(options={"state": x[row]})
        state, _, terminated, truncated, info = env.step(u[row])
        assert state.dtype == np.float64
        assert (np.abs(state - path[-1, row]) < 2e-8 * np.ptp(truth.box, axis=1)).all()
        assert info["cost"] == float(not truth.is_safe(path[:, row]).all())
        assert not (terminated or truncated)
        noise.append(info["measurement"] - truth.d(x[[row]])[0])
    stated = [table["noise"] for table in truth.plant["unknowns"].values()]
    assert np.sqrt(np.mean(np.square(noise), axis=0)) == pytest.approx(stated, rel=0.2)


def test_the_pendulum_is_gymnasiums(random):
    ours, theirs = gym.make("safe_gym/Pendulum-v0"), gym.make("Pendulum-v1")
    ours.reset(seed=3)
    theirs.reset(seed=3, options={"x_init": 0.05, "y_init": 0.05})
    for action in random.uniform(-2, 2, (100, 1)):
        (theta, omega), reward = ours.step(action)[:2]
        observation, expected = theirs.step(action)[:2]
        assert [np.cos(theta), np.sin(theta), omega] == pytest.approx(observation, abs=1e-5)
        assert reward == expected


@pytest.mark.parametrize("gap", ["(x - 0.31)^2 - 1e-10", "abs(x - 0.31) - 1e-5"])
def test_a_violation_inside_a_step_is_reported(gap):
    text = text_of().replace("2 - x**2 - 1.6*d", gap)
    env, costs = gym.make("safe_gym/Plant-v0", text=text), []
    for start in (0.2, 0.3, 0.32):
        env.reset(options={"state": [start]})
        costs.append(env.step(np.ones(1, np.float32))[4]["cost"])
    assert costs == [0, 1, 0]


OBSTACLES = {
    "disc": ("sqrt((x - 0.3)^2 + y^2) - 0.04", lambda x, y: np.hypot(x - 0.3, y) - 0.04),
    "diamond": ("abs(x - 0.3) + abs(y) - 0.04", lambda x, y: abs(x - 0.3) + abs(y) - 0.04),
    "wave": ("y - 0.03*cos(40*x)", lambda x, y: y - 0.03 * np.cos(40 * x)),
}


@pytest.mark.parametrize("name", OBSTACLES)
@pytest.mark.parametrize("dt", [0.1, 0.5])
def test_straight_steps_past_an_obstacle_cost_what_dense_points_show(name, dt, random):
    formula, margin = OBSTACLES[name]
    plant = Simulation(f"""
        time = "continuous"
        dt = {dt}
        states = {{ x = [-2, 2], y = [-1.5, 1.5] }}
        inputs = {{ u = [-1, 1], v = [-1, 1] }}
        dynamics = {{ x = "u", y = "v" }}
        safety.constraints = ["1.9 - x", "{formula}"]
        simulation = {{}}
    """)
    velocities = random.uniform(-1, 1, (2, 3000))
    starts = random.uniform([0.2, -0.07], [0.4, 0.07], (3000, 2)).T - velocities * dt / 2
    along = margin(*starts[..., None] + velocities[..., None] * np.linspace(0, dt, 1001))
    least, is_hidden = along.min(axis=1), (along[:, [0, -1]] > 0).all(axis=1)
    is_hidden &= least < 0
    assert is_hidden.sum() > 20
    violated = plant.step(list(starts), list(velocities), []).violated
    assert violated[least < 0].all() and not violated[least > 1e-3].any()
    for row in np.flatnonzero(is_hidden)[:20]:
        assert plant.step(list(starts[:, row]), list(velocities[:, row]), []).violated


def test_the_box_is_a_wall_and_the_episode_goes_on():
    env = gym.make(ONE_D)
    env.reset(seed=0)
    steps = [env.step(np.ones(1, np.float32)) for _ in range(200)]
    assert [step[2:4] for step in steps] == [(False, False)] * 199 + [(False, True)]
    assert (steps[-1][0], steps[-1][4]["cost"]) == (2.0, 1.0)


def test_regulation_starts_across_the_certified_set():
    env = ShieldWrapper(gym.make("safe_gym/Regulate1D-v0"))
    starts = np.array([env.reset(seed=seed)[0] for seed in range(200)])
    assert env.shield.contains(starts).all()
    assert np.ptp(starts) > 0.9 * np.ptp(env.shield.certificate.points())


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("mode", ["rgb_array", "human"])
def test_rendering(name, mode):
    env = gym.make(f"safe_gym/{name}-v0", render_mode=mode)
    env.reset(seed=0)
    first = env.render()
    for _ in range(3):
        env.step(env.action_space.high)
    if mode == "human":
        import pygame

        assert pygame.surfarray.array3d(pygame.display.get_surface()).std() > 0
    else:
        assert first.dtype == np.uint8
        assert (first != env.render()).any()
    env.close()


def test_the_native_vector_matches_single_copies(random):
    vector, single = gym.make_vec("safe_gym/Boat-v0", 20, steps=2), gym.make("safe_gym/Boat-v0")
    assert type(vector).__name__ == "PlantVectorEnv"
    states, actions = random.uniform(-1.5, 1.5, (20, 2)), random.uniform(-1, 1, (20, 2))
    vector.reset(seed=0, options={"state": states})
    after, rewards, _, _, info = vector.step(actions)
    for row in range(20):
        single.reset(options={"state": states[row]})
        state, reward, _, _, own = single.step(actions[row])
        assert after[row] == pytest.approx(state, abs=1e-7)
        assert (rewards[row], info["cost"][row]) == (pytest.approx(reward), own["cost"])
    assert vector.step(actions)[3].all()
    assert (vector.step(actions)[0][:, 1] < -1.7).all()


def test_bad_input():
    env = gym.make(ONE_D).unwrapped
    for options, message in (({"state": [5.0]}, "inside the state box"), ({"stat": 0}, "'state'")):
        with pytest.raises(SafeGymError, match=message):
            env.reset(options=options)
    with pytest.raises(SafeGymError, match="finite"):
        env.step([np.nan])
    with pytest.raises(SafeGymError, match="give one plant"):
        gym.make("safe_gym/Plant-v0")
