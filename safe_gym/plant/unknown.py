"""What is assumed of one unknown term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..expressions.parser import plain
from ..expressions.periodic import is_whole
from ..support.arrays import Array, choice, positive
from . import schema
from .kernels import KERNELS, TOO_ROUGH, Kernel

MAX_AXES = 3


@dataclass(frozen=True)
class SlopeUnknown:
    """At most `bound` in size, changing by at most `slope` for each unit of each of its states.

    `noise` is None if it is never measured.
    """

    name: str
    axes: tuple[int, ...]
    bound: float
    slope: tuple[float, ...]
    noise: float | None
    tolerance = 0.0

    @staticmethod
    def from_table(name: str, value: object, states: tuple[str, ...]) -> SlopeUnknown:
        key = f"unknowns.{name}"
        table = schema.keyed(value, key, ("of", "bound", "slope"), ("noise",))
        axes, noise = _axes(table, key, states), table.get("noise")
        return SlopeUnknown(
            name=name,
            axes=axes,
            bound=positive(table["bound"], f"{key}.bound"),
            slope=_per_axis(table["slope"], f"{key}.slope", len(axes), or_zero=True),
            noise=None if noise is None else positive(noise, f"{key}.noise", or_zero=True),
        )

    def to_table(self, states: tuple[str, ...]) -> dict[str, object]:
        return {
            "of": [states[axis] for axis in self.axes],
            "bound": self.bound,
            "slope": list(self.slope),
            **({} if self.noise is None else {"noise": self.noise}),
        }

    @property
    def max_value(self) -> float:
        return self.bound

    @property
    def max_slope(self) -> Array:
        return np.array(self.slope)

    def interpolation_error(self, axes: list[Array]) -> float:
        """How far it can be from its multilinear interpolant on these nodes."""
        return float(self.max_slope @ [np.diff(axis).max() for axis in axes] / 2)


@dataclass(frozen=True)
class Unknown:
    """Within `tolerance` of a function of the states `axes`, of RKHS norm at most `norm_bound`."""

    name: str
    axes: tuple[int, ...]
    kernel_name: str
    lengthscale: tuple[float, ...]
    period: tuple[float, ...]
    scale: float
    norm_bound: float
    noise: float
    tolerance: float

    @staticmethod
    def from_table(name: str, value: object, states: tuple[str, ...]) -> Unknown:
        key = f"unknowns.{name}"
        required = ("of", "kernel", "lengthscale", "scale", "norm_bound", "noise")
        table = schema.keyed(value, key, required, ("tolerance", "period"))
        axes = _axes(table, key, states)
        if table["kernel"] in TOO_ROUGH:
            raise SafeGymError(
                f"{key}.kernel: '{table['kernel']}' is too rough. Bounds on d and d' between grid "
                f"points need a second derivative; use one of {', '.join(KERNELS)}"
            )
        kernel = choice(table["kernel"], KERNELS, f"{key}.kernel")
        if (kernel == "periodic") != ("period" in table):
            raise SafeGymError(f"{key}.period: the periodic kernel needs it, and no other takes it")

        def per_axis(field: str) -> tuple[float, ...]:
            return _per_axis(table[field], f"{key}.{field}", len(axes))

        return Unknown(
            name=name,
            axes=axes,
            kernel_name=kernel,
            lengthscale=per_axis("lengthscale"),
            period=per_axis("period") if "period" in table else (),
            scale=positive(table["scale"], f"{key}.scale"),
            norm_bound=positive(table["norm_bound"], f"{key}.norm_bound"),
            noise=positive(table["noise"], f"{key}.noise", or_zero=True),
            tolerance=positive(table.get("tolerance", 0), f"{key}.tolerance", or_zero=True),
        )

    def to_table(self, states: tuple[str, ...]) -> dict[str, object]:
        return {
            "of": [states[axis] for axis in self.axes],
            "kernel": self.kernel_name,
            "lengthscale": list(self.lengthscale),
            **({"period": list(self.period)} if self.period else {}),
            "scale": self.scale,
            "norm_bound": self.norm_bound,
            "noise": self.noise,
            "tolerance": self.tolerance,
        }

    @cached_property
    def kernel(self) -> Kernel:
        return KERNELS[self.kernel_name](np.array(self.lengthscale), np.array(self.period))

    @property
    def max_value(self) -> float:
        """The prior bound on the smooth part; the unknown itself may be `tolerance` larger."""
        return self.norm_bound * self.scale

    @property
    def max_slope(self) -> Array:
        return self.max_value * self.kernel.slope / self.kernel.lengths

    @property
    def max_curvature(self) -> Array:
        lengths = self.kernel.lengths
        return np.asarray(self.max_value * self.kernel.curvature / np.outer(lengths, lengths))

    def interpolation_error(self, axes: list[Array]) -> float:
        """How far the smooth part can be from its multilinear interpolant on these nodes."""
        spacing = np.array([np.diff(axis).max() for axis in axes])
        return float(self.max_curvature.diagonal() @ spacing**2 / 8)


AnyUnknown = Unknown | SlopeUnknown


def read_unknown(name: str, value: object, states: tuple[str, ...], turns: Array) -> AnyUnknown:
    """`turns` has the width of each state that wraps, and 0 for the others."""
    key = f"unknowns.{name}"
    given = schema.table(value, key).keys()
    if given & {"bound", "slope"}:
        if both := sorted(given & {"kernel", "lengthscale", "scale", "norm_bound"}):
            raise SafeGymError(
                f"{key}: give `bound` and `slope`, or else a kernel; not {both[0]} too"
            )
        return SlopeUnknown.from_table(name, value, states)
    unknown = Unknown.from_table(name, value, states)
    for own, axis in enumerate(unknown.axes):
        if turns[axis] and not (unknown.period and is_whole(turns[axis] / unknown.period[own])):
            raise SafeGymError(
                f"{key}: {states[axis]} wraps, so this unknown must be periodic. Use `bound` and "
                f'`slope`, or kernel = "periodic" with a period of {turns[axis]} along it'
            )
    return unknown


def _axes(table: dict[str, Any], key: str, states: tuple[str, ...]) -> tuple[int, ...]:
    of = [choice(plain(str(state)), states, f"{key}.of") for state in schema.listed(table["of"])]
    if not of or len(set(of)) < len(of):
        raise SafeGymError(f"{key}.of: must name one or more states, each once")
    if len(of) > MAX_AXES:
        raise SafeGymError(f"{key}.of: over the limit of {MAX_AXES} states for one unknown")
    return tuple(states.index(state) for state in of)


def _per_axis(value: object, key: str, count: int, *, or_zero: bool = False) -> tuple[float, ...]:
    values = [positive(item, key, or_zero=or_zero) for item in schema.listed(value)]
    if len(values) not in (1, count):
        raise SafeGymError(f"{key}: give one number, or one for each state of `of`")
    return tuple(values * (count // len(values)))
