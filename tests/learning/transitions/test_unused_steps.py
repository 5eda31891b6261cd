"""When almost no transition teaches, the user is told once, with the true cause."""

import warnings

import numpy as np
import pytest

from cases.stiff_plants import PI, learner, made_up

GAIN = {"parameters": {"b": [0.5, 1.5]}}
CIRCLE = GAIN | {"states": {"x": [-PI, PI]}, "wraps": ["x"], "inputs": {"u": [0.9, 1.0]}}


def line(rate, **keys):
    return made_up({"x": rate}, {"b": 0.9}, **GAIN | keys)


def warned(plant, steps, **options):
    """What two batches of these steps are told."""
    shield = learner(plant)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            shield.observe_transitions(*steps, **options)
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (line("0.1*b*u", sensors={"x": 0.05}), "readings err"),
        (line("0.01*b*u + w - x", disturbances={"w": [-1, 1]}, dt=0.001), "disturbances"),
        (line("2000*b*(0.5*u - x)"), "does not depend on the parameters"),
        (line("x + 6*b*u", time="discrete", **CIRCLE), "half way round"),
        (line("b*u + w", disturbances={"w": [-50, 50]}, **CIRCLE), "half way round"),
    ],
    ids=["sensors", "disturbance", "dies out", "a map's angle", "an angle"],
)
def test_the_cause_is_named_once(plant, cause, random):
    plant.pieces = 8 * ("disturbances" in plant.plant) or 1
    x, u, after = plant.episodes(20, random, spread=0.3)
    if "sensors" in plant.plant:  # Errors at their very ends would teach.
        after = x + 0.01 * 0.9 * u
    if "disturbances" in plant.plant and "wraps" not in plant.plant:
        after = x + 0.001 * (0.009 * u - x)
    (message,) = warned(plant, (x, u, after))
    assert "almost none of 20 transitions" in message and cause in message


def test_a_state_that_stays_on_a_wall(random):
    plant = made_up({"x": "b*u", "stock": "0"}, {"b": 0.9}, **GAIN)
    x, u, after = plant.episodes(20, random)
    x[:, 1] = after[:, 1] = -1
    (message,) = warned(plant, (x, u, after))
    assert "20 are steps whose path may touch a wall" in message


def test_actions_in_the_wrong_unit(random):
    x, u, after = (plant := line("400*(0.5*b*u - x)")).episodes(20, random)
    (message,) = warned(plant, (x, 1000 * u, after))
    assert "far outside its range" in message


def test_a_plant_at_rest():
    (message,) = warned(line("b*u"), np.zeros((3, 20, 1)))
    assert "does not depend on the parameters" in message


def test_a_slope_that_is_infinite(random):
    plant, u = line("u*sqrt(abs(b - 1))", time="discrete"), random.uniform(0.1, 1, (20, 1))
    plant.plant["dynamics"] = {"x": "0.1*u*sqrt(abs(x*b))"}
    (message,) = warned(plant, (0 * u, u, 0 * u))
    assert "undefined or infinite" in message


def test_a_plant_too_unstable_to_bound(random):
    plant = made_up(
        {"x": "3000*b*(0.5*sin(9*x) - x) + w"}, {"b": 1}, disturbances={"w": [-1, 1]}, **GAIN
    )
    x = np.zeros((20, 1))
    (message,) = warned(plant, (x, random.uniform(-1, 1, x.shape), x))
    assert "too stiff or unstable" in message


def test_steps_that_come_one_at_a_time_are_counted_together():
    shield = learner(line("b*u"))
    with pytest.warns(UserWarning, match="almost none of 16 transitions") as caught:
        for _ in range(40):
            shield.observe_transitions([1.0], [0.0], [1.0])
    assert len(caught) == 1


def test_healthy_runs_are_told_nothing(random):
    assert not warned(line("b*u"), line("b*u").episodes(20, random))
    noisy = line("0.3*b*u", sensors={"x": 0.02}, inputs={"u": [0.0, 0.5]})
    assert not warned(noisy, noisy.episodes(60, random, length=60, spread=0.1))
    nothing_to_learn = made_up({"x": "u"}, {})
    assert not warned(nothing_to_learn, np.ones((3, 20, 1)))
