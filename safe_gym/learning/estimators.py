"""One unknown's band, and the noisy samples that tighten it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..errors import AssumptionError
from ..expressions.interval import Interval
from ..plant.system import System
from ..plant.unknown import SlopeUnknown, Unknown
from ..support.arrays import Array
from ..support.files import shaped
from . import slopes
from .confidence import PlannedSamples
from .gp import monitor
from .gp.band import Band
from .gp.basis import Basis, choose_basis
from .gp.regression import LOSS_PRICE, Regression

_MONITOR_SHARE = 0.02


def stored_band(like: Band, ends: Array) -> Band:
    return replace(like, nodes=Interval(*shaped(ends, (2, *like.nodes.low.shape), np.float64)))


def _box(system: System, axes: tuple[int, ...]) -> tuple[tuple[float, float], ...]:
    return tuple((low, high) for low, high in system.state_box[list(axes)].tolist())


class Estimator(ABC):
    band: Band
    is_trusted = True  # Whether the band holds at every n, and so may be intersected and monitored.

    @abstractmethod
    def add(self, points: Array, values: Array, bias: Array, noise: Array | float) -> None: ...

    @abstractmethod
    def add_planned(self, samples: PlannedSamples) -> None: ...

    def lasting_harm(self, lost_share: float) -> float:
        """The bias, in units of the noise, that does later samples as much harm as such losses."""
        return 0.0

    @abstractmethod
    def tighter(self) -> Band:
        """The band from every sample so far. Raises if they refute the assumptions."""

    @abstractmethod
    def guess(self) -> Array:
        """The likeliest value at each node."""

    @property
    @abstractmethod
    def information(self) -> float: ...

    def residuals_fit(self) -> bool:
        return True

    def to_arrays(self) -> dict[str, Any]:
        return {"band": [self.band.nodes.low, self.band.nodes.high]}


class KernelEstimator(Estimator):
    def __init__(
        self,
        unknown: Unknown,
        system: System,
        delta: float,
        stored: Mapping[str, Array],
        beta: str | float,
        is_trusted: bool,
    ) -> None:
        self._beta, self.is_trusted, box = beta, is_trusted, _box(system, unknown.axes)
        self._band_delta, self._monitor_delta = delta * (1 - _MONITOR_SHARE), delta * _MONITOR_SHARE
        if not stored:
            self._gp = Regression(unknown, choose_basis(unknown, box))
            self.band = Band.prior(unknown, self._gp.basis.axes)
            return
        counts, size = stored["band"].shape[1:-1], len(stored["centres"])
        axes = [np.linspace(*ends, count) for ends, count in zip(box, counts, strict=True)]
        centres = shaped(stored["centres"], (size, len(box)), np.float64)
        basis = Basis(unknown, axes, centres, shaped(stored["basis"], (size, size), np.float64))
        self._gp = Regression(unknown, basis)
        self._gp.factor = shaped(stored["factor"], (size + 1, size + 1), np.float64)
        self._gp.count, self._gp.squared_bias = int(stored["count"]), float(stored["bias"])
        self._gp.lost = int(stored.get("lost", 0))
        self.band = stored_band(Band.prior(unknown, axes), stored["band"])

    def to_arrays(self) -> dict[str, Any]:
        gp = self._gp
        sums = {"factor": gp.factor, "count": gp.count, "bias": gp.squared_bias, "lost": gp.lost}
        return super().to_arrays() | sums | {"centres": gp.basis.centres, "basis": gp.basis.factor}

    def add(self, points: Array, values: Array, bias: Array, noise: Array | float) -> None:
        self._gp.add(points, values, bias, noise)

    def add_planned(self, samples: PlannedSamples) -> None:
        kept = samples.take(~samples.is_lost)
        self._gp.add(kept.points, kept.values, kept.bias, kept.noise, kept.planned_bias)
        self._gp.lost += int(np.count_nonzero(samples.noise[samples.is_lost]))

    def lasting_harm(self, lost_share: float) -> float:
        return float(np.sqrt(LOSS_PRICE * lost_share))

    def tighter(self) -> Band:
        nodes = self._gp.at_nodes(self._gp.beta(self._beta, self._band_delta))
        if self.is_trusted:
            nodes = self.band.nodes.meet(nodes)
            monitor.check(self._gp, nodes, self._band_delta, self._monitor_delta)
        else:
            prior = Band.prior(self.band.unknown, self.band.axes).nodes
            nodes = nodes.map(lambda end: np.clip(end, prior.low, prior.high))
        return replace(self.band, nodes=nodes)

    def guess(self) -> Array:
        gp = self._gp
        weights = solve_triangular(gp.factor[:-1, :-1], gp.factor[:-1, -1]) * gp.unknown.scale
        return np.reshape(gp.basis.at_nodes[0][0] @ weights, self.band.nodes.low.shape[:-1])

    @property
    def information(self) -> float:
        return self._gp.information

    def residuals_fit(self) -> bool:
        return not self.is_trusted or monitor.residuals_fit(self._gp, self._monitor_delta)


class SlopeEstimator(Estimator):
    def __init__(
        self, unknown: SlopeUnknown, system: System, delta: float, stored: Mapping[str, Array]
    ) -> None:
        self.band = Band.prior(unknown, slopes.node_axes(_box(system, unknown.axes)))
        self._means, self._delta = slopes.Means(self.band), delta
        self._wraps = system.turns[list(unknown.axes)] > 0
        if stored:
            self.band = stored_band(self.band, stored["band"])
            self._means.sums = shaped(stored["sums"], self._means.sums.shape, np.float64)

    def to_arrays(self) -> dict[str, Any]:
        return super().to_arrays() | {"sums": self._means.sums}

    def add(self, points: Array, values: Array, bias: Array, noise: Array | float) -> None:
        self._means.add(points, values, bias, noise)

    def add_planned(self, samples: PlannedSamples) -> None:
        self._means.add_planned(samples)

    def _cut(self) -> Band:
        return slopes.enveloped(self.band, self._wraps, *self._means.bounds(self._delta))

    def tighter(self) -> Band:
        band = self._cut()
        if (band.nodes.low > band.nodes.high).any():
            raise AssumptionError(
                f"unknowns.{band.unknown.name}: the samples contradict the assumptions, so the "
                "guarantee does not hold: no function within `bound` and `slope` fits them. Likely "
                "cause: one of those two is too small, or the noise is understated. The data are "
                "kept; `safe-gym fit` suggests settings from a log"
            )
        return band

    def guess(self) -> Array:
        return np.asarray(self._cut().nodes.middle[..., 0])

    @property
    def information(self) -> float:
        return float(np.log1p(self._means.sums[0].sum() * self.band.unknown.max_value**2))
