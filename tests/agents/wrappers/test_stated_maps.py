"""Wrappers and agents round a simulator whose maps are in the plant's file."""

import runpy
from functools import cache

import gymnasium
import numpy as np
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import helper
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.export.graph import OPSET, Graph
from safe_gym.export.maps import states_of
from safe_gym.plant.document import split_plant
from safe_gym.plant.maps import StateMap

from cases.plants import ROOT
from cases.simulators import LISTED, Dial, dial


def plant(**keys):
    return System(**split_plant(dial(**keys))[0])


@pytest.mark.parametrize("form", ["array", "tuple", "dict"])
@pytest.mark.parametrize(
    ("keys", "simulator", "greedy"),
    [({}, {}, np.float32([1])), (LISTED, {"actions": 3}, 0)],
    ids=["box", "listed"],
)
def test_a_greedy_policy_stays_near_the_limit(form, keys, simulator, greedy):
    env = ShieldWrapper(Dial(form, **simulator), plant(**keys))
    env.reset(seed=0)
    *_, info = env.step(greedy)
    assert not info["intervened"] and env.action_space.contains(info["executed_action"])
    assert np.array_equal(info["executed_action"], greedy)
    angles = [(env.step(greedy), env.unwrapped.angle)[1] for _ in range(100)]
    assert 0.8 < max(angles) <= 1
    low, high = env.shield.parameter_bounds["drift"]
    assert low <= 0.2 <= high and high - low < 0.01


def test_masks_are_in_the_simulator_s_order():
    env = ShieldWrapper(Dial(actions=3), plant(**LISTED))
    env.reset(seed=0)
    while env.unwrapped.angle < 0.65:
        env.step(1)
    assert env.action_masks().tolist() == [False, True, True]


def test_vectors_and_a_saved_shield(tmp_path):
    Shield(plant()).save(path := tmp_path / "shield.npz")
    ours = VectorShieldWrapper(gymnasium.make_vec("Dial-v0", 2, "sync"), path)
    theirs = VecShieldWrapper(DummyVecEnv([Dial, Dial]), path)
    ours.reset(seed=0), theirs.reset()
    for _ in range(20):
        seen = np.vstack([each.step(np.ones((2, 1), "f4"))[0] for each in (ours, theirs)])
    angles = np.arctan2(seen[:, 2], seen[:, 1])
    assert ((angles > 0.8) & (angles <= 1)).all()


@pytest.mark.parametrize(
    ("simulator", "keys", "message"),
    [
        ({}, {"action": '["push/3"]'}, "would alter certified actions"),
        ({}, {"action": '["push/4", "0"]'}, "it has 2 entries"),
        ({"actions": 3}, {}, "each input must list its `values`"),
        ({"actions": 3}, LISTED | {"action": '"push/4"'}, r"\[-2.0\] give \[-0.5\], which is no"),
    ],
)
def test_an_action_map_that_does_not_fit(simulator, keys, message):
    with pytest.raises(SafeGymError, match=message):
        ShieldWrapper(Dial(**simulator), plant(**keys))


def test_only_the_simulator_s_own_wrappers_may_change_what_the_maps_read(monkeypatch):
    def flat():
        return gymnasium.wrappers.FlattenObservation(Dial("tuple"))

    with pytest.raises(SafeGymError, match="wrong wrapper order: FlattenObservation"):
        ShieldWrapper(flat(), plant())
    spec = gymnasium.envs.registration.EnvSpec("FlatDial-v0", flat)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    ShieldWrapper(flat(), plant(name=spec.id)).reset()


@pytest.mark.parametrize(
    ("keys", "simulator"),
    [({}, {"form": "dict"}), (LISTED, {"actions": 3}), ({"more": "model_error = 1e-9"}, {})],
    ids=["dict", "listed", "tube"],
)
def test_a_saved_agent_and_its_graph_take_the_simulator_s_own_numbers(keys, simulator, tmp_path):
    trained = SafeAgent(PPO, Dial(**simulator), shield=plant(**keys), seed=0, n_steps=64)
    trained.learn(64)
    trained.model.policy.action_net.bias.data[0] = 5  # It pushes as hard as it can.
    trained.save(tmp_path)
    agent, env = SafeAgent.load(tmp_path), Dial(**simulator)
    if is_tube := "more" in keys:
        with pytest.warns(UserWarning, match="a tube needs a pilot"):
            agent.export(tmp_path / "agent.onnx")
    else:
        assert len(agent.export(tmp_path / "agent.onnx")) == 1
    graph = onnxruntime.InferenceSession(tmp_path / "agent.onnx")
    (observation, _), memory = env.reset(seed=0), None
    for _ in range(20):
        parts = observation if isinstance(observation, dict) else {"observation": observation}
        first, second, *_ = graph.run(None, {key: x[None] for key, x in parts.items()})
        action, memory = agent.predict(observation, memory)
        if is_tube:
            assert first[0] == pytest.approx([4]) and second[0] == pytest.approx([env.angle], 1e-13)
        else:
            assert second[0] and first[0] == pytest.approx(np.ravel(action), abs=1e-6)
        observation, *_ = env.step(action)
        assert env.angle <= 1
    assert env.angle > 0.5


def test_the_example_flies_a_late_plant_through_its_maps(tmp_path):
    late = plant(options="is_late = true", push="{ range = [-2.0, 4.0], delay = 1 }")
    agent = SafeAgent(PPO, late.environment.make(), shield=late, seed=0, n_steps=64)
    agent.model.policy.action_net.bias.data[0] = 5
    with pytest.warns(UserWarning, match="NOT shielded"):
        agent.export(path := tmp_path / "agent.onnx")
    inputs = onnxruntime.InferenceSession(path).get_inputs()
    assert [(x.name, x.shape[1]) for x in inputs] == [("observation", 3), ("actions_in_flight", 1)]
    fly = runpy.run_path(str(ROOT / "examples" / "fly_exported.py"))["fly"]
    total, _ = fly(path, env := late.environment.make())
    assert 0.8 < env.unwrapped.angle <= 1 and 40 * np.sin(0.7) < total < 40 * np.sin(1)


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6))
@settings(max_examples=40)
def test_a_graph_computes_every_function_of_a_state_map(y, x):
    graph = _graph_of_functions()
    row = np.array([y, x]) + 0.0  # No negative zero: it only chooses between -pi and pi.
    (found,) = graph[0].run(None, {"observation": row[None]})
    assert found[0] == pytest.approx(graph[1](row), rel=1e-12, abs=1e-14)


@cache
def _graph_of_functions():
    texts = ["atan2(obs[0], obs[1])", "atan(obs[0])", "sqrt(abs(obs[1]))", "2", "max(obs[0], 1)^2"]
    state_map, graph = StateMap(dict(zip("abcde", texts, strict=True)), "abcde", {}), Graph()
    graph.name(states_of(state_map, graph, {"observation": (2,)}), "state")
    ends = [[helper.make_tensor_value_info(x, 11, None)] for x in ("observation", "state")]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "map", *ends, graph.tables),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=8,
    )
    return onnxruntime.InferenceSession(model.SerializeToString()), state_map
