"""Trials of the stock plant files on Gymnasium's own simulators."""

import numpy as np
import scipy.linalg

from safe_gym.expressions.program import Program

FALLING = ("CartPole-v1", "InvertedPendulum-v5", "InvertedDoublePendulum-v5")

_SUBSTEPS = 40


def observed(system, observation):
    state_map = system.environment.state_map
    return np.array(observation, float) if state_map is None else state_map(observation)


def starts(system, seeds):
    env = system.environment.make()
    return np.array([observed(system, env.reset(seed=seed)[0]) for seed in seeds])


def _place(simulator, state):
    if not hasattr(simulator, "model"):
        simulator.state, simulator.steps_beyond_terminated = state.copy(), None
        return
    # MuJoCo's angles are each from the pole below.
    places, speeds = (
        np.append(each[0], np.diff(each[1:], prepend=0)) for each in np.split(state, 2)
    )
    simulator.set_state(places, speeds)


def misses(system, simulator, rows):
    """For rows of a state and an input: how far the simulator ends from the file's equations, and
    whether it ends the episode. Both are 0 unless the file calls the whole step safe."""
    n = len(system.state_names)
    x, held = rows[:, :n].T, [*system.disturbance_box.mean(axis=1), rows[:, n]]
    rates, margins = (
        Program([each.node for each in formulas]).on_numbers()
        for formulas in (system.dynamics, system.constraints)
    )

    def f(x):
        return np.array(rates([*x, *held]))

    def is_safe(x):
        short_of_goal = system.goal.at(x) < 0 if system.goal else True
        return system.in_box(x.T) & (np.array(margins([*x, *held])) >= 0).all(0) & short_of_goal

    safe, h = is_safe(x), system.dt / _SUBSTEPS
    for _ in range(1 if system.time == "discrete" else _SUBSTEPS):
        a = f(x)
        if system.time == "discrete":
            x = a
        else:
            c = f(x + h / 2 * (b := f(x + h / 2 * a)))
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        safe &= is_safe(x)
    found, (values,) = np.zeros((len(rows), n + 1)), system.input_values
    for row in np.flatnonzero(safe):
        _place(simulator, rows[row, :n])
        action = values.index(rows[row, n]) if values else np.float32(rows[row, n:])
        observation, _, has_ended, *_ = simulator.step(action)
        found[row] = [*abs(system.difference(observed(system, observation), x[:, row])), has_ended]
    return found


def worst_misses(system, draws, rounds, seed=0):
    """The most of each column of `misses`: from draws that favour the walls, then by a search."""
    simulator, random = system.environment.make().unwrapped, np.random.default_rng(seed)
    simulator.reset(seed=0)
    low, high = np.vstack([system.state_box, system.input_box]).T

    def tried(rows):
        rows = rows.clip(low, high)
        if values := system.input_values[0]:
            rows[:, -1] = random.choice(values, len(rows))
        rows[:, -1] = np.float32(rows[:, -1])
        return rows, misses(system, simulator, rows)

    rows, found = tried(low + (high - low) * random.uniform(-0.1, 1.1, (draws, len(low))))
    for index in range(rounds):
        best = np.unique(np.argsort(-found, axis=0)[: max(draws // 800, 2)])
        near = rows[best].repeat(15, axis=0)
        more = tried(near + 0.08 * 0.8**index * (high - low) * random.normal(size=near.shape))
        rows, found = np.vstack([rows[best], more[0]]), np.vstack([found[best], more[1]])
    return found.max(axis=0)


def regulator(system):
    """An LQR on the file's equations, which knows nothing of its limits."""
    n, rest = len(system.state_names), list(system.variable_box.mean(axis=1))
    columns = [*range(n), *system.roles.inputs]
    slopes = np.array([[row.derivative(j).at(rest) for j in columns] for row in system.dynamics])
    if system.time != "discrete":
        slopes = scipy.linalg.expm(np.vstack([slopes, np.zeros(n + 1)]) * system.dt)[:n]
    a, b = slopes[:, :n], slopes[:, n:]
    q, r = np.diag(system.state_box[:, 1] ** -2), system.input_box[:, 1:] ** -2
    p = scipy.linalg.solve_discrete_are(a, b, q, r)
    gain = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)

    def act(observation):
        wanted = -gain @ observed(system, observation)
        return (
            int(wanted[0] > 0)
            if system.is_finite[0]
            else np.float32(wanted.clip(*system.input_box.T))
        )

    return act


def hostile_policies(env, seed):
    """Each end of the actions, a push away from upright, and random actions that are held."""
    space, system = env.action_space, env.shield.system
    ends = (0, 1) if system.is_finite[0] else (space.low, space.high)
    good, held = regulator(system), []
    space.seed(seed)

    def wandering(_):
        held.extend([] if held else [space.sample()] * int(space.np_random.integers(1, 12)))
        return held.pop()

    return {
        "left": lambda _: ends[0],
        "right": lambda _: ends[1],
        "toppling": lambda observation: ends[int(np.sum(good(observation)) <= 0)],
        "wandering": wandering,
    }


def fly(env, policy, seed, steps):
    """Whether the episode ended early, and for each step whether its action passed."""
    (observation, _), passed = env.reset(seed=seed), []
    for _ in range(steps):
        observation, _, has_fallen, is_over, info = env.step(policy(observation))
        passed.append(not info["intervened"])
        if has_fallen or is_over:
            break
    return has_fallen, passed
