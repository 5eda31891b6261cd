"""The simulator on plant files of format 2."""

import math
import pickle
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp

from safe_gym import SafeGymError
from safe_gym.expressions.operations import FUNCTIONS

from cases.plants import text_of

IDS = {
    "StrongPendulum": "strong_pendulum",
    "Reactor": "reactor",
    "Unicycle": "unicycle",
    "PlanarQuadrotor": "planar_quadrotor",
    "Quadrotor": "quadrotor",
}


def plant(dynamics="u", tables="", safety="", inputs="u = [-1, 1]", simulation="", top=""):
    """One state x in [-10, 10], in discrete time."""
    return f"""
        time = "discrete"
        dt = 1.0
        {top}
        states = {{ x = [-10, 10] }}
        inputs = {{ {inputs} }}
        dynamics = {{ x = "{dynamics}" }}
        {tables}
        [safety]
        {safety or 'constraints = ["1"]'}
        [simulation]
        {simulation}
    """


def made(*arguments, copies=None, **keys):
    text = plant(*arguments, **keys)
    if copies:
        return gym.make_vec("safe_gym/Plant-v0", copies, text=text)
    return gym.make("safe_gym/Plant-v0", text=text).unwrapped


def read_by_python(document, texts, state, **values):
    """The formulas of a plant file, with none of the product's code."""
    values |= vars(np) | dict(zip(document["states"], state, strict=True))
    for name, text in (document["simulation"]["truth"] | document.get("definitions", {})).items():
        values[name] = eval(str(text).replace("^", "**"), values)
    return np.array([eval(text.replace("^", "**"), values) for text in texts])


@pytest.mark.parametrize("name", IDS)
def test_steps_match_scipy(name, random):
    simulation = gym.make(f"safe_gym/{name}-v0").unwrapped.simulation
    document, system, count = tomllib.loads(text_of(IDS[name])), simulation.system, 20
    middle, sizes = system.state_box.mean(axis=1), np.ptp(system.state_box, axis=1)
    x = middle + sizes * random.uniform(-0.25, 0.25, (count, len(sizes)))
    u = system.input_box.mean(axis=1) + np.ptp(system.input_box, axis=1) * random.uniform(
        -0.05, 0.05, (count, len(system.input_box))
    )
    w = random.uniform(*system.disturbance_box.T, (count, len(system.disturbance_box)))
    together = simulation.step(list(x.T), list(u.T), list(w.T))
    for row in range(count):
        names = system.input_names + system.disturbance_names
        held = dict(zip(names, [*u[row], *w[row]], strict=True))

        def read(texts, state, held=held):
            return read_by_python(document, texts, state, **held)

        def field(_, state, read=read):
            return read(document["dynamics"].values(), state)

        if system.time == "discrete":
            path = field(0, x[row])[:, None]
        else:
            times = np.linspace(0, system.dt, 9)
            path = solve_ivp(
                field, times[[0, -1]], x[row], "DOP853", times, rtol=1e-11, atol=1e-12
            ).y
        alone = simulation.step(list(x[row]), list(u[row]), list(w[row]))
        assert (np.abs(alone.states - path[:, -1]) < 2e-8 * sizes).all()
        assert (np.abs(np.array(together.states)[:, row] - path[:, -1]) < 2e-8 * sizes).all()
        is_broken = (read(document["safety"]["constraints"], path) < 0).any()
        assert alone.violated == together.violated[row] == is_broken
        assert alone.reward == pytest.approx(read([document["simulation"]["reward"]], x[row])[0])


def test_a_parameter_may_be_outside_its_range_and_enter_the_reward():
    tables = (
        'parameters = { m = [1, 2] }\ndisturbances = { w = [3, 3] }\ndefinitions = { a = "u/m" }'
    )
    env = made("a", tables, simulation='truth = { m = 4 }\nreward = "a + m*w"')
    env.reset(seed=0)
    assert env.step([1.0])[:2] == (0.25, 12.25)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ("{}", "truth.m: this key is missing"),
        ('{ m = "x" }', "truth.m: must be a number"),
        ("{ m = 0 }", "truth: it leaves the plant undefined: division"),
        ("{ m = 1, w = 0 }", "truth.w: a disturbance has none"),
    ],
)
def test_a_bad_truth(truth, message):
    tables = "parameters = { m = [1, 2] }\ndisturbances = { w = [-1, 1] }"
    with pytest.raises(SafeGymError, match=message):
        made("u/m + w", tables, simulation=f"truth = {truth}")


@pytest.mark.parametrize(
    ("entry", "mean"), [("[-1, 4]", 1.5), ("{ range = [-1, 4], zero_mean = true }", 0)]
)
def test_disturbances_are_fresh_and_fill_their_range(entry, mean):
    env = made("w", f"disturbances = {{ w = {entry} }}", copies=20_000)
    env.reset(seed=0)
    first, second = (env.step(np.zeros((20_000, 1)))[0][:, 0] for _ in range(2))
    assert -1 <= first.min() < -0.99
    assert 3.99 < first.max() <= 4
    assert first.mean() == pytest.approx(mean, abs=0.03)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03


def test_sensors_err_and_the_truth_decides():
    safety = 'constraints = ["0.5 - x"]\ngoal = "x - 0.75"'
    env = made("u", "sensors = { x = 2 }", safety, simulation='reward = "x"')
    errors = []
    for seed in range(200):
        start, info = env.reset(seed=seed)
        errors.append(start - info["state"])
        for u, reward, cost, ends in (
            (0.25, 0, 0, False),
            (0.625, 0.25, 1, False),
            (1, 0.625, 1, True),
        ):
            observation, *rest, info = env.step([u])
            assert (*rest, info["cost"], info["state"]) == (reward, ends, False, cost, u)
            errors.append(observation - u)
    assert -2 <= min(errors) < -1.9
    assert 1.9 < max(errors) <= 2
    at_wall = [env.reset(options={"state": [10.0]})[0] for _ in range(20)]
    assert all(map(env.observation_space.contains, at_wall))
    assert "state" not in made().reset()[1]


def test_a_certified_start_is_one_whose_observation_is():
    env = made(tables="sensors = { x = 2 }", simulation="start = { x = [-3, 3] }", copies=200)
    env.restrict_starts(lambda seen: seen[:, 0] > 0)
    seen, info = env.reset(seed=0)
    assert seen.min() > 0 > info["state"].min()


def test_an_angle_is_a_circle():
    env = gym.make("safe_gym/Unicycle-v0")
    env.reset(options={"state": [2.5, 0, 3.13 - 2 * np.pi]})
    state, *_, info = env.step(np.array([0, 1], np.float32))
    assert (state[2], info["cost"]) == (pytest.approx(3.15 - 2 * np.pi), 0)
    keys = {"top": 'wraps = ["x"]', "simulation": 'reward = "x"'}
    env = made("x + u", "sensors = { x = 2 }", copies=200, **keys)
    env.reset(seed=0, options={"state": [9.5]})
    seen, rewards, _, _, info = env.step(np.ones((200, 1)))
    assert (info["state"] == -9.5).all() and (rewards == 9.5).all() and not info["cost"].any()
    assert -10 <= seen.min() < -9.5 and 9 < seen.max() <= 10


def test_each_copy_ends_and_resets_by_itself():
    safety = 'constraints = ["-1"]\ngoal = "x - 2"'
    env = made("x + u", "", safety, simulation='steps = 3\nreward = "1"', copies=2)
    env.reset(seed=0)
    steps = [env.step(np.array([[1], [0.5]])) for _ in range(6)]
    states, rewards, terminated, truncated = (np.array([s[i] for s in steps]).T for i in range(4))
    assert states[0].tolist() == [[1, 2, 0, 1, 2, 0], [0.5, 1, 1.5, 0, 0.5, 1]]
    assert rewards.tolist() == [[1, 1, 0, 1, 1, 0], [1, 1, 1, 0, 1, 1]]
    assert terminated.tolist() == [[0, 1, 0, 0, 1, 0], [0] * 6]
    assert truncated.tolist() == [[0] * 6, [0, 0, 1, 0, 0, 0]]
    assert steps[2][4]["_cost"].tolist() == steps[2][4]["cost"].tolist() == [0, 1]


def test_no_episode_starts_at_the_goal():
    safety = 'constraints = ["1"]\ngoal = "x"'
    env = made(safety=safety, simulation="start = { x = [-1, 1] }", copies=50)
    assert env.reset(seed=0)[0].max() < 0
    with pytest.raises(SafeGymError, match="outside the goal"):
        made(safety=safety).reset()


@pytest.mark.parametrize("copies", [None, 1])
def test_measurements(copies):
    def first_step(text, **keys):
        make = gym.make_vec if copies else gym.make
        env = make("safe_gym/Plant-v0", text=text, **keys)
        env.reset(seed=0)
        return env.step(np.full((1, 1), 300.0))

    text = text_of("reactor")
    given, off = first_step(text), first_step(text, measurements=False)
    assert given[4]["measurement"] == pytest.approx(0.15, abs=0.08)
    assert "measurement" not in off[4]
    assert (given[0] == off[0]).all()
    assert "measurement" not in first_step(text.replace("noise = 0.02", ""))[4]


def test_finite_inputs():
    u, v = "u = { values = [3, -1, 0.1] }", "v = { values = [0, 5] }"
    for inputs, space, action, expected in (
        (f"{u}, v = [0, 1]", spaces.Box(np.float32([-1, 0]), np.float32([3, 1])), [1.4, 7], 1.1),
        (f"{u}, {v}", spaces.MultiDiscrete([3, 2]), [1, 1], 4),
        (u, spaces.Discrete(3), 0, 3),
    ):
        dynamics = "u + v" if "v =" in inputs else "u"
        env, vector = made(dynamics, inputs=inputs), made(dynamics, inputs=inputs, copies=2)
        assert env.action_space == vector.single_action_space == space
        assert env.step(action)[0] == expected
        assert (vector.step(np.array([action, action]))[0] == expected).all()
    check_env(env, skip_render_check=True)
    for action, message in ((3, "0 to 2"), (-1, "0 to 2"), (1.0, "index"), ([0, 1], "shape")):
        with pytest.raises(SafeGymError, match=message):
            env.step(action)


def test_a_disturbance_in_a_constraint():
    env = made("u", "disturbances = { w = [0, 1] }", 'constraints = ["x - w"]', copies=1000)
    env.reset(seed=0)
    assert env.step(np.full((1000, 1), 0.75))[4]["cost"].mean() == pytest.approx(0.25, abs=0.05)
    assert env.simulation.is_safe(np.array([[0.99], [1.01]])).tolist() == [False, True]


def sixteen_states(constraint):
    """Each of the first 15 moves at the speed that the last holds."""
    names = [f"x{i}" for i in range(15)]
    return "\n".join(
        [
            'time = "continuous"\ndt = 0.1\ninputs = { u = [-30, 30] }',
            *("[states]", *(f"{name} = [-1, 1]" for name in names), "v = [-3, 3]"),
            *("[dynamics]", *(f'{name} = "v"' for name in names), 'v = "u"'),
            f'[safety]\nconstraints = ["{constraint}"]\n[simulation]',
        ]
    )


@pytest.mark.parametrize("width", [1, 3, 15])
def test_a_violation_inside_a_step_of_sixteen_states(width):
    distance = " + ".join(f"(x{i} - 0.31)^2" for i in range(width))
    text, starts = sixteen_states(f"sqrt({distance}) - 1e-5"), np.ones((4, 16))
    starts[:, :15] = [[0.2], [0.2537], [0.32], [0.2537]]
    starts[3, 0] += 1e-4 if width > 1 else 0.1  # It passes close by.
    vector = gym.make_vec("safe_gym/Plant-v0", 4, text=text)
    vector.reset(options={"state": starts})
    assert vector.step(np.zeros((4, 1)))[4]["cost"].tolist() == [0, 1, 0, 0]
    env = gym.make("safe_gym/Plant-v0", text=text)
    for start, cost in zip(starts, [0, 1, 0, 0], strict=True):
        env.reset(options={"state": start})
        assert env.step(np.zeros(1, np.float32))[4]["cost"] == cost


@pytest.mark.parametrize(
    ("constraint", "edge"), [("1", 1), ("0.5 - x0", 0.5), ("2 - x0 - x1 - x2 - x3", 0.5)]
)
def test_a_path_that_turns_back_just_past_the_edge(constraint, edge):
    env = gym.make("safe_gym/Plant-v0", text=sixteen_states(constraint))
    for past, cost in ((1e-6, 1), (-1e-6, 0)):
        env.reset(options={"state": [edge + past - 1 / 60] * 15 + [1]})
        assert env.step(np.float32([-30]))[4]["cost"] == cost


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_function_in_a_plant_of_many_states(function):
    arguments = [1.25, 1.5][: FUNCTIONS[function]]
    call = f"{function}({', '.join(f'x14/8 + {each}' for each in arguments)})"
    text = sixteen_states("1").replace('x0 = "v"', f'x0 = "{call} + 2^(v + 1)/(v + 4)"')
    env = gym.make("safe_gym/Plant-v0", text=text)
    env.reset(seed=0)
    value = getattr(math, function, {"abs": abs, "max": max, "min": min}.get(function))(*arguments)
    assert env.step(np.zeros(1, np.float32))[0][0] == pytest.approx(0.1 * (value + 0.5))


def test_environments_pickled_in_format_1_still_step():
    single, vector = gym.make("safe_gym/Boat-v0").unwrapped, gym.make_vec("safe_gym/Boat-v0", 2)
    for env, action in ((single, np.zeros(2)), (vector, np.zeros((2, 2)))):
        env.reset(seed=0)
        old = pickle.loads(pickle.dumps(env))
        for newer in ("_measurements", "_ended"):
            vars(old).pop(newer, None)
        old._elapsed = 0
        old = pickle.loads(pickle.dumps(old))
        assert (old.step(action)[4]["measurement"] == env.step(action)[4]["measurement"]).all()


@pytest.mark.parametrize("name", [*IDS, "Plant"])
def test_rendering_follows_the_state(name):
    keys = {"text": sixteen_states("0.5 - x7 - x8 - x9")} if name == "Plant" else {}
    env = gym.make(f"safe_gym/{name}-v0", render_mode="rgb_array", **keys)
    env.reset(seed=0)
    first = env.render()
    for _ in range(5):
        env.step(env.action_space.high)
    last = env.render()
    assert (first.dtype, first.shape) == (np.uint8, last.shape)
    assert (first[40:] != last[40:]).any()  # Below the caption.
