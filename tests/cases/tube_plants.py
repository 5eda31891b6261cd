"""The plants that the tests of tubes share, each as a `World`."""

import re
import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from safe_gym import Shield, System

from cases.plants import zoo_path
from judges.tube_truth import World, corners

VIABLE = Path(__file__).parents[1] / "viable"
ZOO = Path(__file__).parents[1] / "plant_files" / "zoo"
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


CART = {
    "dt": 0.1,
    "states": {"x": [-1, 1], "v": [-1, 1]},
    "inputs": {"u": [-1, 1]},
    "parameters": {"mass": [0.9, 1.1]},
    "disturbances": {"wind": [-0.05, 0.05]},
    "sensors": {"x": 0.005},
    "dynamics": {"x": "v", "v": "u/mass + wind"},
    "constraints": ["0.8 - x"],
}

# The share of its viable states that each ordinary plant should have certified from the prior.
TARGETS = {
    **dict.fromkeys(("goal_cart", "coasting", "lags", "stiff_motor", "fast_joints"), 0.9),
    "cluttered": 0.9,
    **dict.fromkeys(("rover", "car", "friction", "reactor_kelvin"), 0.85),
    "reaction_wheel": 0.8,
    "rotors": 0.75,
    "extraction": 0.7,
    "cart_pole": 0.6,
}
_STIFF = ("stiff_motor", "extraction", "friction")


def _read(path, truth=None, unstated=(0, 0), **options):
    """`world.start` is the box that episodes start in. With `truth` {}, no parameter is pinned."""
    plant = tomllib.loads(path.read_text(encoding="utf-8"))
    plant |= plant.pop("safety")
    simulation = plant.pop("simulation", {})
    for key in ("format", "lyapunov", "lyapunov_rate", "barrier_rate"):
        plant.pop(key, None)
    world = World(plant, simulation.get("truth") if truth is None else truth, **options)
    start = simulation.get("start") or dict.fromkeys(plant["states"], unstated)
    world.start = np.array([start.get(state, (0, 0)) for state in plant["states"]], dtype=float)
    return world


def world_of(name):
    if name in ("arm", "lane"):
        return World({"arm": ARM, "lane": LANE}[name])
    folder = VIABLE.parents[1] / "examples" if name == "inverted_pendulum" else BUILT_IN
    return _read(folder / f"{name}.toml", _TRUTHS.get(name), unstated=(-0.01, 0.01))


def ordinary_world(name):
    """Any parameters in the prior's box may be its truth."""
    return _read(zoo_path(name), {}, is_stiff=name in _STIFF)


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


TRAITS = ("stiff", "ringing", "angle", "finite", "limited", "closed", "goal", "horizon")


def awkward_world(seed, traits):
    """One or two masses as above, and a further state or term for each of the `traits`.

    A state `z` follows its mass far faster than a hold; `r` and `s` ring; `a` wraps; and `c` cannot
    leave its range. The first input is finite, or is limited by a constraint.
    """
    random = np.random.default_rng(seed)
    masses = random.integers(1, 3)
    is_discrete = random.random() < 0.3 and not {"stiff", "ringing"} & {*traits}
    states = {f"{kind}{index}": [-1, 1] for index in range(masses) for kind in "xv"}
    inputs = {f"u{index}": [-2, 3] for index in range(masses)}
    unknown, truth, keys, rates, pushes = ["x0"], "0.1*sin(3*x0 + 1)", {}, {}, ["d", "w"]
    sensors = {"x0": 0.004}

    def curve():
        names = random.choice([name for name in states if name != "a"], 2)
        return f"{random.uniform(-0.4, 0.4):.3f}*" + random.choice(_CURVES).format(*names)

    if "stiff" in traits:
        states["z"], speed = [-1, 1], 10 ** random.uniform(1.5, 4)
        rates["z"] = f"{speed:.1f}*(0.2*u0/mass + 0.3*v0 + {curve()}/2 - z + w)"
        pushes.append("z")
    if "ringing" in traits:
        states |= {"r": [-1, 1], "s": [-1, 1]}
        speed, damping = 10 ** random.uniform(1, 2.5), random.choice([0, 0.02, 0.3])
        rates["r"] = f"{speed:.1f}*s + {curve()}"
        rates["s"] = f"{speed:.1f}*(0.3*x0 - r - {damping}*s) + w"
        pushes.append("r")
    if "angle" in traits:
        low, turn = random.choice([-0.5, 0.0]), random.choice([2 * np.pi, 360.0, 1.0])
        states["a"], keys["wraps"] = [low * turn, (low + 1) * turn], ["a"]
        phase, sensors["a"] = f"{2 * np.pi / turn}*a", 0.002 * turn
        rates["a"] = f"{turn}*({random.uniform(-2, 2):.2f} + v0 + 0.2*sin({phase}) + w)"
        unknown, truth = ["x0", "a"], f"0.1*sin(3*x0)*cos({phase})"
        pushes.append(f"0.3*cos({phase})")
    if "closed" in traits:
        states["c"] = [0, 1]
        rates["c"] = f"(1 - c)*(1 + x0^2)*{random.uniform(0, 5):.2f} - c*(4 + u0 + 20*w)"
        pushes.append("0.2*c^2")
    if "finite" in traits:
        inputs["u0"] = {"values": [-2.0, *random.uniform(-1, 2, random.integers(4)).tolist(), 3.0]}
    if "goal" in traits:
        keys["goal"] = f"x0 + v0/5 - {random.uniform(0, 0.4):.2f}"
    if "horizon" in traits:
        keys["horizon"] = int(random.integers(2, 15))
    for index in range(masses):
        rates[f"x{index}"] = f"v{index} + {curve()}/4"
        rates[f"v{index}"] = f"(u{index} + 0.05*u0^2)*(1 + {curve()}/2)/mass + {curve()}"
    rates["v0"] += " + " + " + ".join(pushes)
    limits = [f"{random.uniform(0.5, 3):.2f} - u0*v0 - 0.05*u0^2"] if "limited" in traits else []
    plant = {
        "time": "discrete" if is_discrete else "continuous",
        "dt": 0.02,
        "states": states,
        "inputs": inputs,
        "parameters": {"mass": [0.95, 1.05]},
        "disturbances": {"w": [-0.03, 0.06]},
        "unknowns": {"d": {"of": unknown, "bound": 0.1, "slope": 1.0}},
        "sensors": sensors,
        "dynamics": {
            name: f"{name} + 0.02*({rate})" if is_discrete else rate for name, rate in rates.items()
        },
        "constraints": [f"0.9*mass - x0 + {curve()}/2 - d - w", *limits],
    }
    return World(plant | keys, {"d": truth}, is_stiff="stiff" in traits)


def recounted(plant, units, offsets):
    """The same plant, with each state counted as unit * state + offset."""
    scales = dict(zip(plant["states"], zip(units, offsets, strict=True), strict=True))

    def spelled(text):
        def old(name):
            unit, offset = scales.get(name[0], (None, None))
            return f"(({name[0]} - {offset})/{unit})" if unit else name[0]

        return re.sub(r"(?<![\w.])[A-Za-z]\w*", old, str(text))

    changed = {
        "states": {},
        "dynamics": {},
        "constraints": list(map(spelled, plant["constraints"])),
    }
    for name, (unit, offset) in scales.items():
        changed["states"][name] = [unit * end + offset for end in plant["states"][name]]
        shift = offset if plant.get("time") == "discrete" else 0
        changed["dynamics"][name] = f"{unit}*({spelled(plant['dynamics'][name])}) + {shift}"
    changed["definitions"] = {k: spelled(text) for k, text in plant.get("definitions", {}).items()}
    changed["sensors"] = {k: scales[k][0] * error for k, error in plant.get("sensors", {}).items()}
    return plant | changed | ({"goal": spelled(plant["goal"])} if "goal" in plant else {})
