"""Fits a parallelotope round a tube at rest, where the corners of a box would ask too much."""

import numpy as np
import scipy

from ....support.arrays import Array
from .shapes import Shape

_SHARPNESS = 30.0  # Of the soft maximum.
_PRICE_OF_BULK = 0.2
_ROUNDS = 150


def _modal(closed: Array, frame: Array, rows: Array) -> Array:
    """The frame with these rows turned to the slowest modes that its other rows leave."""
    values, vectors = np.linalg.eig(closed.T)
    modes = [
        (vectors[:, k].imag if values[k].imag < 0 else vectors[:, k].real)
        for k in np.argsort(-np.abs(values))
    ]
    result = frame.copy()
    for mode in modes:
        if len(rows) and (shares := np.abs(np.linalg.solve(result.T, mode))[rows]).max() > 1e-3:
            result[rows[shares.argmax()]], rows = mode, np.delete(rows, shares.argmax())
    return result


def slanted_frame(
    shape: Shape,
    loop: tuple[Array, Array],
    frame: Array,
    held: list[Array],
    reach: Array,
    limits: Array,
) -> Array:
    """The frame of a set that holds each of the zonotopes `held`, and whose tube keeps smallest.

    `loop` is the tuner's closed loop. `reach` has the tube of a point, for each stage, as states
    and then demands. `limits` has what each of those may be. All is in scaled units.
    """
    n, (closed, demands) = len(frame), loop
    turned = np.flatnonzero(shape.narrow & [axis not in shape.faces for axis in range(n)])
    may_change = np.outer(np.isin(np.arange(n), turned), shape.fixed < 1)
    outputs, power = [], np.vstack([np.eye(n), demands])
    for _ in reach:
        outputs.append(power / limits[:, None])
        power = power @ closed
    slopes, floor = np.vstack(outputs), (reach / limits).ravel()
    widest = max(held, key=lambda each: np.abs(each).sum())
    unit = 1 / np.abs(widest).sum(axis=1)

    def cost(entries: Array) -> tuple[float, Array]:
        rows = np.where(may_change, entries.reshape(n, n) * unit, frame)
        spokes, along = np.linalg.pinv(rows), rows @ widest
        sides, moved = (
            np.where(shape.narrow, np.abs(along).sum(axis=1), shape.fixed),
            slopes @ spokes,
        )
        sizes = np.abs(moved) @ sides + floor
        peak = scipy.special.logsumexp(_SHARPNESS * sizes / sizes.max()) / _SHARPNESS
        weights = np.exp(_SHARPNESS * (sizes / sizes.max() - peak)) + _PRICE_OF_BULK / len(sizes)
        by_sides = (np.abs(moved).T @ weights * shape.narrow)[:, None] * (np.sign(along) @ widest.T)
        by_spokes = slopes.T @ (np.sign(moved) * np.outer(weights, sides))
        gradient = (by_sides - spokes.T @ by_spokes @ spokes.T) * may_change * unit
        return float(peak * sizes.max() + _PRICE_OF_BULK * sizes.mean()), gradient.ravel()

    fits = []
    for first in (frame, _modal(closed, frame, turned)):
        entries = first / np.abs(first @ widest).sum(axis=1, keepdims=True) / unit
        options = {"maxiter": _ROUNDS}
        fits.append(
            scipy.optimize.minimize(
                cost, entries.ravel(), jac=True, method="L-BFGS-B", options=options
            )
        )
    rows = np.where(may_change, min(fits, key=lambda fit: fit.fun).x.reshape(n, n) * unit, frame)
    sides = np.max([np.abs(rows @ each).sum(axis=1) for each in held], axis=0)
    return np.asarray(rows / np.where(shape.narrow, sides, shape.fixed)[:, None])
