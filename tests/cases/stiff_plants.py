"""Plants whose holds are long or short beside their time constants, and learning with no set."""

import numpy as np

from safe_gym import Shield, System
from safe_gym.learning.belief import Belief
from safe_gym.sets.construction import Construction

from cases.plants import PI, ROOT, unknown, zoo_path
from judges.stiff_truth import StiffPlant

ZOO = ROOT / "tests" / "plant_files" / "zoo"
UNIT = [-1.0, 1.0]


def zoo(name, truth=None, **changes):
    return StiffPlant.from_file(zoo_path(name), truth, **changes)


def made_up(dynamics, truth, **keys):
    plant = {"dt": 0.1, "states": dict.fromkeys(dynamics, UNIT), "inputs": {"u": UNIT}}
    return StiffPlant(plant | {"dynamics": dynamics} | keys, truth)


def _ringing():
    """A spring that swings five times in a hold."""
    dynamics = {"x": "300*v", "v": "-300*k*x - 20*v + 60*b*u"}
    return made_up(dynamics, {"k": 1.02, "b": 0.9}, parameters={"k": [0.8, 1.2], "b": [0.5, 1.5]})


def _wide():
    """Its rates are known to a factor of ten."""
    dynamics = {"x": "a*(0.8*u - x)", "y": "c*(x - y)"}
    return made_up(dynamics, {"a": 130, "c": 7}, parameters={"a": [50, 500], "c": [3, 30]})


def _kinetics():
    """A fast, reversible reaction of second order, near the wall at 0."""
    dynamics = {"A": "u - A - 2*r", "B": "r - out*B"}
    keys = {
        "dt": 0.5,
        "states": {"A": [0, 1], "B": [0, 1]},
        "inputs": {"u": [0.1, 1]},
        "definitions": {"r": "forward*A^2 - 100*B"},
        "parameters": {"forward": [200, 800], "out": [1, 3]},
    }
    return made_up(dynamics, {"forward": 500, "out": 1.7}, **keys)


def _spindle():
    """It turns several times in a hold."""
    dynamics = {"angle": "200*speed", "speed": "30*(gain*u - speed) + 0.1*sin(angle)"}
    keys = {"states": {"angle": [-PI, PI], "speed": UNIT}, "wraps": ["angle"]}
    return made_up(dynamics, {"gain": 0.8}, parameters={"gain": [0.7, 0.9]}, **keys)


def _gusty():
    dynamics = {"v": "k*i - v + w", "i": "500*(0.5*u - i - c*v)"}
    keys = {"disturbances": {"w": [-0.02, 0.05]}, "sensors": {"v": 1e-3, "i": 2e-3}}
    return made_up(dynamics, {"k": 4, "c": 0.2}, parameters={"k": [3, 5], "c": [0.1, 0.3]}, **keys)


def _inductive():
    """Its fast rate is known to a factor of three, and hardly shows."""
    dynamics = {"v": "k*i - v", "i": "(0.5*u - i - 0.2*v)/L"}
    return made_up(dynamics, {"k": 3, "L": 1.5e-6}, parameters={"k": [2, 6], "L": [5e-7, 1.5e-6]})


def _leaky(table):
    dynamics = {"x": "2*i + d", "i": "800*(0.5*u - i)"}
    return made_up(dynamics, {"d": "0.15*exp(-(x - 0.3)^2/2)"}, unknowns={"d": table})


def _settling():
    """The unknown is of the fast state itself."""
    keys = {"unknowns": {"d": {"of": ["x"], "bound": 0.3, "slope": 0.2}}}
    return made_up({"x": "400*(0.5*u + d - x)"}, {"d": "0.2*abs(x) - 0.1"}, **keys)


def _faint():
    """At 1 kHz, drag moves a speed near 1000 by less than float32 shows."""
    keys = {"dt": 0.001, "states": {"v": [999, 1001]}, "parameters": {"drag": [0.0, 0.4]}}
    return made_up({"v": "u - drag"}, {"drag": 0.1}, **keys)


MADE_UP = {
    "ringing": _ringing,
    "wide": _wide,
    "kinetics": _kinetics,
    "spindle": _spindle,
    "gusty": _gusty,
    "inductive": _inductive,
    "slope": lambda: _leaky({"of": ["x"], "bound": 0.3, "slope": 0.2}),
    "kernel": lambda: _leaky(unknown("x")),
    "settling": _settling,
    "faint": _faint,
}


def named(name):
    return MADE_UP[name]() if name in MADE_UP else zoo(name)


class Learner(Shield):
    """A shield that certifies nothing, which saves a test the search for a set."""

    def __init__(self, system):
        self._configure(system, 0.01, "invariant", "auto", Construction())
        self._belief = Belief(system, self.delta, self.construction)

    def certify(self):
        self._belief.bands()


def learner(plant):
    return Learner(System(**plant.plant))


def shares_left(shield):
    """The width of each range, and the usual width of each band, over that which was stated."""
    system = shield.system
    x = np.random.default_rng(0).uniform(-0.25, 0.25, (99, len(system.state_box)))
    low, high = shield.bounds(system.state_box.mean(axis=1) + x * np.ptp(system.state_box, axis=1))
    widths = [*np.median(high - low, axis=0), *map(np.ptp, shield.parameter_bounds.values())]
    stated = np.ptp(system.variable_box[system.roles.learned], axis=1)
    return dict(zip(system.unknown_names + system.parameter_names, widths / stated, strict=True))
