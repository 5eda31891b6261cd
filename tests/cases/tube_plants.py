"""The plants that the tests of tubes share, each as a `World`."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from safe_gym import Shield, System

from judges.tube_truth import World, corners

VIABLE = Path(__file__).parents[1] / "viable"
BUILT_IN = Path(__file__).parents[2] / "envs" / "plants"

_TRUTHS = {
    "pendulum": {"d": "0.075*sin(theta)"},
    "inverted_pendulum": {"cart": 10.472, "pole": 5.0186, "drag": 1.0, "friction": 1.0},
}

ARM = {
    "dt": 0.02,
    "states": {"a": [-2.0, 2.0], "b": [-2.0, 2.0], "va": [-3.0, 3.0], "vb": [-3.0, 3.0]},
    "inputs": {"ta": [-30.0, 30.0], "tb": [-12.0, 12.0]},
    "parameters": {"load": [0.95, 1.05]},
    "disturbances": {"rub": [-0.05, 0.05]},
    "sensors": {"a": 0.001, "b": 0.001},
    "definitions": {
        "m11": "0.25 + load*(0.5 + 0.5*cos(b))",
        "m12": "load*(0.25 + 0.25*cos(b))",
        "m22": "0.25*load",
        "weight": "4.9*(1 + load)*sin(a) + 4.9*load*sin(a + b)",
        "fa": "ta + 0.25*load*sin(b)*(2*va*vb + vb^2) - weight",
        "fb": "tb - 0.25*load*sin(b)*va^2 - 4.9*load*sin(a + b) + rub",
        "det": "0.0625*load*(1 + load*sin(b)^2)",
    },
    "dynamics": {
        "a": "va",
        "b": "vb",
        "va": "(m22*fa - m12*fb)/det",
        "vb": "(m11*fb - m12*fa)/det",
    },
    "constraints": ["0.8 - 0.5*sin(a) - 0.5*sin(a + b)"],
}

LANE = {
    "dt": 0.05,
    "states": {"y": [-1.2, 1.2], "slip": [-1.5, 1.5], "psi": [-0.15, 0.15], "r": [-0.6, 0.6]},
    "inputs": {"steer": [-0.1, 0.1]},
    "parameters": {"grip": [0.9, 1.1]},
    "disturbances": {"bend": [-0.01, 0.01], "wind": [-0.1, 0.1]},
    "definitions": {
        "front": "grip*80000*(steer - atan((slip + 1.1*r)/20))",
        "rear": "-grip*90000*atan((slip - 1.6*r)/20)",
    },
    "dynamics": {
        "y": "slip*cos(psi) + 20*sin(psi)",
        "slip": "(front + rear)/1650 - 20*r + wind",
        "psi": "r - bend",
        "r": "(1.1*front - 1.6*rear)/2300",
    },
    "constraints": ["0.9 - abs(y)"],
}


def world_of(name):
    if name in ("arm", "lane"):
        return World({"arm": ARM, "lane": LANE}[name])
    folder = VIABLE.parents[1] / "examples" if name == "inverted_pendulum" else BUILT_IN
    plant = tomllib.loads((folder / f"{name}.toml").read_text(encoding="utf-8"))
    plant |= plant.pop("safety")
    simulation = plant.pop("simulation", {})
    for key in ("format", "lyapunov", "lyapunov_rate", "barrier_rate"):
        plant.pop(key, None)
    world = World(plant, simulation.get("truth") or _TRUTHS[name])
    start = simulation.get("start") or dict.fromkeys(plant["states"], (-0.01, 0.01))
    world.start = np.array([start.get(state, (0, 0)) for state in plant["states"]], dtype=float)
    return world


def viable(name):
    return np.loadtxt(VIABLE / f"{name}.csv", delimiter=",", skiprows=1)


def teach(shield, world, count=3000, seed=0):
    """Measurements and transitions from across the box."""
    random = np.random.default_rng(seed)
    x = random.uniform(*world.box.T, (count, len(world.box)))
    if tables := world.plant.get("unknowns"):
        values = np.stack(list(world.unknowns(x).values()), axis=1)
        noise = [table["noise"] for table in tables.values()]
        shield.observe(x, values + noise * random.standard_normal(values.shape))
    if len(world.parameters):
        u = random.uniform(*world.inputs.T, (count, len(world.inputs)))
        w = random.uniform(*world.disturbances.T, (count, len(world.disturbances)))
        after = world.path(x, u, corners(world.parameters, count, random), w)[-1]
        shield.observe_transitions(x, u, after)
    shield.certify()
    return shield


@cache
def regions(name):
    """The certified set from the prior, and a function that gives the one after learning."""
    world = world_of(name)
    shield = Shield(System(**world.plant), method="tube")
    return shield.certificate.region, cache(lambda: teach(shield, world).certificate.region)


_CURVES = (
    "sin(2*{0})",
    "{0}*{1}",
    "tanh(3*{0})",
    "{0}^2",
    "{0}^3",
    "(exp({0}) - 1)",
    "atan(2*{0})*cos({1})",
    "sinh({0})/cosh({1})",
    "log(1 + {0}^2)",
    "tan({0}/2)",
    "{0}/sqrt(1 + {1}^2)",
    "abs({0})",
    "max({0}, {1})",
    "min({0}, 0.1)",
    "((3 + {0})^{1} - 1)",
)


def random_world(seed):
    """Coupled masses, 4 to 8 states in all, with every kind of uncertainty and of function."""
    random = np.random.default_rng(seed)
    masses, is_discrete = random.integers(2, 5), random.random() < 0.3
    states = [f"{kind}{index}" for index in range(masses) for kind in "xv"]

    def curve():
        return f"{random.uniform(-0.4, 0.4):.3f}*" + random.choice(_CURVES).format(
            *random.choice(states, 2)
        )

    rates = {}
    for index in range(masses):
        rates[f"x{index}"] = f"v{index} + {curve()}/4"
        extra = ("d", "w", "spring*x0", "w*v0")[index]
        rates[f"v{index}"] = f"u{index}*(1 + {curve()}/2)/mass + {curve()} + {curve()} + {extra}"
    plant = {
        "time": "discrete" if is_discrete else "continuous",
        "dt": 0.05,
        "states": {name: [-1, 1] for name in states},
        "inputs": {f"u{index}": [-4, 4] for index in range(masses)},
        "parameters": {"mass": [0.95, 1.05], "spring": [-0.3, -0.1]},
        "disturbances": {"w": [-0.03, 0.06]},
        "unknowns": {"d": {"of": ["x0", "x1"], "bound": 0.1, "slope": 0.3}},
        "sensors": {"x0": 0.004, "v1": 0.01},
        "dynamics": {
            name: f"{name} + 0.05*({rate})" if is_discrete else rate for name, rate in rates.items()
        },
        "constraints": [f"0.7*mass - x0 - x1^2 + {curve()} - d - w"],
    }
    return World(plant, {"d": "0.1*sin(3*x0 + 2*x1 + 1)"})
