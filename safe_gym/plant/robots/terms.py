"""Arithmetic that builds few nodes: constants stay floats, and factors wait until a sum needs them.

Vectors and matrices are NumPy arrays of terms and floats.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...expressions.formula import Formula
from ...expressions.graph import ONE, Node, apply
from ...support.arrays import Array

SNAP = 1e-11


class Term:
    """scale * factor. A constant's factor is ONE."""

    __slots__ = ("factor", "scale")

    def __init__(self, factor: Node, scale: float = 1.0) -> None:
        if factor.is_constant and factor is not ONE:
            factor, scale = ONE, scale * float(factor.number)
        self.factor, self.scale = factor if scale else ONE, scale

    @staticmethod
    def of(value: Term | float) -> Term:
        return value if isinstance(value, Term) else Term(ONE, float(value))

    @property
    def node(self) -> Node:
        return -self.factor if self.scale == -1 else self.factor * self.scale

    @property
    def formula(self) -> Formula:
        return Formula.as_written(self.node)

    def __add__(self, other: Term | float) -> Term:
        other = Term.of(other)
        if not (self.scale and other.scale):
            return self if self.scale else other
        if self.factor is other.factor:
            return Term(self.factor, self.scale + other.scale)
        first, second = (other, self) if self.factor is ONE else (self, other)
        ratio = second.scale / first.scale
        if abs(ratio) == 1:
            total = apply("add" if ratio > 0 else "subtract", first.factor, second.factor)
            return Term(total, first.scale)
        return Term(first.node + second.node)

    def __mul__(self, other: Term | float) -> Term:
        other = Term.of(other)
        scale = self.scale * other.scale
        if self.factor is ONE or other.factor is ONE:
            return Term(other.factor if self.factor is ONE else self.factor, scale)
        is_square = self.factor is other.factor
        return Term(self.factor**2 if is_square else self.factor * other.factor, scale)

    def __truediv__(self, other: Term) -> Term:
        return Term(self.factor / other.factor, self.scale / other.scale)

    def __neg__(self) -> Term:
        return Term(self.factor, -self.scale)

    def __sub__(self, other: Term | float) -> Term:
        return self + -other

    def __rsub__(self, other: float) -> Term:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def call(operation: str, *operands: Term | float) -> Term:
    return Term(apply(operation, *(Term.of(each).node for each in operands)))


def clipped(value: Term, low: Term | float, high: Term | float) -> Term:
    return call("min", call("max", value, low), high)


def vector(entries: Iterable[Any]) -> Array:
    return np.array([Term.of(each) for each in entries], object)


def scaled(entries: Array, factor: Term | float) -> Array:
    return np.asarray(entries * vector([factor]))


def cross(a: Array, b: Array) -> Array:
    return vector(a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1)))


def snapped(values: Array, size: float = 1.0) -> Array:
    """What is within SNAP * size of 0 or of +-size becomes that: files cut pi/2 short."""
    nearest = np.clip(np.round(values / size), -1, 1) * size
    return np.where(np.abs(values - nearest) <= SNAP * size, nearest, values) + 0.0
