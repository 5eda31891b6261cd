"""Plants at the edge of the assumptions: on a wall, beside the goal, or with two-valued noise."""

import numpy as np
import pytest

from safe_gym import Shield, System, UncertifiedStateError


def shield_of(dynamics, states, push, **keys):
    plant = {"dt": 1, "time": "discrete", "cells": 50, "constraints": []} | keys
    return Shield(System(states=states, inputs={"u": push}, dynamics=dynamics, **plant))


def skewed(random, count):
    """Two values, of mean 0."""
    return np.where(random.random((count, 1)) < 0.1, 0.9, -0.1)


def test_a_state_on_a_closed_wall_may_be_read_in_float32():
    shield = shield_of({"x": "u*(0.1 - x)"}, {"x": [0, 0.1]}, [1, 2], time="continuous")
    pilot, x = shield.pilot(), 0.05
    pilot.reset([x])
    for _ in range(30):
        x = 0.1 - (0.1 - x) * np.exp(-pilot.act(np.float32([x]), [2])[0])
    assert float(np.float32(x)) > 0.1
    assert not shield.contains(np.float32([x]))
    with pytest.raises(UncertifiedStateError):
        pilot.act([0.1 + 1e-6], [2])


def test_a_measurement_on_a_wall_may_be_read_in_float32():
    d = {"of": ["x"], "bound": 1, "slope": 1, "noise": 0}
    shield = shield_of({"x": "u + 0.01*d"}, {"x": [0, 0.1]}, [0, 0.1], unknowns={"d": d})
    shield.observe(np.float32([0.1]), [0.5])
    low, high = shield.bounds([0.1])
    assert 0.49 < low[0] <= 0.5 <= high[0] < 0.51


def test_a_detour_holds_a_state_that_is_pressed_against_a_wall(random):
    dynamics = {"q": "0", "x": "x + 0.05*v", "v": "v + 0.05*u"}
    box = {"q": [0, 1], "x": [-1, 1], "v": [-1, 1]}
    shield = shield_of(dynamics, box, [-1, 1], cells=[2, 30, 30])
    states = random.uniform([0, -1, -1], [0.4, 1, 1], (20_000, 3))
    states = states[shield.contains(states)]
    assert len(states) > 10_000
    for _ in range(5):
        (_, x, v), u = states.T, shield.certificate.backup(states)[:, 0]
        states = np.column_stack([0 * x, x + 0.05 * v, v + 0.05 * u])
        assert shield.contains(states).all()


def test_a_start_that_may_be_in_the_goal_is_refused_but_the_goal_is_reached():
    keys = {"constraints": ["1 - x"], "goal": "x - 0.9", "sensors": {"x": 0.03}, "cells": 240}
    pilot = shield_of({"x": "x + u"}, {"x": [0, 1.2]}, [0.08, 0.09], **keys).pilot()
    with pytest.raises(UncertifiedStateError):
        pilot.reset([0.92])  # The truth may be 0.95, and every action takes that past 1.
    x = 0.8
    pilot.reset([x])
    while x < 0.9:
        x += pilot.act([x + 0.03], [0.09])[0]
    assert x <= 1


def test_a_sensor_may_err_by_more_than_half_the_box():
    keys = {"time": "continuous", "dt": 0.1, "sensors": {"x": 0.8}}
    pilot = shield_of({"x": "u*x*(1 - x)"}, {"x": [0, 1]}, [-1, 1], **keys).pilot()
    pilot.reset([0.5])
    for reading in (-0.8, 1.8):
        pilot.act([reading], [0])
    with pytest.raises(UncertifiedStateError):
        pilot.act([1.81], [0])


def test_a_disturbance_of_two_values_averages_to_its_mean(random):
    gust = {"w": {"range": [-1, 1], "zero_mean": True}}
    keys = {"parameters": {"p": [-0.5, 0.5]}, "disturbances": gust}
    shield = shield_of({"x": "x + u + p + w"}, {"x": [-20, 20]}, [-2, 2], **keys)
    x = random.uniform(9, 14, (20_000, 1))
    shield.observe_transitions(x, 0 * x, x + skewed(random, len(x)))
    low, high = shield.parameter_bounds["p"]
    assert -0.08 < low <= 0 <= high < 0.08


@pytest.mark.parametrize("bias", [None, [1e-12]])
def test_measurements_that_tie_by_chance_are_kept(random, bias):
    d = {"of": ["x"], "bound": 1, "slope": 0.1, "noise": 1}
    shield = shield_of({"x": "x + u + d"}, {"x": [-2, 2]}, [-2, 2], unknowns={"d": d})
    shield.observe(random.uniform(-2, 2, (20_000, 1)), skewed(random, 20_000), bias=bias)
    low, high = shield.bounds([0])
    assert -0.2 < low[0] <= 0 <= high[0] < 0.2
