"""[environment]: reading it, its maps, and what is stored of it."""

import json
import pickle

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_gym import SafeGymError, System
from safe_gym.plant.document import split_plant

from cases.simulators import Dial, dial


def system_of(text):
    return System(**split_plant(text)[0])


def with_table(**keys):
    arguments = split_plant(dial())[0]
    return System(**arguments | {"environment": arguments["environment"] | keys})


def test_dt_comes_from_the_simulator_and_is_then_stored(monkeypatch):
    system = system_of(dial())
    assert system.dt == 0.1
    monkeypatch.setattr(Dial, "__init__", None)  # What is stored needs no simulator.
    for again in (
        System(**json.loads(json.dumps(system.to_dict()))),
        pickle.loads(pickle.dumps(system)),
    ):
        assert again.to_dict() == system.to_dict()
        assert again.environment.state_map([9, 0, 1]) == pytest.approx([np.pi / 2])
        assert again.environment.action_map(np.array([[4.0]])).tolist() == [[1.0]]


def test_a_time_constant_is_not_taken_for_dt(monkeypatch):
    monkeypatch.delattr(Dial, "dt")
    monkeypatch.setattr(Dial, "tau", 0.25, raising=False)
    assert system_of(dial()).dt == 0.25
    with pytest.raises(SafeGymError, match=r"dt: this key is missing, and .* shows no time step"):
        system_of(dial().replace("drift + push", "drift + push - angle/0.25"))


@pytest.mark.parametrize(
    ("text", "observation", "expected"),
    [
        ("2*obs[1] - obs[-1]", np.array([[1, 2], [3, 5]]), -1),
        ("obs[2]", (np.array([1.0, 2.0]), 7, np.array([4.0])), 7),
        ("obs[0] + obs [ 2 ]", {"b": [2.0, 4.0], "a": [1.0]}, 5),
        ("obs['b'][1]*obs[\"a\"]", {"b": [2.0, 4.0], "a": 3}, 12),
        ("atan2(obs[0], -1)", np.float32([0]), np.pi),
        (0.5, [1], 0.5),
    ],
)
def test_entries_of_any_observation(text, observation, expected):
    state_map = with_table(state={"angle": text}).environment.state_map
    assert state_map(observation).tolist() == [expected]
    assert pickle.loads(pickle.dumps(state_map))(observation).tolist() == [expected]


def test_maps_may_use_constant_definitions_and_give_signals():
    arguments = split_plant(dial())[0] | {"definitions": {"gear": 4, "lift": "gear*angle"}}
    arguments["signals"] = {"limit": {"range": [0, 1], "rate": 0}}
    table = {"state": {"limit": "obs[0]", "angle": "gear*obs[1]"}, "action": {"a": "push/gear"}}
    environment = System(**arguments | {"environment": {"id": "Dial-v0", **table}}).environment
    assert environment.state_map([1, 2]).tolist() == [8, 1]
    assert environment.action_map(np.array([[2.0]])).tolist() == [[0.5]]


@pytest.mark.parametrize(
    "action", [["push", "-push"], {"1": "-push", "0": "push"}, {"z": "push", "a": "-push"}]
)
def test_the_order_of_an_action(action):
    stored = json.dumps(with_table(action=action).to_dict(), sort_keys=True)
    action_map = System(**json.loads(stored)).environment.action_map
    assert action_map(np.array([[2.0]])).tolist() == [[2, -2]]


@pytest.mark.parametrize("action", ["3*push - 1", "push^3", "tanh(push/3)", ["exp(push)", "push"]])
def test_inputs_are_found_from_their_action(action):
    action_map = with_table(action=action).environment.action_map

    @given(st.floats(-2, 4))
    def check(push):
        wanted = action_map(np.array([[push]]))
        assert action_map(action_map.nearest_inputs(wanted)) == pytest.approx(wanted, abs=1e-9)

    check()


def test_a_class_needs_no_id_and_options_may_hold_arrays():
    text = dial("weights = { low = { array = [1.0, 2.0] }, names = [1, 2] }", name="Dial")
    weights = system_of(text).environment.make().unwrapped.weights
    assert weights["low"].shape == (2,) and weights["names"] == [1, 2]
    assert with_table(options={"weights": np.ones(1)}).to_dict()["environment"]["options"] == {
        "weights": {"array": [1.0]}
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"id": 3}, "environment.id: must be a Gymnasium id"),
        ({"id": "CartPol-v1"}, "not registered. Did you mean 'CartPole-v1'"),
        ({"id": "no_such_module:Env-v0"}, "cannot import no_such_module"),
        ({"id": "os:getcwd"}, "'getcwd' is not registered"),
        ({"optoins": {}}, "Did you mean 'options'"),
        ({"options": [1]}, "environment.options: must be a table"),
        ({"options": {"colour": 1}}, "cannot make .*unexpected keyword argument 'colour'"),
        ({"options": {"form": print}}, "options.form: must be numbers, text"),
        ({"options": {"form": {"array": [[1], [1, 2]]}}}, "options.form.array: must be"),
        ({"state": {}}, "environment.state.angle: this key is missing"),
        ({"state": {"angle": "obs[0]", "speed": "obs[1]"}}, "state.speed: unknown key"),
        ({"state": {"angle": "obs"}}, r"write an entry of the observation as obs\[0\]"),
        ({"state": {"angle": "obs[0][1]"}}, "counts through all parts of a tuple"),
        ({"state": {"angle": "obs[0] + push"}}, "unknown symbol 'push'"),
        ({"state": {"angle": "atan2(obs[0])"}}, "atan2 takes 2"),
        ({"action": ["angle"]}, r"action\[0\]: unknown symbol 'angle'"),
        ({"action": ["1/push"]}, r"action\[0\]"),
        ({"action": {"0": "push", "2": "push"}}, "number its entries 0 to 1"),
        ({"action": []}, "give 1 to 64 entries"),
    ],
)
def test_a_bad_table(keys, message):
    with pytest.raises(SafeGymError, match=message):
        with_table(**keys)


def test_what_a_file_may_not_have():
    with pytest.raises(SafeGymError, match=r"simulator is .*Dial-v0"):
        gymnasium.make("safe_gym/Plant-v0", text=dial())
    with pytest.raises(SafeGymError, match=r"either \[environment\] or \[simulation\]"):
        system_of(dial() + "[simulation]\n")
    with pytest.raises(SafeGymError, match="unknown function 'atan2'"):
        system_of(dial().replace("drift + push", "atan2(push, 1)"))
    with pytest.raises(SafeGymError, match=r"reads obs\[2\], but obs has 2 entries"):
        system_of(dial()).environment.state_map([1.0, 2.0])
    with pytest.raises(SafeGymError, match=r"reads obs\['a'\], but the observation has the keys b"):
        with_table(state={"angle": "obs['a'][0]"}).environment.state_map({"b": 1})
