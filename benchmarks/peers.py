"""cbfpy's filters for our plants. They are told the true d, and do no learning."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from cbfpy import CBF, CBFConfig


def _bump(z: Any, *centre: float, width: float) -> Any:
    return jnp.exp(-jnp.sum((z - jnp.array(centre)) ** 2) / width)


def _d(z: Any) -> Any:
    weights = {-1.3: -0.4, -0.3: 0.15, 1.0: 0.8}
    return sum(weight * _bump(z, centre, width=0.5) for centre, weight in weights.items())


def _current(z: Any) -> Any:
    east = 0.45 * _bump(z, 0.5, 0.5, width=8) - 0.15 * _bump(z, -2, -1.5, width=8)
    north = 0.3 * _bump(z, -1.5, 1, width=8) - 0.25 * _bump(z, 1.5, -1, width=8)
    return jnp.array([east, north])


# The states, the inputs, the bound on each input, and the model.
_MODELS: dict[str, tuple[int, int, float, dict[str, Callable[[Any], Any]]]] = {
    "Uncertain1D-v0": (1, 1, 1.0, {
        "f": lambda z: 0.8 * z + _d(z),
        "g": lambda z: jnp.array([[2.0]]),
        "h_1": lambda z: 2 - z**2 - 1.6 * _d(z),
        "alpha": lambda h: 30 * h,
    }),
    "Pendulum-v0": (2, 1, 2.0, {
        "f": lambda z: jnp.array([z[1], 15 * jnp.sin(z[0])]),
        "g": lambda z: jnp.array([[0.0], [3.0]]),
        "h_2": lambda z: jnp.array([0.35 - z[0], 0.35 + z[0]]),
        "alpha": lambda h: 10 * h,
        "alpha_2": lambda h: 10 * h,
    }),
    "Boat-v0": (2, 2, 1.0, {
        "f": _current,
        "g": lambda z: jnp.eye(2),
        "h_1": lambda z: (jnp.linalg.norm(z) - 0.6 - 1.2 * jnp.linalg.norm(_current(z)))[None],
        "alpha": lambda h: 10 * h,
    }),
}  # fmt: skip


def safety_filter(name: str) -> Callable[[Any, Any], Any]:
    states, inputs, bound, model = _MODELS[name]
    config = type("Config", (CBFConfig,), {key: staticmethod(f) for key, f in model.items()})
    limits = {"u_min": [-bound] * inputs, "u_max": [bound] * inputs}
    options = {"backend": "elastiqp", "solver_tol": 1e-5}
    return CBF.from_config(config(states, inputs, **limits, **options)).safety_filter
