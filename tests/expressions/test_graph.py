"""The graph against Python's own arithmetic and mpmath, with large offsets and constants."""

import pickle

import gymnasium as gym
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError, Shield, System
from safe_gym.expressions.compiled import CompiledProgram
from safe_gym.expressions.graph import variable
from safe_gym.expressions.interval import Interval
from safe_gym.expressions.parser import parse

from cases.formulas import EXACT, NUMPY, random_formula
from cases.plants import ROOT

SYMBOLS = {"x": variable(0), "y": variable(1)}


def exactly(text, x, y):
    """None where the value is undefined."""
    try:
        value = eval(text, EXACT | {"x": mpmath.mpf(x), "y": mpmath.mpf(y)})
    except (ZeroDivisionError, TypeError, OverflowError):
        return None
    return value if isinstance(value, mpmath.mpf) and mpmath.isfinite(value) else None


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_values_are_pythons_own_to_the_last_bit(seed):
    text, box = random_formula(seed)
    formula = parse(text, SYMBOLS, "key")
    points = np.random.default_rng(seed).uniform(*box.T, (50, 2))
    with np.errstate(all="ignore"):
        expected = eval(text, NUMPY | {"x": points[:, 0], "y": points[:, 1]})
        for each in (formula, pickle.loads(pickle.dumps(formula))):
            assert np.array_equal(each.at(points.T), expected, equal_nan=True)


@settings(max_examples=100)
@given(st.integers(0, 2**32))
def test_the_compiled_loop_does_the_same_arithmetic(seed):
    text, box = random_formula(seed, functions=["abs({0})", "max({0}, {1})", "min({0}, {1})"])
    x, y = np.random.default_rng(seed).uniform(*box.T, (50, 2)).T.copy()[:, :, None]
    with np.errstate(all="ignore"):
        expected = eval(text, NUMPY | {"x": x, "y": y})
    found = CompiledProgram([parse(text, SYMBOLS, "key").node])(x, y)
    assert np.array_equal(found, expected, equal_nan=True)


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_bounds_hold_the_exact_value_and_slope(seed):
    text, box = random_formula(seed)
    formula, sides = parse(text, SYMBOLS, "key"), [Interval(*ends) for ends in box]
    bounds, slope = formula.tightly_over(sides), formula.derivative(0).over(sides)
    if not np.isfinite(bounds.width):
        return
    with mpmath.workdps(120):
        for y in box[1]:
            left, right = (exactly(text, x, y) for x in box[0])
            if left is None or right is None:  # A pole that cancels.
                continue
            # Bounds ignore underflow.
            assert all(bounds.low - 1e-200 <= end <= bounds.high + 1e-200 for end in (left, right))
            chord = (right - left) / (mpmath.mpf(box[0, 1]) - box[0, 0])
            blur = 1e-90 * (1 + abs(left))
            assert not (chord < slope.low - blur or chord > slope.high + blur)


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("(x + 0.1*y) - x", "0.1*y"),
        ("x*y*x/y", "x^2"),
        ("0.1*(x - y) + 0.1*y", "0.1*x"),
        ("3*(x - 400) + sin(y)", "3*(x - 400) + sin(y)"),
        ("exp(x - 400)*exp(y - 400)", "exp(x - 400)*exp(y - 400)"),
    ],
)
def test_only_what_repeats_is_gathered(text, same):
    box = [Interval(399.0, 401.0), Interval(398.0, 403.0)]
    found, wanted = (parse(each, SYMBOLS, "key").over(box) for each in (text, same))
    assert (found.low, found.high) == pytest.approx((wanted.low, wanted.high), rel=1e-13)


def plant(**changes):
    keys = {"dt": 0.1, "states": {"x": [-1, 1]}, "inputs": {"u": [-1, 1]}}
    return System(**keys | {"dynamics": {"x": "u"}, "constraints": ["1"]} | changes)


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_a_product_of_exponentials_far_from_0_is_not_certified_away(method):
    system = plant(
        states={"x": [395, 402], "y": [395, 402]},
        inputs={"u": [-1, 1], "v": [-1, 1]},
        dynamics={"x": "u", "y": "v"},
        constraints=["1 - exp(x - 400)*exp(y - 400)*tanh(y)"],
        cells=40,
    )
    assert Shield(system, method=method).contains([[401, 401], [398, 398]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("switch", "value"), [("2*(T - 360)", 0.99966465), ("3*(T - 350)", 1.5e-8)]
)
def test_a_switch_in_kelvin_is_simulated_as_written(switch, value):
    text = f"""
    time = "discrete"
    dt = 1
    states = {{ T = [300, 400] }}
    inputs = {{ u = [-1, 1] }}
    dynamics = {{ T = "T + u" }}
    safety = {{ constraints = ["390 - T"] }}
    simulation = {{ reward = "1/(1 + exp({switch}))", start = {{ T = [356, 356] }} }}
    """
    env = gym.make("safe_gym/Plant-v0", text=text)
    env.reset(seed=0)
    assert env.step(np.zeros(1, np.float32))[1] == pytest.approx(value, abs=1e-8)


def test_definitions_are_shared_and_not_written_out():
    """Written out, the last has 2^99 terms and 400 levels."""
    definitions = {"d0": "x"} | {f"d{k + 1}": f"sin(d{k})/2 + cos(d{k})/3" for k in range(99)}
    system, value = plant(definitions=definitions, dynamics={"x": "u + d99"}), 0.3
    for _ in range(99):
        value = np.sin(value) / 2 + np.cos(value) / 3
    assert system.dynamics[0].at([0.3, 0.0]) == value
    assert Shield(system).contains([0.3])


def test_a_determinant_that_stays_positive_is_accepted():
    assert len(System.from_toml(ROOT / "tests/plant_files/mass_matrix.toml").dynamics) == 6


def test_a_denominator_of_many_variables_is_refused_only_if_it_reaches_0():
    states = {name: [-3, 3] for name in "abcdef"}
    waves = " + ".join(f"sin({a} + {b})*cos({a} - {b})" for a, b in ("ab", "cd", "ef"))

    def with_floor(floor):
        dynamics = dict.fromkeys(states, "u") | {"a": f"u/({floor} + {waves})"}
        return plant(states=states, dynamics=dynamics)

    assert with_floor(3.01)
    for floor in (2.99, 1):
        with pytest.raises(SafeGymError, match="division by a range that holds 0"):
            with_floor(floor)


def test_a_pole_that_cancels_is_no_fault():
    assert plant(dynamics={"x": "u + x^2/x"}).dynamics[0].at([0.0, 0.5]) == 0.5
