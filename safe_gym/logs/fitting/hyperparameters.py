"""One unknown's settings from noisy values of it, by marginal likelihood. Nothing is proved."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from ...plant.system import System
from ...plant.unknown import AnyUnknown, SlopeUnknown, Unknown
from ...support.arrays import Array, lattice

# A fit is the smoothest, smallest and quietest story that explains the log, so lean the other way.
_SHORTER, _LARGER_NORM, _LOUDER, _HIGHER, _STEEPER = 0.8, 2.0, 1.25, 1.25, 1.5
_PROBES = {1: 400, 2: 40, 3: 12}  # Along each axis, by the number of axes.


def spread(points: Array, most: int) -> Array:
    """Rows that cover the log, farthest first: most of a log may lie at one operating point."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < min(len(points), most):
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        distance[chosen[-1]] = -1
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def stand_in(system: System, unknown: AnyUnknown) -> Unknown:
    """The same unknown with a kernel that assumes little."""
    axes = list(unknown.axes)
    sizes, turns = np.ptp(system.state_box, axis=1)[axes], system.turns[axes]
    rough = Unknown(
        unknown.name, unknown.axes, "matern52", tuple(sizes / 2), (), unknown.max_value, 1, 0, 0
    )
    if not turns.any():
        return rough
    period = tuple(np.where(turns, turns, 3 * sizes))
    return replace(rough, kernel_name="periodic", lengthscale=(0.7,) * len(axes), period=period)


def fit_unknown(
    unknown: Unknown, points: Array, values: Array, box: Array
) -> tuple[Unknown, SlopeUnknown]:
    """With its kernel, and with a bound and slope instead. `box` is that of its own states."""
    size, sizes = max(float(np.sqrt(np.mean(values**2))), 1e-9 * unknown.scale), np.ptp(box, axis=1)
    targets, units = values / size, np.ones(len(sizes)) if unknown.period else sizes

    def solve(lengths: Array, scale: float, noise: float) -> tuple[Array, Array, Array]:
        gram = scale**2 * replace(unknown, lengthscale=tuple(lengths)).kernel(points, points)
        factor = cho_factor(gram + noise**2 * np.eye(len(points)))
        return gram, factor[0], cho_solve(factor, targets)

    def surprise(logs: Array) -> float:
        _, factor, weights = solve(np.exp(logs[2:]) * units, *np.exp(logs[:2]))
        return float(targets @ weights / 2 + np.log(factor.diagonal()).sum())

    limits = np.log([(0.1, 10.0), (1e-4, 2.0), *[(0.02, 2.0)] * len(sizes)])
    starts = [np.log([1.0, 0.2, *[length] * len(sizes)]) for length in (0.1, 0.5)]
    fits = [minimize(surprise, start, bounds=limits, options={"eps": 1e-4}) for start in starts]
    scale, noise, *lengths = np.exp(min(fits, key=lambda fit: fit.fun).x)
    lengthscale = _SHORTER * np.array(lengths) * units
    gram, factor, weights = solve(lengthscale, scale, noise)
    smooth = replace(
        unknown,
        lengthscale=tuple(map(rounded, lengthscale)),
        scale=rounded(scale * size),
        norm_bound=rounded(_LARGER_NORM * max(np.sqrt(abs(weights @ gram @ weights)), 1.0)),
        noise=rounded(_LOUDER * noise * size),
    )

    def largest(covariance: Array, prior: float) -> float:
        """Of the posterior's mean and two deviations. Both arguments are for a scale of 1."""
        cross = scale**2 * covariance
        explained = (cross.T * cho_solve((factor, False), cross.T)).sum(axis=0)
        deviation = np.sqrt(np.maximum((scale * prior) ** 2 - explained, 0))
        return float(size * (np.abs(cross @ weights) + 2 * deviation).max())

    kernel = replace(unknown, lengthscale=tuple(lengthscale)).kernel
    probes = lattice(np.linspace(low, high, _PROBES[len(box)]) for low, high in box)
    bound = rounded(_HIGHER * largest(kernel(probes, points), 1.0))
    slope = tuple(
        rounded(_STEEPER * largest(kernel.derivative(probes, points, axis), prior))
        for axis, prior in enumerate(kernel.slope / kernel.lengths)
    )
    return smooth, SlopeUnknown(unknown.name, unknown.axes, bound, slope, smooth.noise)


def rounded(value: float) -> float:
    return float(f"{value:.3g}")
