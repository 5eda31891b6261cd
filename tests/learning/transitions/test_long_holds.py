"""Learning where one equation cannot cover a hold, and at 1 kHz."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import AssumptionError, Shield, System
from safe_gym.expressions.graph import variable
from safe_gym.expressions.interval import Interval
from safe_gym.learning import from_transitions
from safe_gym.learning.transitions import long_holds, regressors, set_membership
from safe_gym.sets.tube import holds
from safe_gym.sets.tube.slow_sums import slow_sums

from cases.stiff_plants import MADE_UP, PI, learner, made_up, named, shares_left, zoo
from judges.flights import misses

pytestmark = pytest.mark.filterwarnings("error:Learning can use")


@cache
def steps_of(name, count=40):
    return named(name).episodes(count, np.random.default_rng(0), length=10)


def taught(plant, steps, **options):
    shield = learner(plant)
    return shield, shield.observe_transitions(*steps, **options)


def goes_wrong(plant, steps, **options):
    try:
        return misses(taught(plant, steps, **options)[0], plant)
    except AssumptionError:
        return True


@pytest.fixture
def calls(monkeypatch):
    """The work of each call of the integrator."""
    spent, whole = [], holds.TubeIntegrator.__call__

    def counted(*given):
        ends = whole(*given)
        spent.append(ends.substeps)
        return ends

    monkeypatch.setattr(holds.TubeIntegrator, "__call__", counted)
    return spent


@pytest.mark.parametrize(
    ("name", "share"),
    [
        *((name, 0.002) for name in ("reactor_kelvin", "stiff_motor", "extraction")),
        *((name, 0.002) for name in ("ringing", "wide", "kinetics", "spindle")),
        *((name, 0.1) for name in ("friction", "gusty", "slope", "kernel", "settling")),
    ],
)
def test_stiff_plants_are_learned_from_every_step(name, share):
    plant, steps = named(name), steps_of(name)
    shield, used = taught(plant, steps)
    assert not misses(shield, plant)
    assert used >= (30 if name == "friction" else 40)
    assert max(shares_left(shield).values()) < share


@pytest.mark.parametrize("name", ["car", "rover", "cart_pole", "fast_joints"])
def test_an_ordinary_plant_never_pays_for_the_integrator(name, calls):
    shield, used = taught(named(name), steps_of(name))
    assert used >= 39 and not calls and not misses(shield, named(name))
    assert max(shares_left(shield).values()) < 0.1


@pytest.mark.parametrize("dt", [0.05, 0.1, 0.15, 0.5, 3.0])
def test_there_is_no_cliff_between_short_and_long_holds(dt, random):
    plant = zoo("reactor_kelvin", dt=dt)
    shield, _ = taught(plant, plant.episodes(30, random))
    assert not misses(shield, plant) and max(shares_left(shield).values()) < 0.05


@settings(max_examples=6)
@given(st.integers(0, 999), st.floats(1.5, 5), st.booleans(), st.booleans())
def test_the_truth_is_kept_at_the_ends_of_every_range(seed, decades, senses, has_unknown):
    random = np.random.default_rng(seed)
    flow = f"{10**decades}*(a*x - y - 0.3*y^3)"
    dynamics = {"x": f"b*u - x + w - 0.5*{flow}" + " + d" * has_unknown, "y": f"{flow} + w"}
    ranges = {"a": [0.6, 0.8], "b": [1.0, 2.0]}
    keys = {
        "parameters": ranges,
        "disturbances": {"w": {"range": [-0.01, 0.03], "zero_mean": bool(seed % 2)}},
        "sensors": {"x": 3e-4, "y": 1e-4} if senses else {},
        "unknowns": {"d": {"of": ["y"], "bound": 0.05, "slope": 0.05}} if has_unknown else {},
    }
    truth = {name: random.choice(ends) for name, ends in ranges.items()}
    plant = made_up(dynamics, truth | ({"d": "0.05*y"} if has_unknown else {}), **keys)
    plant.method, plant.pieces = "LSODA" if seed % 3 else "BDF", 1 + seed % 2
    shield, used = taught(plant, plant.episodes(16, random, spread=0.4))
    assert not misses(shield, plant)
    assert used >= 14 and shares_left(shield)["b"] < 0.2


def without(part, whole=holds.TubeIntegrator.__call__):
    def call(self, given, substeps):
        exact = {part: Interval.of(getattr(given, part).middle)}
        return whole(self, given._replace(**exact), substeps)

    return call


def lag(rate="400*(0.5*b*u - x)", **keys):
    return made_up({"x": rate}, {"b": 0.9}, parameters={"b": [0.5, 1.5]}, **keys)


def test_the_error_of_the_start(monkeypatch, random):
    plant = made_up({"x": "b*i", "i": "400*(0.5*u - i)"}, {"b": 0.9}, parameters={"b": [0.5, 1.5]})
    x, u, after = plant.episodes(30, random)
    steps, options = (
        (x + 1e-3 * np.sign(u), u, after - 1e-3 * np.sign(u)),
        {"precision": [1e-3] * 3},
    )
    assert not goes_wrong(plant, steps, **options)
    monkeypatch.setattr(holds.TubeIntegrator, "__call__", without("start"))
    assert goes_wrong(plant, steps, **options)


def test_the_error_of_the_input(monkeypatch, random):
    x, u, after = lag().episodes(30, random)
    steps, options = (x, 0.999 * u, after), {"precision": [0, 1e-3]}
    assert not goes_wrong(lag(), steps, **options)
    monkeypatch.setattr(holds.TubeIntegrator, "__call__", without("held"))
    assert goes_wrong(lag(), steps, **options)


def test_the_error_of_the_end(monkeypatch, random):
    plant, whole = lag(sensors={"x": 0.01}), long_holds._nearest_turn
    steps = plant.episodes(30, random)
    assert not goes_wrong(plant, steps)
    monkeypatch.setattr(long_holds, "_nearest_turn", lambda *a: Interval.of(whole(*a).middle))
    assert goes_wrong(plant, steps)


@pytest.mark.parametrize("name", ["gusty", "reactor_kelvin"])
def test_all_that_the_line_misses(name, monkeypatch):
    whole = holds._solved_for_states
    monkeypatch.setattr(holds, "_solved_for_states", lambda *a: (*whole(*a)[:2], 0 * whole(*a)[2]))
    assert goes_wrong(named(name), steps_of(name))


def test_an_unknown_changes_along_the_path(monkeypatch):
    plant = named("slope")
    plant.unknowns["d"] = "0.2*abs(x)"
    steps = np.array([[-0.025, 0.25]]), np.array([[0.5]])
    steps += (plant.step(steps[0][0], steps[1][0], None)[0][None],)
    assert not goes_wrong(plant, steps)
    monkeypatch.setattr(holds, "_unknown", lambda system, _: variable(system.roles.unknowns[0]))
    assert goes_wrong(plant, steps)


def test_an_unknown_is_rough(monkeypatch, random):
    table = {
        "of": ["x"],
        "kernel": "rbf",
        "lengthscale": 9,
        "scale": 0.1,
        "norm_bound": 1,
        "noise": 0,
    }
    truth = {"b": 0.9, "d": "0.02*sin(90*x)"}
    keys = {"parameters": {"b": [0.5, 1.5]}, "unknowns": {"d": table | {"tolerance": 0.02}}}
    plant = made_up({"x": "400*(0.5*b*u + 0.2*d - x)"}, truth, **keys)
    steps, whole = plant.episodes(40, random), holds._unknown
    assert not goes_wrong(plant, steps)
    smooth = System(**plant.plant | {"unknowns": {"d": table}})
    monkeypatch.setattr(holds, "_unknown", lambda _, index: whole(smooth, index))
    assert goes_wrong(plant, steps)


def test_turns_that_cannot_be_counted(monkeypatch):
    """The angle goes from 0.45 to 7.95, and is read as going from 0 to 8.4."""
    plant = lag("50*b*u", states={"x": [-PI, PI]}, wraps=["x"], sensors={"x": 0.5})
    plant.unknowns["b"], steps = 1.5, ([[0.0]], [[1.0]], [[8.4 - 2 * PI]])
    assert taught(plant, steps)[1] == 0 and not goes_wrong(plant, steps)
    whole = long_holds._nearest_turn
    monkeypatch.setattr(long_holds, "_nearest_turn", lambda *given: whole(*given[:3], 0.0))
    assert goes_wrong(plant, steps)


def test_a_rate_that_cannot_be_learned_does_not_hide_the_rest():
    plant, steps = named("inductive"), steps_of("inductive", 16)
    shield, used = taught(plant, steps)
    assert used == 16 and not misses(shield, plant) and shares_left(shield)["k"] < 0.002


def test_every_piece_of_the_ranges_counts(monkeypatch):
    monkeypatch.setattr(long_holds, "_joined", lambda parts, _: parts[-1])
    assert goes_wrong(named("wide"), steps_of("wide"))


@pytest.mark.parametrize("name", ["overshoot", "mixed"])
def test_a_path_that_meets_a_wall_between_its_ends_is_skipped(name, random):
    """A limit may have acted there, so the model need not explain the end."""
    if name == "overshoot":
        plant, start = named("ringing"), [0.8, 0.8]
    else:
        rates = {"x": "400*b*(y^3 - x) + u", "y": "-400*b*(y^3 - x) + 30*(0.5 - y)"}
        plant = made_up(rates, {"b": 1.0}, parameters={"b": [0.99, 1.01]})
        plant.plant["states"], plant.box[1], start = (
            {"x": [-1, 1], "y": [-1, 0.7]},
            [-1, 0.7],
            [0.9, 0.6],
        )
    end, is_inside = plant.step(np.array(start), np.zeros(1), random)
    assert not is_inside and plant.is_safe(end[None])[0]
    assert taught(plant, ([start], [[0.0]], [end]))[1] == 0
    assert taught(plant, plant.episodes(30, random, spread=0.3))[1] == 30


def test_a_fast_reaction_cancels_in_the_total():
    forth, back = slow_sums(System(**MADE_UP["kinetics"]().plant))
    assert (forth @ back == np.eye(2)).all() and [0.5, 1] in forth.tolist()
    assert (slow_sums(System(**zoo("stiff_motor").plant))[0] == np.eye(3)).all()


def test_a_false_range_is_refuted(random):
    shield, _ = taught(lag(), lag("400*(0.9*u - x)").episodes(20, random))
    with pytest.raises(AssumptionError, match="range of b"):
        shield.certify()


def test_work_dwindles_once_the_ranges_stop_narrowing(calls, monkeypatch, random):
    monkeypatch.setattr(from_transitions, "FULL_CREDIT", 40_000)
    shield = learner(lag())
    for batch in range(12):
        x, u = random.uniform(-0.5, 0.5, (2, 1000, 1))
        used = shield.observe_transitions(x, u, 0.45 * u)
        if batch == 3:
            calls.clear()
    assert 0 < used < 100 and sum(calls) < 2 * 8000
    assert shares_left(shield)["b"] < 1e-4


def test_a_saved_shield_goes_on_as_it_would_have(tmp_path, random):
    plant = lag(cells=20, constraints=["0.9 - x"])
    shield, (first, second) = (
        Shield(System(**plant.plant)),
        (plant.episodes(20, random) for _ in "12"),
    )
    shield.observe_transitions(*first)
    shield.save(tmp_path / "shield.npz")
    shields = [shield, Shield.load(tmp_path / "shield.npz"), pickle.loads(pickle.dumps(shield))]
    assert [each.observe_transitions(*second) for each in shields] == [20] * 3
    assert len({(each.parameter_bounds["b"], *each._belief._steps.budget) for each in shields}) == 1


def test_a_run_of_steps_sees_through_float32(monkeypatch, random):
    plant, u = named("faint"), random.uniform(-0.8, 1, (600, 1))
    v = np.float32(1000 + np.cumsum(np.vstack([[0], u - 0.1]), axis=0) * 0.001)
    shield, _ = taught(plant, (v[:-1], u, v[1:]))
    # A state kept in float32 may drift by 0.06 a second, so no sound range is under 30% here.
    assert not misses(shield, plant) and shares_left(shield)["drag"] < 0.35
    monkeypatch.setattr(set_membership, "_is_hidden_by_rounding", lambda *_: False)
    with pytest.warns(UserWarning, match="readings err"):
        taught(plant, (v[:-1], u, v[1:]))


@pytest.mark.parametrize("rate", [0.318, 0.41, 0.5])
def test_a_state_that_is_kept_in_float32_loses_no_truth(rate, monkeypatch):
    """Each step's rounding has the same sign here, so a run of steps adds it up."""
    keys = {"dt": 0.001, "states": {"x": [0, 300]}, "inputs": {"u": [-1, 1]}, "cells": 50}
    keys |= {"parameters": {"a": [0, 1]}, "dynamics": {"x": "a + u"}, "constraints": ["299 - x"]}
    x = [280.0]
    for _ in range(256):
        x.append(float(np.float32(x[-1] + 0.001 * rate)))

    def holds_the_truth():
        shield, path = Shield(System(**keys)), np.array(x)[:, None]
        shield.observe_transitions(path[:-1], np.zeros((256, 1)), path[1:])
        low, high = shield.parameter_bounds["a"]
        assert high - low < 0.05
        return low <= rate <= high

    assert holds_the_truth()
    monkeypatch.setattr(regressors, "_ROUNDINGS_IN_PRECISION", np.inf)
    assert not holds_the_truth()
