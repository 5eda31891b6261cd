"""Tests of the assumptions against the data. docs/learning.md derives each threshold."""

import numpy as np
from scipy.linalg import svd

from ...errors import AssumptionError
from ...expressions.interval import Interval
from .regression import Regression

_TILTS = 0.45 * 0.5 ** np.arange(16)
_MULTIPLIERS = np.logspace(-4, 16, 161)


def _alarm(regression: Regression, evidence: str, advice: str) -> AssumptionError:
    return AssumptionError(
        f"unknowns.{regression.unknown.name}: {regression.count:,} samples contradict the "
        f"assumptions, so the guarantee does not hold: {evidence}. Likely cause: {advice}. "
        "The data are kept; `safe-gym fit` suggests settings from a log"
    )


def residuals_fit(regression: Regression, delta: float) -> bool:
    """Whether rho^2 <= B^2 + (|noise| + |bias|)^2, with |noise| bounded at every n at once."""
    count = regression.count + regression.lost  # Those that are left may be the largest.
    squares = (np.log(len(_TILTS) / delta) - count / 2 * np.log1p(-2 * _TILTS)) / _TILTS
    allowed = np.sqrt(squares.min()) + np.sqrt(regression.squared_bias)
    return bool(abs(regression.factor[-1, -1]) <= np.hypot(regression.unknown.norm_bound, allowed))


def norm_fits(regression: Regression, delta: float) -> bool:
    """Whether a function of the stated norm may lie within the noise radius of the data."""
    rotation, singular, _ = svd(regression.factor[:-1, :-1], lapack_driver="gesvd")
    energy, a = (rotation.T @ regression.factor[:-1, -1]) ** 2, singular**2
    mu = _MULTIPLIERS[:, None]
    # Each multiplier gives a lower bound on the squared distance, by weak duality.
    distance = (mu * a * energy / ((a - 1) ** 2 + mu * a)).sum(axis=1)
    distance -= _MULTIPLIERS * regression.unknown.norm_bound**2
    return bool(distance.max() <= regression.noise_radius(delta) ** 2)


def check(regression: Regression, nodes: Interval, band_delta: float, own_delta: float) -> None:
    """Raise if the data, or the intersection `nodes` of all bands so far, refute an assumption."""
    unknown = regression.unknown
    noise = f"noise = {unknown.noise:g} is understated"
    norm = f"norm_bound = {unknown.norm_bound:g} is too small, or the lengthscale is too long"
    residual = abs(regression.factor[-1, -1]) / np.sqrt(max(regression.count, 1))
    misfit = f"the residuals are {residual:.3g} times the stated noise"
    if not residuals_fit(regression, own_delta):
        # Residuals that a larger norm would remove are the norm's fault.
        weights = np.linalg.solve(regression.factor[:-1, :-1], regression.factor[:-1, -1])
        if weights @ weights < regression.factor[-1, -1] ** 2 / 4:
            raise _alarm(regression, misfit, f"{noise}; failing that, {norm}")
        raise _alarm(regression, misfit, f"{norm}; failing that, {noise}")
    if not norm_fits(regression, band_delta):
        raise _alarm(regression, "no function of the stated norm fits them", norm)
    if (nodes.low > nodes.high).any():
        evidence = "the new band is disjoint from an earlier one"
        raise _alarm(regression, evidence, f"{norm}, or the plant has changed")
