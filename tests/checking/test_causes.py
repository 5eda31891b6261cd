"""Wrong models are refuted, the first cause that is named is the true one, and its cure works."""

import re

import numpy as np
import pytest

from safe_gym import System
from safe_gym.agents.experiments.driving import drive
from safe_gym.agents.experiments.plant import Plant
from safe_gym.checking.verdict import Verdict

from cases.recorded_episodes import cart, recorded
from cases.wrong_models import as_steps, edited, rig

SENSORS = ("safety =", "sensors = { angle = 0.01, speed = 0.01 }\nsafety =")
ENCODER = "sensors = { angle = 0.001, speed = { measured = false, start = [-1, 1] } }\nsafety ="
HIDDEN = ("safety =", ENCODER, ', speed = "obs[2]"', "")


@pytest.fixture
def checked(tmp_path):
    def run(text, steps=60):
        (tmp_path / "plant.toml").write_text(text)
        plant = Plant.named(str(tmp_path / "plant.toml"))
        return Verdict(plant.system, drive(plant, steps, seed=0))

    return run


@pytest.mark.parametrize(
    ("text", "says", "cure"),
    [
        (rig("period = 0.08"), r"Another dt: a step lasts 0\.08,", ("dt = 0.05", "dt = 0.08")),
        (
            rig("late = 2"),
            "torque acts 2 steps later.*delay = 2",
            ("torque = [-2, 2]", "torque = { range = [-2, 2], delay = 2 }"),
        ),
        (rig("euler = 1"), "takes 1 Euler step in", None),
        (rig("euler = 3"), "takes 3 Euler steps in", None),
        (
            rig("", "- drag", "+ drag"),
            r'A sign: dynamics.speed = ".* - drag\*',
            ("+ drag", "- drag"),
        ),
        (rig("", "(obs[1]", "(-obs[1]"), "angle is reversed in the state map", ("(-obs", "(obs")),
        (
            rig("", "torque/2", "-torque/2"),
            "torque is reversed in the action map",
            ("-torque", "torque"),
        ),
        (
            rig("gravity = 8.0"),
            r"needs pull = \[5, (7\.9|8|8\.1)\] .*is 8\)",
            ("[5, 7]", "[5, 8.1]"),
        ),
        (rig("gust = 0.15"), r"needs gust = \[-0\.1[45], 0\.1[45]\]", ("0.02", "0.15")),
        (
            rig("drawn = 0.9"),
            "Each episode has its own pull",
            ("[5, 7]", '{ range = [5, 7], varies = "episode" }'),
        ),
        (rig("", "1.5*", "1.1*"), r"A number: .* \+ 1\.(5|49\d*|50\d*)\*torque", ("1.1*", "1.5*")),
        (
            rig("noise = 0.003"),
            r"\[sensors\] needs angle = 0\.00[2-4]\d?, speed = 0\.00[1-3]",
            SENSORS,
        ),
        (rig("late = 1, period = 0.06"), r"lasts 0\.06,.* And also: .* 1 step later", None),
        (rig("lag = 0.1"), r"torque lags, with a time constant of about 0\.(09|1)", None),
    ],
    ids=lambda each: each[:24] if isinstance(each, str) and "\n" not in each else "",
)
def test_a_wrong_file_for_a_simulator(text, says, cure, checked):
    verdict = checked(text)
    assert verdict.is_refuted
    assert re.search(says, verdict.causes[0].words), verdict.findings()
    if cure:
        assert not checked(edited(text, *cure)).is_refuted


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (rig("noise = 0.01, gust = 0.02, gravity = 8.0", *SENSORS), "range"),
        (rig("noise = 0.001, gust = 0.02, late = 2", *HIDDEN), "delay"),
    ],
    ids=["noisy", "hidden"],
)
def test_a_fault_that_no_one_step_shows(text, kind, checked):
    assert checked(text, 48).causes[0].kind == kind


@pytest.mark.parametrize("options", ["euler = 2", "gravity = 8.0"])
def test_the_model_error_is_enough_and_nearly_the_least(options, checked):
    def with_error(factor):
        table = ", ".join(f"{name} = {factor * size}" for name, size in sizes.items())
        return checked(f"model_error = {{ {table} }}\n{rig(options)}")

    sizes = checked(rig(options)).model_error
    assert not with_error(1).is_refuted and with_error(0.85).is_refuted


MAP = cart(time="discrete", dynamics={"x": "x + 0.1*v", "v": "v + 0.1*(k*u - 0.3*v)"})
TWO = cart(inputs={"u": [-1, 1], "b": [-1, 1]}, dynamics={"x": "v + b", "v": "k*u - 0.3*v"})
LOAD = cart(signals={"s": {"range": [-1, 1], "rate": 0.5}}, dynamics={"x": "v", "v": "k*u + s"})
HILL = cart(unknowns={"d": {"of": ["x"], "bound": 0.5, "slope": 0.5}}, parameters={})


@pytest.mark.parametrize(
    ("true", "stated", "says"),
    [
        (cart(), MAP, "The plant moves continuously"),
        (
            MAP,
            MAP | {"dynamics": {"x": "x + 0.2*v", "v": "v + 0.2*(k*u - 0.3*v)"}},
            r"0\.5 times as far",
        ),
        (TWO, TWO | {"dynamics": {"x": "v + u", "v": "k*b - 0.3*v"}}, "u and b are swapped"),
        (
            TWO | {"inputs": {"u": [-1, 1], "b": {"range": [-1, 1], "delay": 3}}},
            TWO,
            "b acts 3 steps later",
        ),
        (
            cart(inputs={"u": {"range": [-3, 3], "delay": 1}}),
            cart(inputs={"u": {"range": [-3, 3], "delay": 2}}),
            "1 step sooner.*delay = 1",
        ),
        (LOAD, LOAD | {"dynamics": {"x": "v", "v": "k*u - s"}}, "s is reversed"),
        (
            cart(),
            cart(definitions={"drag": "0.3*v"}, dynamics={"x": "v", "v": "k*u + drag"}),
            r'"k\*u - drag"',
        ),
        (
            cart(disturbances={"w": [-0.1, 0.4]}, dynamics={"x": "v", "v": "u + w"}, parameters={}),
            cart(disturbances={"w": [-0.1, 0.1]}, dynamics={"x": "v", "v": "u + w"}, parameters={}),
            r"w = \[-0\.1, 0\.4\]",
        ),
    ],
    ids=lambda each: each[:24] if isinstance(each, str) else "",
)
def test_a_wrong_file_for_the_judges_world(true, stated, says):
    system = System(**stated)
    verdict = Verdict(system, as_steps(system, recorded(true, length=25, hold=2)))
    assert verdict.is_refuted
    assert re.search(says, verdict.causes[0].words), verdict.findings()


def test_an_unknown_hides_no_fault_that_its_slope_rules_out():
    """The input's effect is a third of the unknown's bound, but it jumps."""
    plant = HILL | {"dynamics": {"x": "v", "v": "0.05*u + d - v"}}
    steps = recorded(plant, {"d": "0.1*sin(x)"}, length=24, hold=1)
    for sign, is_refuted in (("", False), ("-", True)):
        system = System(**plant | {"dynamics": {"x": "v", "v": f"{sign}0.05*u + d - v"}})
        assert Verdict(system, as_steps(system, steps)).is_refuted == is_refuted


@pytest.mark.parametrize(
    ("signal", "says"),
    [
        ({"range": [-1, 1], "rate": 0.2}, r"s changes faster than its rate, .* rate = 0\.5\."),
        ({"range": [-0.5, 0.5], "rate": 0.5}, r"s leaves its range, .* range = \[(-1, |.*, 1\])"),
    ],
)
def test_a_signal_that_breaks_its_bounds(signal, says):
    system = System(**LOAD | {"signals": {"s": signal}})
    verdict = Verdict(system, as_steps(system, recorded(LOAD, length=20)))
    assert verdict.is_refuted and re.search(says, verdict.findings()[0])


def test_a_constant_has_one_value_though_each_step_alone_would_fit():
    system, halves = System(**cart()), [recorded(cart(), seed=seed, episodes=1) for seed in (0, 1)]
    assert not any(Verdict(system, as_steps(system, half)).is_refuted for half in halves)
    joined = type(halves[0])(*map(np.concatenate, zip(*halves, strict=True)))
    assert Verdict(system, as_steps(system, joined)).is_refuted


def test_the_worst_step_is_the_one_that_was_spoilt():
    plant = cart(disturbances={"w": [-0.1, 0.1]}, dynamics={"x": "v", "v": "u + w"}, parameters={})
    system, steps = System(**plant), recorded(plant, length=15, is_kind=True)
    steps.next_observations[16, 1] += 0.05
    share, number, gap, room = Verdict(system, as_steps(system, steps)).worst(1)
    assert number == 17 and room == pytest.approx(0.01, rel=0.02)
    assert 0.04 <= gap <= 0.06 and share == gap / room


def test_a_model_that_runs_into_the_walls_is_refuted():
    plant = cart(
        states={"x": [-1, 1]}, dynamics={"x": "100*(0.2*u - x)"}, parameters={}, constraints=["1"]
    )
    system = System(**plant | {"dynamics": {"x": "100*(0.2*u + x)"}})
    verdict = Verdict(system, as_steps(system, recorded(plant, length=10, hold=1)))
    assert verdict.is_refuted and '"100*(0.2*u - x)"' in verdict.causes[0].words
