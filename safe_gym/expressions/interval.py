"""Interval arithmetic on arrays, rounded outward. NaN marks a range where a value is undefined."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

# Eight units in the last place: more than one operation or NumPy function is off by.
_ROUNDING = 2.0**-49


class Interval:
    __slots__ = ("high", "low")
    __array_ufunc__ = None  # Makes `array * interval` call our operator.

    def __init__(self, low: Any, high: Any) -> None:
        self.low = low
        self.high = high

    @staticmethod
    def of(value: Any) -> Interval:
        return value if isinstance(value, Interval) else Interval(value, value)

    @staticmethod
    def enclosing(number: Fraction) -> Interval:
        nearest = np.float64(number)
        return (
            Interval(nearest, nearest) if number == float(nearest) else _outward(nearest, nearest)
        )

    @property
    def middle(self) -> Any:
        return (self.low + self.high) / 2

    @property
    def width(self) -> Any:
        return self.high - self.low

    @property
    def magnitude(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.low[index], self.high[index])

    def map(self, rearrange: Callable[[Any], Any]) -> Interval:
        return Interval(rearrange(self.low), rearrange(self.high))

    def widened(self, margin: Any) -> Interval:
        return Interval(self.low - margin, self.high + margin)

    def meet(self, other: Interval) -> Interval:
        """The intersection. Where `other` is undefined it says nothing."""
        return Interval(
            np.where(other.low > self.low, other.low, self.low),
            np.where(other.high < self.high, other.high, self.high),
        )

    def hull(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> Interval:
        other = Interval.of(other)
        return _outward(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> Interval:
        return self + -Interval.of(other)

    def __mul__(self, other: Any) -> Interval:
        if not isinstance(other, Interval):
            return _between(self.low * other, self.high * other)
        if other.low is other.high:
            return _between(self.low * other.low, self.high * other.low)
        if self.low is self.high:
            return _between(other.low * self.low, other.high * self.low)
        a, b = self.low * other.low, self.low * other.high
        c, d = self.high * other.low, self.high * other.high
        return _outward(
            np.minimum(np.minimum(a, b), np.minimum(c, d)),
            np.maximum(np.maximum(a, b), np.maximum(c, d)),
        )

    def __truediv__(self, other: Interval) -> Interval:
        return self * other**-1.0

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, exponent: float) -> Interval:
        base = absolute(self) if exponent % 2 == 0 else self
        if exponent < 0:
            base = base.undefined_where((base.low <= 0) & (base.high >= 0))
        return _between(np.power(base.low, exponent), np.power(base.high, exponent))

    def undefined_where(self, mask: Any) -> Interval:
        return self.map(lambda end: np.where(mask, np.nan, end))


def _outward(low: Any, high: Any) -> Interval:
    return Interval(low - np.abs(low) * _ROUNDING, high + np.abs(high) * _ROUNDING)


def _between(a: Any, b: Any) -> Interval:
    return _outward(np.minimum(a, b), np.maximum(a, b))


def _hits(x: Interval, phase: float, period: float) -> Any:
    """Whether x holds phase + k * period for a whole k."""
    turns = ((x - phase) * (1 / period)).widened(1e-12)
    return np.floor(turns.high) >= turns.low


def monotone(function: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    return lambda x: _between(function(x.low), function(x.high))


def wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def enclose(x: Interval) -> Interval:
        ends = monotone(function)(x)
        return Interval(
            np.where(_hits(x, crest + np.pi, 2 * np.pi), -1.0, ends.low),
            np.where(_hits(x, crest, 2 * np.pi), 1.0, ends.high),
        )

    return enclose


def power(base: Interval, exponent: Interval) -> Interval:
    if exponent.low is exponent.high and not np.ndim(exponent.low):
        return base ** float(exponent.low)
    return monotone(np.exp)(exponent * monotone(np.log)(base))


def tangent(x: Interval) -> Interval:
    return monotone(np.tan)(x.undefined_where(_hits(x, np.pi / 2, np.pi)))


def absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0), x.magnitude)


def larger(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high))


def sign(x: Interval) -> Interval:
    """Every slope of abs on x: both signs if x touches 0."""
    return Interval(np.where(x.low > 0, 1.0, -1.0), np.where(x.high < 0, -1.0, 1.0))


def spike(x: Interval) -> Interval:
    """The derivative of sign: 0 away from 0."""
    return Interval.of(0.0).undefined_where(~(absolute(x).low > 0))


def stack(intervals: list[Interval], shape: tuple[int, ...]) -> Interval:
    """Intervals that broadcast to `shape`, side by side on a new last axis."""
    low, high = np.empty((2, *shape, len(intervals)))
    for column, interval in enumerate(intervals):
        low[..., column], high[..., column] = interval.low, interval.high
    return Interval(low, high)
