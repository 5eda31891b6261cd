"""Plants drawn by Hypothesis, with the traits that break hand-tuned shields."""

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cases.plants import shield_for, unknown
from judges.truth import broken_promises, random_truth, teach


@st.composite
def line_plants(draw):
    dt = draw(st.sampled_from([0.01, 0.1, 0.5]))
    low, high = draw(st.sampled_from([(-1, 1), (-40, 700), (-300, 100)]))
    strength = draw(st.sampled_from([0.4, 1.0, 5.0])) * draw(st.sampled_from([1, -1]))
    gain = f"{strength / min(-low, high)}*(1 + {draw(st.sampled_from([0, 0.5]))}*sin(2*x))"
    drift = draw(st.sampled_from(["0", "0.6*x", "-x", "0.3*x^3"]))
    gap = ["(x - 0.6)^2 - 0.0001"] * draw(st.booleans())
    time, rate = draw(st.sampled_from(["continuous", "discrete"])), f"{drift} + {gain}*u + d"
    return {
        "time": time,
        "dt": dt,
        "states": {"x": [-2, 2]},
        "inputs": {"u": [low, high]},
        "dynamics": {"x": rate if time == "continuous" else f"x + {dt}*({rate})"},
        "unknowns": {"d": unknown("x", lengthscale=draw(st.sampled_from([0.5, 1.5])))},
        "constraints": [draw(st.sampled_from(["2 - x^2 - 2*d", "1.2 - x - 5*d^2"])), *gap],
    }


def largest_invariant_set(truth, x):
    """On a line: between two safe states that can each be held still or pushed inward."""
    ends = [truth.field(x, np.full_like(x, u)) for u in truth.inputs[0]]
    moves = np.hstack(ends) - x * (truth.plant["time"] == "discrete")
    safe, result = truth.is_safe(x), np.zeros(len(x), bool)
    for first, stop in np.flatnonzero(np.diff(np.pad(safe, 1))).reshape(-1, 2):
        left = np.flatnonzero(moves[first:stop].max(axis=1) >= 0)
        right = np.flatnonzero(moves[first:stop].min(axis=1) <= 0)
        if len(left) and len(right):
            result[first + left[0] : first + right[-1] + 1] = True
    return result


@settings(max_examples=25)
@given(line_plants(), st.integers(0, 1000))
def test_one_state_is_sound_and_tight(plant, seed):
    truth = random_truth(plant, np.random.default_rng(seed))
    shield = shield_for(truth)
    assert not broken_promises(shield, truth, 500, instants=65)
    assert not broken_promises(teach(shield, truth, 5000), truth, 500, instants=65)
    x = np.linspace(-2, 2, 8001)[:, None]
    assert shield.contains(x)[largest_invariant_set(truth, x)].mean() >= 0.9


@settings(max_examples=12)
@given(line_plants(), st.sampled_from([2.0, 20.0]), st.integers(0, 1000))
def test_rates_hold(plant, barrier_rate, seed):
    plant |= {"barrier_rate": barrier_rate, "lyapunov": "x^2", "lyapunov_rate": 0.2, "cells": 1000}
    random = np.random.default_rng(seed)
    truth = random_truth(plant, random)
    shield, states = shield_for(truth, mode="stabilize"), truth.uniform(2000, random)
    shield.observe(states, truth.measure(states, random))
    assume(shield.certify().share > 0.01)
    assert not broken_promises(shield, truth, 1000, instants=65)


@settings(max_examples=8)
@given(
    st.sampled_from(["continuous", "discrete"]),
    st.sampled_from([0.1, 0.4]),
    st.sampled_from([{"u": [-3, 2]}, {"u": [-2, 3], "w": [-100, 300]}]),
    st.sampled_from(["u", "-u", "(1.5 + cos(3*x))*u"]),
    st.integers(0, 1000),
)
def test_two_states_are_sound(time, dt, inputs, push, seed):
    rates = {"x": "v" + " + 0.002*w*(1 + v^2)" * (len(inputs) - 1), "v": f"sin(x) + {push} + d"}
    plant = {
        "time": time,
        "dt": dt,
        "cells": 100,
        "states": {"x": [-1, 1], "v": [-1, 1]},
        "inputs": inputs,
        "dynamics": {
            k: r if time == "continuous" else f"{k} + {dt}*({r})" for k, r in rates.items()
        },
        "unknowns": {"d": unknown("xv", lengthscale=2.0)},
        "constraints": ["0.7 - x + d", "0.8 + x"],
    }
    truth = random_truth(plant, np.random.default_rng(seed))
    assert not broken_promises(teach(shield_for(truth), truth, 300, rounds=1), truth, 1000)
