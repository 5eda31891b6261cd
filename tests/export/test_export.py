"""Exported graphs, run by ONNX Runtime and judged by the Python shield."""

import subprocess
import sys
from functools import cache

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from sb3_contrib import ARS, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.torch_layers import FlattenExtractor

from safe_gym import Construction, SafeGymError, Shield
from safe_gym.agents import SafeAgent, ShieldWrapper

from cases.plants import (
    CART,
    NOISY,
    ONE_D,
    ROOT,
    built_in,
    shield_for,
    small_car,
)

torch.set_num_threads(1)

# A short hold gives it detours. It also has an angle, a goal, and a finite input beside a range.
TURNTABLE = """
time = "continuous"
dt = 0.02
cells = 40
wraps = ["a"]
states = { a = [-3.141592653589793, 3.141592653589793], v = [-2, 2] }
inputs = { u = [-3, 1], brake = { values = [0, 0.3] } }
dynamics = { a = "v", v = "u + 1 - brake*v" }
safety = { constraints = ["cos(a) + 0.8"], goal = "GOAL" }
simulation = { reward = "v", start = { a = [-0.1, 0.1] }, steps = 20 }
"""

TURNTABLE_WITH_SWITCHES = TURNTABLE.replace("[-3, 1]", "{ values = [-3, -1, 1] }").replace(
    "GOAL", "v - 1.5"
)

# It may rest on its lower wall.
TANK = """
time = "continuous"
dt = 0.1
cells = 50
states = { level = [0, 1] }
inputs = { u = [0, 1] }
dynamics = { level = "-level*u" }
safety = { constraints = ["0.9 - level"] }
simulation = { reward = "level", start = { level = [0.4, 0.5] }, steps = 20 }
"""

# Its arguments are pairs of a graph and an array of observations.
ALONE = """
import sys
sys.modules.update(safe_gym=None, torch=None)
import numpy as np, onnxruntime
for graph, file in zip(sys.argv[1::2], sys.argv[2::2]):
    session = onnxruntime.InferenceSession(graph)
    action, certified = session.run(["action", "certified"], {"observation": np.load(file)})
    np.savez(file + ".npz", action=action, certified=certified)
"""


def plant(text):
    return gym.make("safe_gym/Plant-v0", text=text)


def turntable(goal="sin(a) + v^2/4 - 1.3"):
    return plant(TURNTABLE.replace("GOAL", goal))


@cache
def line():
    return shield_for(built_in(cells=400))


def lively(algorithm, env, **options):
    """An agent with uneven statistics, whose policy proposes all sorts of things."""
    small = {"n_steps": 64, "n_epochs": 1} if algorithm in (PPO, MaskablePPO) else {}
    agent = SafeAgent(algorithm, env, seed=0, **small, **options)
    if algorithm is not ARS:
        agent.learn(64)
    for weights in agent.model.policy.parameters():
        weights.data += 0.3 * torch.randn_like(weights)
    return agent


def hard_states(shield, random, count=3000):
    """In and round the box; on the borders of cells and of the set, and one rounding off them."""
    system, grid = shield.system, shield.certificate.region._grid
    low, high = system.state_box.T
    anywhere = random.uniform(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, (count, len(low)))
    borders = grid.origin + grid.width * random.integers(0, np.add(grid.shape, 1), anywhere.shape)
    borders = np.where(random.random(borders.shape) < 0.7, borders, anywhere)
    near, far = random.choice(shield.certificate.points(), count // 10), anywhere[: count // 10]
    for _ in range(60):
        inside = shield.contains(middle := (near + far) / 2)[:, None]
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    turned = borders + system.turns * random.integers(-3, 4, borders.shape)
    off = [np.nextafter(borders, side) for side in (-np.inf, np.inf)]
    return np.vstack([anywhere, borders, turned, *off, near, far])


def run(path, observations):
    return onnxruntime.InferenceSession(path).run(None, {"observation": observations})


def assert_acts_alike(agent, states, actions, certified):
    inside, goal = agent.shield.contains(states), agent.shield.system.goal
    has_arrived = goal.at(list(states.T)) > 0 if goal else False
    assert (certified <= inside).all() and ((certified | has_arrived) >= inside).all()
    assert np.isnan(actions[~certified]).all() and 0 < certified.sum() < len(states)
    states, actions = states[certified], actions[certified]
    assert np.array_equal(agent.shield.project(states, actions), actions)
    expected = agent.guard.actions.inputs(agent.predict(states)[0])
    assert np.isclose(actions, expected, atol=1e-3).all(axis=1).mean() > 0.999


def test_with_no_safe_gym_a_graph_gives_only_what_the_shield_certifies(tmp_path, random):
    agents = {
        "line": lively(PPO, gym.make(ONE_D), shield=line()),
        "boat": lively(
            PPO, gym.make("safe_gym/Boat-v0"), shield=shield_for(built_in("boat", cells=40))
        ),
        "car": lively(DQN, gym.make("MountainCar-v0"), shield=small_car(), buffer_size=100),
        "masked": lively(MaskablePPO, gym.make("MountainCar-v0"), shield=small_car()),
        "turntable": lively(PPO, turntable()),
        "switches": lively(MaskablePPO, plant(TURNTABLE_WITH_SWITCHES)),
        "tank": lively(PPO, plant(TANK)),
    }
    states, arguments = {}, []
    for name, agent in agents.items():
        assert agent.export(tmp_path / f"{name}.onnx") == [tmp_path / f"{name}.onnx"]
        states[name] = hard_states(agent.shield, random)
        bad = np.tile(agent.shield.certificate.points()[0], (4, 1))
        bad[:, 0] = np.nan, np.inf, -np.inf, 1e300
        np.save(tmp_path / name, np.vstack([states[name], bad]))
        arguments += [f"{name}.onnx", f"{name}.npy"]
    subprocess.run([sys.executable, "-c", ALONE, *arguments], cwd=tmp_path, check=True)
    for name, agent in agents.items():
        action, certified = np.load(tmp_path / f"{name}.npy.npz").values()
        assert action.dtype == np.float64 and not certified[-4:].any()
        assert_acts_alike(agent, states[name], action[:-4], certified[:-4])
    region, table = agents["turntable"].shield.certificate.region, states["turntable"]
    on_a_leg = region.contains(table) & ~region._grid.read(region._certified, table)
    assert on_a_leg.sum() > 50 and agents["tank"].shield.contains([0.0])
    for one in (table[on_a_leg][:1], np.zeros((1, 2))):
        alone = run(tmp_path / "turntable.onnx", one)[0]
        assert alone == pytest.approx(agents["turntable"].predict(one)[0], abs=1e-3)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [(SAC, {"buffer_size": 100}), (TD3, {"buffer_size": 100}), (ARS, {}), (PPO, {"use_sde": True})],
)
def test_each_kind_of_policy(algorithm, options, tmp_path, random):
    agent = lively(algorithm, gym.make(ONE_D), shield=line(), **options)
    states = random.uniform(-2, 2, (500, 1))
    assert_acts_alike(agent, states, *run(agent.export(tmp_path / "a.onnx")[0], states))


def test_a_policy_that_gives_nan_is_not_certified(tmp_path):
    agent = lively(PPO, gym.make(ONE_D), shield=line())
    agent.export(tmp_path / "a.onnx")
    model = onnx.load(tmp_path / "a.onnx")
    (bias,) = [each for each in model.graph.initializer if each.name.endswith("action_net.bias")]
    bias.raw_data = np.float32([np.nan]).tobytes()
    assert not run(model.SerializeToString(), np.zeros((1, 1)))[1].any()


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_where_a_pilot_is_needed_the_pair_flies_with_no_torch(method, tmp_path):
    (tmp_path / "plant.toml").write_text(text := NOISY if method == "grid" else CART)
    shield = Shield(plant(text).unwrapped.system, method=method)
    agent = SafeAgent(PPO, plant(text), shield=shield, seed=0)
    agent.model.policy.action_net.bias.data += 10
    with pytest.warns(UserWarning, match="NOT shielded.*needs a pilot"):
        graph, saved = agent.export(tmp_path / "agent.onnx")
    assert [each.name for each in onnxruntime.InferenceSession(graph).get_outputs()] == ["proposal"]
    assert saved.name == "agent.shield.npz"
    script = "import sys, runpy; sys.modules['torch'] = None; del sys.argv[0];"
    script += "runpy.run_path(sys.argv[0], run_name='__main__')"
    example = ROOT / "examples" / "fly_exported.py"
    words = subprocess.check_output(
        [sys.executable, "-c", script, example, graph, tmp_path / "plant.toml"], text=True
    ).split()
    assert float(words[1].rstrip(",")) > 10 and words[3] == "0"


def test_what_no_graph_can_hold_is_never_called_certified(tmp_path):
    mirrored = ShieldWrapper(gym.make(ONE_D), line(), state=lambda observation: observation)
    for env, reason in ((mirrored, "state map"), (turntable("atan(v) - 1"), "arctan")):
        agent = lively(PPO, env)
        with pytest.warns(UserWarning, match=f"NOT shielded.*{reason}"):
            graph, _ = agent.export(tmp_path / "a.onnx")
        states = agent.shield.certificate.points()[:50]
        (proposals,) = run(graph, states)
        expected = agent.guard.actions.inputs(agent.propose(states))
        assert proposals == pytest.approx(expected, abs=1e-3)


def test_refusals_write_nothing(tmp_path, monkeypatch):
    class Branching(FlattenExtractor):
        def forward(self, observations):
            return observations if observations.sum() == 0 else -observations

    def agent(algorithm=PPO, **options):
        return SafeAgent(algorithm, gym.make(ONE_D), shield=line(), **options)

    options = {"shield": line(), "policy_kwargs": {"features_extractor_class": Branching}}
    for each, name, message in (
        (agent(), "agent.zip", r"must end in \.onnx"),
        (agent(RecurrentPPO), "a.onnx", "recurrent"),
        (lively(PPO, gym.make(ONE_D), **options), "a.onnx", "does not act as the agent does"),
    ):
        with pytest.raises(SafeGymError, match=message):
            each.export(tmp_path / name)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(SafeGymError, match=r'pip install "\.\[onnx\]"'):
        agent().export(tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())


def test_the_command(command, tmp_path):
    shield = shield_for(built_in(cells=400), construction=Construction(beta=2.0))
    SafeAgent(PPO, gym.make(ONE_D), shield=shield).save("run")
    code, output = command("export", "run")
    assert code == 0 and "has no guarantee" in output
    assert run(tmp_path / "run" / "agent.onnx", np.array([[0.0], [1.9]]))[1].tolist() == [1, 0]
    code, output = command("export", "nowhere", "--out", "a.onnx")
    assert code == 1 and "cannot read" in output
