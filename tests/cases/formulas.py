"""Seeded random formulas in x and y, and the names by which Python reads them."""

import mpmath
import numpy as np

_NAMES = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "exp", "log", "sqrt")
NUMPY = {name: getattr(np, name.replace("atan", "arctan")) for name in _NAMES}
NUMPY |= {"abs": np.abs, "min": np.minimum, "max": np.maximum}


def _in_range(function):
    """mpmath would work for ever on the exponential of a huge number."""
    return lambda x: function(x) if abs(x) < 1e300 else mpmath.nan


EXACT = {name: _in_range(getattr(mpmath, name)) for name in _NAMES}

_FUNCTIONS = [f"{name}({{0}})" for name in (*_NAMES, "abs")]
_FUNCTIONS += ["max({0}, {1})", "min({0}, {1})", "({0})**2", "({0})**3", "({0})**-1", "2**({0})"]
_ARITHMETIC = ["({0} + {1})", "({0} - {1})", "({0})*({1})", "({0})/({1})", "(-{0})"]


def random_formula(seed, functions=_FUNCTIONS):
    """Its text, and a box for x and y that may lie far from 0. Parts of it come round again."""
    random = np.random.default_rng(seed)
    offsets = random.choice([0, 0, 273.15, -400, 1e6, 1e9], 2).tolist()
    parts = ["x", "y", *(f"({name} - {at!r})" for name, at in zip("xy", offsets, strict=True))] * 2
    for _ in range(random.integers(2, 9)):
        first = parts[-1 if random.random() < 0.6 else random.integers(len(parts))]
        second = random.choice(parts)
        number = repr(float(random.uniform(0.1, 1) * 10.0 ** random.choice([0, 0, 1, -8, 8, 30])))
        if random.random() < 0.35:
            parts.append(random.choice(functions).format(first, second))
        elif random.random() < 0.3:
            parts.append(random.choice(_ARITHMETIC).format(first, number))
        else:
            parts.append(random.choice(_ARITHMETIC).format(first, second))
    low = np.add(offsets, random.uniform(-2, 2, 2))
    return parts[-1], np.stack([low, low + 10.0 ** random.uniform(-3, 0.5, 2)], axis=1)
