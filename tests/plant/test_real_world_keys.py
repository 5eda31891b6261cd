"""Signals, per-episode parameters, late and slow inputs, hidden states and `model_error`."""

import numpy as np
import pytest

from safe_gym import SafeGymError, System
from safe_gym.sets.methods import method_for

CART = {
    "dt": 0.1,
    "states": {"x": [-2, 2], "v": [-2, 2]},
    "inputs": {"u": [1, 3]},
    "dynamics": {"x": "v", "v": "u - 2"},
    "constraints": [],
}
HIDDEN = {"measured": False, "start": [0, 0]}
KEYS = [
    {"signals": {"s": {"range": [0, 1], "rate": 0}}},
    {"parameters": {"k": {"range": [0, 1], "varies": "episode"}}},
    {"inputs": {"u": {"range": [1, 3], "delay": 50, "start": 2.1}}},
    {"inputs": {"u": {"values": [1, 2, 3], "rate": 10}}},
    {"sensors": {"x": HIDDEN, "v": 0.1}},
    {"model_error": {"v": 1e-6}},
]


@pytest.mark.parametrize("keys", KEYS)
def test_each_key_is_stored_as_stated_and_takes_the_tube(keys):
    system = System(**CART | keys)
    assert keys.items() <= system.to_dict().items()
    assert (method_for(System(**CART), "auto"), method_for(system, "auto")) == ("grid", "tube")


def test_an_observation_is_the_measured_states_and_then_the_signals():
    system = System(**CART | KEYS[0] | KEYS[4])
    assert system.observation_names == ("v", "s")
    assert system.observation_of(np.array([1.0, 2]), np.array([3.0])).tolist() == [2, 3]


def test_an_input_starts_as_near_to_zero_as_it_can():
    inputs = {"u": [1, 3], "a": [-1, 3], "b": {"values": [-2, -0.5, 1]}}
    assert System(**CART | {"inputs": inputs}).input_starts.tolist() == [1, 0, -0.5]


def an_input(**keys):
    return {"inputs": {"u": {"range": [1, 3]} | keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (an_input(delay=51), "inputs.u.delay: 51 steps are more than the limit of 50"),
        (an_input(delay=0.5), "inputs.u.delay"),
        (an_input(start=0), r"inputs.u.start: must be within \[1.0, 3.0\]"),
        (an_input(rate=0), "inputs.u.rate"),
        (an_input(rate=1e-9), "inputs.u.rate: float32"),
        (an_input(values=[1, 2]), "either `range` or `values`"),
        (an_input(dealy=1), "inputs.u.dealy: unknown key.*delay"),
        ({"inputs": {"u": {"values": [1, 3], "rate": 5}}}, "could never pass between them"),
        ({"signals": {"s": [0, 1]}}, "signals.s: write { range"),
        ({"signals": {"s": {"range": [0, 1]}}}, "signals.s.rate: this key is missing"),
        ({"signals": {"x": {"range": [0, 1], "rate": 1}}}, "'x' names two"),
        ({"parameters": {"k": {"range": [0, 1], "varies": "step"}}}, "parameters.k.varies"),
        ({"sensors": {"v": {"measured": False}}}, "sensors.v.start: give the range"),
        ({"sensors": {"v": HIDDEN | {"start": [0, 3]}}}, "within the state's range"),
        ({"sensors": {"x": HIDDEN, "v": HIDDEN}}, "at least one state must be measured"),
        ({"model_error": {"y": 1}}, "model_error.y: unknown key"),
        ({"model_error": -1}, "model_error"),
    ],
)
def test_a_bad_key_is_named(keys, message):
    with pytest.raises(SafeGymError, match=message):
        System(**CART | keys)
