"""What each kind of assumption costs when it is too wide, and when it is too narrow."""

from collections import Counter
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from safe_gym import AssumptionError, Shield, System, UncertifiedStateError
from safe_gym.agents import ShieldWrapper
from safe_gym.learning.gp.norms import cover
from safe_gym.plant.document import split_plant

from .common import header, row

_RUNS, _EPISODES, _STEPS = 5, 4, 100
_OUTCOMES = ("Safe", "Stopped first", "Violated first")
_HILL = "0.4*exp(-(x - 1)^2/2)"
_CART = f"""
time = "continuous"
dt = 0.1
cells = 100
states = {{ x = [-2, 2], v = [-2, 2] }}
inputs = {{ u = [-1.5, 1.5] }}
parameters = {{ mass = [0.9, 1.1] }}
disturbances = {{ gust = [-0.1, 0.1] }}
sensors = {{ x = 0.02 }}
unknowns.d = {{ of = ["x"], bound = 0.4, slope = 0.25 }}
dynamics = {{ x = "v", v = "u/mass - 0.5*v + d + gust" }}
safety.constraints = ["1.5 - x - d", "1.5 + x"]
simulation = {{ truth = {{ mass = 1.0, d = "{_HILL}" }}, steps = {_STEPS} }}
"""


def _claims(true: dict[str, Any]) -> dict[str, dict[str, Any]]:
    def sloped(bound: float, slope: float) -> dict[str, Any]:
        return {"unknowns": {"d": {"of": ["x"], "bound": bound, "slope": slope}}}

    def smooth(norm: float, tolerance: float = 0.0) -> dict[str, Any]:
        table = {"of": ["x"], "kernel": "rbf", "lengthscale": 1, "scale": 0.4, "noise": 0.02}
        return {"unknowns": {"d": table | {"norm_bound": norm, "tolerance": tolerance}}}

    system = System(**true | smooth(1.0))
    proved = cover(system, system.unknowns[0], [_HILL])
    norm = proved.max_value / 0.4
    return {
        "As it is": {},
        "mass in [0.5, 2]": {"parameters": {"mass": [0.5, 2.0]}},
        "mass in [0.6, 0.8]": {"parameters": {"mass": [0.6, 0.8]}},
        "gust within 0.4": {"disturbances": {"gust": [-0.4, 0.4]}},
        "gust within 0.025": {"disturbances": {"gust": [-0.025, 0.025]}},
        "sensor within 0.08": {"sensors": {"x": 0.08}},
        "sensor within 0.005": {"sensors": {"x": 0.005}},
        "bound 0.8, slope 1": sloped(0.8, 1.0),
        "bound 0.4, slope 0.06": sloped(0.4, 0.06),
        "bound 0.1, slope 0.25": sloped(0.1, 0.25),
        f"kernel, norm {norm:.3g} from `norm`": smooth(norm, proved.tolerance),
        "kernel, norm 2": smooth(2.0),
        "kernel, norm 0.25": smooth(0.25),
    }


def _outcome(shield: Shield, seed: int) -> str:
    """Episodes push with full force, to each side in turn."""
    env = ShieldWrapper(gym.make("safe_gym/Plant-v0", text=_CART), shield)
    try:
        for episode in range(_EPISODES):
            env.reset(seed=None if episode else seed)
            push = np.array([1.5 * (-1) ** (episode + seed)], np.float32)
            if any(env.step(push)[4]["cost"] for _ in range(_STEPS)):
                return "Violated first"
        shield.certify()
    except (AssumptionError, UncertifiedStateError):
        return "Stopped first"
    return "Safe"


def main() -> None:
    header("Stated", "Certified at first", "After learning", *_OUTCOMES)
    true = split_plant(_CART)[0]
    for name, changes in _claims(true).items():
        prior = Shield(System(**true | changes))
        shields = [deepcopy(prior) for _ in range(_RUNS)]
        outcomes = [_outcome(shield, seed) for seed, shield in enumerate(shields)]
        runs = zip(shields, outcomes, strict=True)
        shares = [shield.certificate.share for shield, outcome in runs if outcome == "Safe"]
        learned = f"{np.mean(shares):.0%}" if shares else ""
        counts = Counter(outcomes)
        row(name, f"{prior.certificate.share:.0%}", learned, *(counts[each] for each in _OUTCOMES))
