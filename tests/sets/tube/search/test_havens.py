"""Which plants get a haven, which method they get, and what is said of those with none."""

import numpy as np
import pytest

from safe_gym import Shield, System, UncertifiedStateError

from cases.drawn_ordinary_plants import drawn_plant
from cases.plants import PI, zoo_path

CART = {
    "dt": 0.1,
    "states": {"x": [-1, 1], "v": [-1, 1]},
    "inputs": {"u": [-1, 1]},
    "parameters": {"mass": [0.9, 1.1]},
    "disturbances": {"wind": [-0.05, 0.05]},
    "dynamics": {"x": "v", "v": "u/mass + wind"},
    "constraints": ["0.8 - x"],
}


def zoo(name, **changes):
    return System.from_toml(zoo_path(name)).to_dict() | changes


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 21, 38, 43, 53, 111])
def test_the_rest_of_a_drawn_plant_is_certified(seed):
    plant, rest, _ = drawn_plant(seed)
    assert Shield(System(**plant), method="tube").contains(rest)


@pytest.mark.parametrize(
    "force", ["max(u - 0.3, 0) + min(u + 0.3, 0)", "u - max(min(u, 0.3), -0.3)"]
)
def test_a_dead_zone_however_it_is_written(force):
    system = System(**CART | {"dynamics": {"x": "v", "v": f"2*({force})/mass + wind"}})
    assert Shield(system).contains([[0, 0], [-0.5, 0.8], [0.6, 0]]).all()


def test_an_angle_that_never_stops():
    plant = CART | {"states": CART["states"] | {"a": [-PI, PI]}, "wraps": ["a"]}
    plant["dynamics"] = {"x": "v", "v": "u/mass + 0.2*cos(a)", "a": "5 + v"}
    assert Shield(System(**plant), method="tube").contains([[0, 0, 3], [0.3, -0.5, -1]]).all()


@pytest.mark.parametrize(
    ("plant", "method"),
    [
        (CART | {"cells": 60}, "grid"),
        (CART | {"horizon": 100}, "tube"),
        (CART | {"horizon": 100, "cells": 60}, "grid"),
        (CART | {"dt": 0.001, "dynamics": {"x": "v", "v": "u^3"}}, "tube"),
        (zoo("coasting"), "tube"),
        (zoo("stiff_motor"), "tube"),
    ],
)
def test_auto_takes_the_tube_where_the_grid_cannot_serve(plant, method):
    shield = Shield(System(**plant))
    assert shield.method == method
    assert shield.contains(np.zeros(len(plant["states"])))


@pytest.mark.parametrize(
    ("plant", "words", "cure"),
    [
        (zoo("coasting", horizon=None), "hold p near rest.*`horizon = 1000`", {"horizon": 1000}),
        (
            CART | {"states": {"x": [-100, 100], "v": [0.1, 1]}, "constraints": ["90 - x"]},
            "holds x still.*`horizon = 1000`",
            {"horizon": 1000},
        ),
        (
            CART | {"dt": 1.0, "dynamics": {"x": "v", "v": "16*x + 30*u/mass + wind"}},
            "a shorter dt of 0.25",
            {"dt": 0.25},
        ),
        (CART | {"constraints": ["v - 0.3"]}, r"constraints\[0\] fails wherever", None),
    ],
)
def test_an_empty_set_names_its_cause_and_a_cure_that_works(plant, words, cure):
    with pytest.raises(UncertifiedStateError, match=words):
        Shield(System(**plant), method="tube").certificate.require_nonempty()
    if cure:
        Shield(System(**plant | cure), method="tube").certificate.require_nonempty()
