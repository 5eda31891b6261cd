"""Regression of one unknown on its basis, and the confidence factor beta."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ...expressions.interval import Interval, stack
from ...plant.unknown import Unknown
from ...support.arrays import Array
from . import pooling
from .basis import NEGLIGIBLE, Basis
from .nodes import locate

# Noise below this share of `scale` is raised to it, which is always sound: the basis leaves out
# more than this, and it keeps the factor well conditioned.
_LEAST_NOISE = 1e-7

# A sample is weighed as if its noise were at least this many times its systematic error.
# Otherwise that error would swell beta, and so widen the band where there are no samples.
_BIAS_DISCOUNT = 10.0

# What a lost sample adds to the square of the noise's radius: it divides delta by 4.
LOSS_PRICE = 2 * np.log(4)

_CHUNK_VALUES = 65_536


class Regression:
    """Every sample so far, as the triangular factor of [I 0; Phi y] with rows divided by noise.

    The factor is [R z; 0 rho]: R'R = I + Phi'Phi, the mean is phi' R^-1 z, and rho^2 is the
    regularised sum of squares. Phi'Phi itself would square the condition number.
    """

    lost = 0  # Samples of bounded noise that were planned, and then left out for their outcome.

    def __init__(self, unknown: Unknown, basis: Basis) -> None:
        self.unknown = unknown
        self.basis = basis
        self.factor: Array = np.diag([1.0] * len(basis) + [0.0])
        self.count = 0
        self.squared_bias = 0.0

    @property
    def noise(self) -> float:
        return max(self.unknown.noise, _LEAST_NOISE * self.unknown.scale)

    def add(
        self,
        points: Array,
        values: Array,
        bias: Array,
        noise: Array | float,
        planned_bias: Array | None = None,
    ) -> None:
        """Take samples that are off by sub-Gaussian `noise`, and by at most `bias` besides.

        If the bias may depend on the noise, `planned_bias` takes its place in the weights.
        """
        planned = bias if planned_bias is None else planned_bias
        unknown, basis = self.unknown, self.basis
        if not len(points):
            return
        noise = np.broadcast_to(np.maximum(noise, _LEAST_NOISE * unknown.scale), len(points))
        between_nodes = unknown.interpolation_error(basis.axes)
        if len(basis.axes) == 1 and between_nodes <= NEGLIGIBLE * noise.min():
            features, power = basis.at_nodes[0]
            left, t = locate(basis.axes[0], points[:, 0])
            left_out = np.maximum(power[:-1], power[1:])[left]
            weight = self._weigh(left_out, bias + between_nodes, noise, planned + between_nodes)
            self._fold(pooling.pooled_rows(unknown.scale * features, left, t, values, weight))
            return
        step = max(_CHUNK_VALUES // len(basis), 512)
        for start in range(0, len(points), step):
            chunk = slice(start, start + step)
            features, power = basis.at(points[chunk])
            weight = self._weigh(power, bias[chunk], noise[chunk], planned[chunk])
            rows = np.empty((len(features), len(basis) + 1), order="F")
            np.multiply(features, (unknown.scale * weight)[:, None], out=rows[:, :-1])
            rows[:, -1] = values[chunk] * weight
            self._fold(rows)

    def _weigh(self, power: Array, bias: Array, noise: Array, planned: Array) -> Array:
        """Count these samples and their systematic error, and give each its weight."""
        left_out = self.unknown.max_value * power + self.unknown.tolerance
        error, weight = (
            left_out + bias,
            1 / np.maximum(noise, _BIAS_DISCOUNT * (left_out + planned)),
        )
        self.count += len(error)
        self.squared_bias += float(np.sum((error * weight) ** 2))
        return np.asarray(weight)

    def _fold(self, rows: Array) -> None:
        self.factor = lapack.dtpqrt(0, min(len(self.basis), 8), self.factor, rows, overwrite_b=1)[0]

    @property
    def information(self) -> float:
        """ln det(I + K / noise^2)."""
        return float(2 * np.log(np.abs(self.factor.diagonal()[:-1])).sum())

    def _noise_energy(self, delta: float) -> float:
        return float(self.information - 2 * np.log(delta) + LOSS_PRICE * self.lost)

    def noise_radius(self, delta: float) -> float:
        """How far noise and bias can move the estimate, at every n at once, in the norm of R."""
        return float(np.sqrt(self._noise_energy(delta)) + np.sqrt(self.squared_bias))

    def beta(self, rule: str | float, delta: float) -> float:
        """The half-width of the band, in posterior standard deviations."""
        if not isinstance(rule, str):
            return rule
        if rule == "corrected":
            return self.unknown.norm_bound + self.noise_radius(delta)
        as_printed = np.sqrt(self._noise_energy(delta) + 2) / self.noise
        return float(self.unknown.norm_bound + as_printed + np.sqrt(self.squared_bias))

    def at_nodes(self, beta: float) -> Interval:
        """mean +- (beta sigma + B power) at each node: the value, then each derivative."""
        triangle = np.asfortranarray(self.factor[:-1, :-1])
        weights = solve_triangular(triangle, self.factor[:-1, -1])
        shape = tuple(len(axis) for axis in self.basis.axes)
        columns = []
        for features, power in self.basis.at_nodes:
            whitened = blas.dtrsm(1.0, triangle, features, side=1)
            sigma = np.sqrt(np.einsum("nm,nm->n", whitened, whitened))
            mean = Interval.of(blas.dgemv(1.0, features, weights))
            band = mean.widened(beta * sigma + self.unknown.norm_bound * power) * self.unknown.scale
            columns.append(band.map(lambda ends: ends.reshape(shape)))
        return stack(columns, shape)
