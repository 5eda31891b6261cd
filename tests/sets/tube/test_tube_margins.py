"""Each margin of the checker is needed: cut out of its source, the same judge finds a fault.

The cut copies run as plain Python, so that none has to be compiled.
"""

import sys
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest import mock

import numba
import numpy as np
import pytest

from safe_gym import System
from safe_gym.expressions.interval import Interval
from safe_gym.learning.gp.band import Band
from safe_gym.sets import tube
from safe_gym.sets.tube import checker, haven_proof, model, workspace

from judges.tube_truth import World, corners, escapes

COMPILED = SimpleNamespace(
    model=model, workspace=workspace, checker=checker, haven_proof=haven_proof
)
_ORDER = ("vectors", "lanes", "tape", "model", "workspace", "affine", "mixed", "flow", "guide")
_ORDER += ("conditions", "checker", "haven_proof")


@cache
def _code(name, old, new):
    source = Path(tube.__file__).with_name(f"{name}.py").read_text(encoding="utf-8")
    assert not old or source.count(old) == 1, f"{name}.py holds {old!r} {source.count(old)} times"
    return compile(source.replace(old, new), name, "exec")


def interpreted(file="", old="", new=""):
    package, kit = "safe_gym.sets.cut", {}
    sys.modules[package] = ModuleType(package)
    try:
        with mock.patch.object(numba.config, "DISABLE_JIT", True):
            for name in _ORDER:
                kit[name] = sys.modules[f"{package}.{name}"] = ModuleType(f"{package}.{name}")
                kit[name].__package__ = package
                exec(_code(name, *((old, new) if name == file else ("", ""))), vars(kit[name]))
    finally:
        for name in (package, *(f"{package}.{name}" for name in kit)):
            del sys.modules[name]
    return SimpleNamespace(**kit)


def case(x, v=None, *, at=0.0, action=0.0, gain=0.0, holds=1, wall=100.0, d=None, **keys):
    dynamics = {"x": x} | ({"v": v} if v else {})
    plant = {
        "dt": 0.2,
        "states": dict.fromkeys(dynamics, (-wall, wall)),
        "inputs": {"u": (-50, 50)},
        "dynamics": dynamics,
        "constraints": ["1000 - x"],
        **({"unknowns": {"d": {"of": ["x"], "bound": 10, "slope": 5}}} if d else {}),
    }
    world = World(plant | keys, {"d": d})
    state = np.zeros(len(dynamics)) + at
    return SimpleNamespace(world=world, state=state, action=action, gain=gain, holds=holds)


def build(kit, case):
    """The model, with each unknown known exactly; its workspace; a haven's gain; and a guide."""
    system = System(**case.world.plant)
    nodes, bands = np.linspace(*system.state_box[0], 2001), []
    for unknown in system.unknowns:
        values = np.stack([case.world.unknowns(nodes[:, None])["d"], 0 * nodes], axis=1)
        bands.append(replace(Band.prior(unknown, [nodes]), nodes=Interval.of(values)))
    plant = kit.model.Model.of(system).knowing(bands, system.parameter_box)
    haven, guide = np.zeros(1, workspace.HAVEN)[0], workspace.aligned((129, 32))
    haven.gain[0, 0], guide[0, plant.states] = case.gain, case.action
    return plant, kit.workspace.Workspace.of(plant), haven, guide


def tube_faults(kit, case):
    plant, work, haven, guide = build(kit, case)
    with np.errstate(all="ignore"):
        _, holds = kit.checker.prove(plant, work, haven, case.state, guide, case.holds)
    steps, gain = work.steps[:holds, None], haven.gain[:1, : plant.states]
    found = escapes(case.world, case.state, gain, work.knots, steps, np.random.default_rng(0))
    return found if holds == case.holds else found | {"refused"}


def mapping(formula, at=0.0, error=0.5, **keys):
    return case(formula, at=at, sensors={"x": error}, time="discrete", **keys)


WIND = {"disturbances": {"w": (-1, 1)}}
THROWN = {"x": "v", "v": "u", "at": (0, 1), "action": -10}

TUBES = {
    "disturbance": (case("w", **WIND), "affine", "0.0, 0.0, _spread(node)", "0.0, 0.0, 0.0"),
    "parameter": (
        case("k", parameters={"k": (1, 2)}),
        "checker",
        "else max(high",
        "else 0 * max(high",
    ),
    "unknown along the path": (
        case("u + d", d="x", action=5, wall=3),
        "affine",
        "nodes)\n            node.linear",
        "nodes) if 0 else (node.low, node.high)\n            node.linear",
    ),
    "product": (mapping("x*w", **WIND), "affine", "_spread(x) * _spread(y)", "0.0"),
    "sine's bend": (mapping("sin(x)", at=1.5), "affine", "abs(node.value) / 2 + ", ""),
    "cosine's third order": (mapping("cos(x) + x", at=np.pi / 2), "affine", " + s / 6", ""),
    "curve": (mapping("exp(x)"), "affine", "return low, high, bend", "return low, high, 0.0"),
    "curve at minus the point": (
        mapping("tanh(x) - 0.07*x", at=2.0, error=8),
        "affine",
        "-x.value, ",
        "",
    ),
    "curve at 0": (
        mapping("x", at=0.3, constraints=["abs(x)"]),
        "affine",
        "-x.value, 0.0)",
        "-x.value)",
    ),
    "kink": (mapping("max(x, 0.1)"), "affine", "max(overtaking, 0.0)", "0.0"),
    "parameter times state": (
        mapping("x*k", parameters={"k": (-1, 1)}),
        "mixed",
        "node.twist += ",
        "node.twist *= ",
    ),
    "parameter times travel": (
        case("w", "k*x", parameters={"k": (-1, 1)}, **WIND),
        "mixed",
        "error += tube.radius[each] *",
        "error += 0 *",
    ),
    "parameter times parameter": (
        mapping("k*j", parameters={"k": (-1, 1), "j": (-1, 1)}),
        "mixed",
        "gradient[q] / 2",
        "gradient[q]",
    ),
    "product beside a parameter": (
        mapping("x*(x + k)", parameters={"k": (-0.1, 0.1)}),
        "mixed",
        "x.plain * y.plain + ",
        "",
    ),
    "error times a parameter": (
        mapping("k*w", parameters={"k": (-1, 1)}, **WIND),
        "mixed",
        " + x.linear * y.error + x.error * (y.linear + y.error)",
        "",
    ),
    "errors of operands": (
        mapping("3*exp(x) + x"),
        "affine",
        "p * x.error + q * y.error + bend",
        "bend",
    ),
    "travel": (
        case("x^2", at=1.0),
        "affine",
        "own * node.linear + tube.travel[index]",
        "node.linear",
    ),
    "travel of a sum": (
        case("1", "(x + v)^2", at=0.0),
        "affine",
        " + weigh(gradients[index], tube.travel)",
        "",
    ),
    "series": (case("4*x", at=50.0, wall=200), "flow", " + tube.speed[i])", ")"),
    "error through the flow": (
        case("v", "w", **WIND),
        "flow",
        "h / 2 * weigh(slopes[i], tube.fresh)",
        "0",
    ),
    "bulge": (case(**THROWN), "flow", "h * h / 8", "0"),
    "constraint's bulge": (
        case(**THROWN, constraints=["1 - x"]),
        "flow",
        " - weigh(normal, tube.bulge)",
        "",
    ),
    "constraint's error": (
        case("0", constraints=["2 - w"], **WIND),
        "flow",
        "node.value - node.error",
        "node.value",
    ),
    "constraint's support": (mapping("x"), "flow", "low -= node.support", "pass"),
    "constraint at the end": (
        case("w", **WIND),
        "flow",
        "        if end:\n",
        "        if False:\n",
    ),
    "old errors": (
        case("w", holds=2, **WIND),
        "flow",
        "column + i] = tube.fresh[i]",
        "column + i] = 0",
    ),
    "sensor at the start": (mapping("x"), "checker", "model.variables[i].sensor + ", ""),
    "rounded start": (case("0"), "checker", ".sensor + model.variables[i].blur", ".sensor"),
    "sensor in the feedback": (
        mapping("u", gain=1, holds=2),
        "checker",
        "column] = gain[j, i] * state.sensor",
        "column] = 0",
    ),
    "rounded reading": (
        mapping("u", error=0, gain=20, holds=2),
        "checker",
        "abs(gain[j, i]) * state.blur",
        "0",
    ),
    "rounded action": (
        case("1000000*(u - 40.1)", action=40.1),
        "model",
        "_FLOAT32 = 2.0**-23",
        "_FLOAT32 = 0",
    ),
}


@pytest.mark.parametrize("name", TUBES)
def test_margin_of_the_tube(name):
    trial, *cut = TUBES[name]
    assert tube_faults(COMPILED, trial) == set()
    assert tube_faults(interpreted(*cut), trial) - {"refused"}


def test_the_interpreted_copy_is_the_checker():
    kit = interpreted()
    assert not any(tube_faults(kit, trial) for trial, *_ in TUBES.values())


def test_travel_is_checked():
    trial = case("w + 3*x^2", **WIND)
    assert tube_faults(COMPILED, trial) == set()
    assert "end" in tube_faults(interpreted("flow", "tube.need[i] < tube.travel[i]", "True"), trial)


def test_rounding_of_the_arithmetic():
    def misses(kit):
        plant, work, haven, _ = build(kit, mapping("0.1*x + 0.7", error=0))
        haven.centre[0] = 0.3
        kit.checker.returns(plant, work, haven, 2, False)
        exact = Fraction(0.1) * Fraction(0.3) + Fraction(0.7)
        return abs(exact - Fraction(work.knots[1].centre[0])) > Fraction(work.knots[1].radius[0])

    assert not misses(COMPILED)
    assert misses(interpreted("model", "ROUNDING = 2.0**-34", "ROUNDING = 0.0"))


def test_the_faces_of_a_slanted_haven():
    """Its bounding box holds this tube, and its faces do not."""
    trial = case("x", "v", time="discrete", sensors={"x": 0.2, "v": 0.2})

    def is_landed(kit):
        plant, work, haven, guide = build(kit, trial)
        kit.haven_proof.outline(haven, np.array([[1.0, 0], [3, 3]]))
        return kit.checker.prove(plant, work, haven, trial.state, guide, 1)[0]

    assert not is_landed(COMPILED)
    assert is_landed(interpreted("conditions", "abs(offset) + support", "abs(offset)"))


def promise_breaks(kit, case, side, span=1.0, pieces=1):
    """Whether a plan into a haven with this side is proved, though the plant then comes to harm."""
    plant, work, haven, guide = build(kit, case)
    world, random = case.world, np.random.default_rng(0)
    counts = np.full(len(world.parameters), pieces)
    kit.haven_proof.outline(haven, np.array([[1 / side]]))
    free = kit.model.free_axes(System(**world.plant))
    if not kit.haven_proof.establish(plant, work, haven, free, span * world.box, counts):
        return False
    is_proved, holds = kit.checker.prove(plant, work, haven, case.state, guide, case.holds)
    x, p, w = (
        np.tile(case.state, (16, 1)),
        *(corners(box, 16, random) for box in (world.parameters, world.disturbances)),
    )
    for hold in range(60 * is_proved):
        centre = work.knots[min(hold, holds)].centre
        u = centre[1] + bool(hold) * case.gain * (x - centre[0])
        x = world.path(x, u, p, w)[-1]
        has_strayed = hold >= holds and (np.abs(x - centre[0]) > haven.envelope[0]).any()
        is_beyond = (u < world.inputs[:, 0]).any() or (u > world.inputs[:, 1]).any()
        if has_strayed or is_beyond or not world.is_safe(x[None], u, p, w).all():
            return True
    return False


def held(formula="x + u + 0.1*w", gain=-0.5, **keys):
    return case(formula, time="discrete", wall=3, gain=gain, **(WIND | keys))


WEAK = {"inputs": {"u": (-0.05, 0.05)}}
PROMISES = {
    "wall": (
        held("u + 0.1*w + x/1000", gain=0, action=2.95, holds=2),
        (0.3,),
        "conditions",
        "model.variables[i].high > step.high[end, i]",
        "True",
    ),
    "constraint": (
        held(at=1.1, action=-1, constraints=["1 - x - w^2"]),
        (0.3,),
        "conditions",
        "step.low[end, index] >= 0",
        "True",
    ),
    "inputs of a haven": (
        held(**WEAK),
        (0.3,),
        "checker",
        "if not inputs_fit(model, tube, True)",
        "if False",
    ),
    "inputs of a plan": (
        held(
            "u + k*x + 0.01*w",
            at=2,
            holds=30,
            gain=-0.3,
            parameters={"k": (-0.3, 0.3)},
            inputs={"u": (-0.1, 0.1)},
        ),
        (0.3,),
        "checker",
        "is_safe &= inputs_fit(model, tube, hold > 0)",
        "pass",
    ),
    "return": (
        held("1.2*x + u + 0.1*w", gain=0),
        (0.3,),
        "checker",
        " and is_inside(model, work, haven, haven.centre[:n])",
        "",
    ),
    "landing": (
        held("u + 0.1*w + x/2", action=2, gain=0),
        (0.3,),
        "checker",
        " and is_inside(model, work, haven, anchor)",
        "",
    ),
    "envelope at the anchor": (
        held(at=0.85, constraints=["1 - x"]),
        (0.3,),
        "conditions",
        "copy(tube.travel, haven.envelope, LANES)",
        "tube.travel[:] = 0",
    ),
    "unknown at the anchor": (
        held("x + u + d", d="0.1*x^2", at=1.5, action=-0.225),
        (0.2,),
        "haven_proof",
        "model.smeared(free, span)",
        "model",
    ),
    "anchor in the span": (
        held("x + u + d", d="min(3*max(x - 1, 0), 0.2) + 0.1", at=0.9, action=-0.1),
        (0.3, 1 / 3),
        "haven_proof",
        "inset = haven.envelope[:n] + ",
        "inset = ",
    ),
    "every piece": (
        held("k*x + u + 0.1*w", parameters={"k": (0.5, 1.7)}),
        (0.3, 1.0, 2),
        "haven_proof",
        "in pieces(model.smeared(free, span), counts)",
        "in [next(pieces(model, counts))]",
    ),
}


@pytest.mark.parametrize("name", PROMISES)
def test_condition_of_the_proof(name):
    trial, settings, *cut = PROMISES[name]
    assert not promise_breaks(COMPILED, trial, *settings)
    assert promise_breaks(interpreted(*cut), trial, *settings)
