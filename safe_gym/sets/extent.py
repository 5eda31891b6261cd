"""How far a certified set reaches, in words."""

import math
from collections.abc import Sequence

from ..support.arrays import Array
from .diagnosis import Edge


def extent_in_words(names: Sequence[str], points: Array, edges: Sequence[Edge]) -> str:
    """The range of each state over the points and the edges; empty if there are no points."""
    spans = []
    for name, values in zip(names, points.T.tolist(), strict=True):
        if values:
            values += [edge.reaches for edge in edges if edge.side.split()[0] == name]
            spans.append(_span(name, min(values), max(values)))
    return ", ".join(spans)


def _span(name: str, low: float, high: float) -> str:
    size = max(abs(low), abs(high))
    if high - low <= 1e-12 * size:
        return f"a sliver at {name} = {low:.6g}"
    digits = max(4, 2 + math.ceil(math.log10(size / (high - low))))  # So that the ends differ.
    return f"{low:.{digits}g} <= {name} <= {high:.{digits}g}"
