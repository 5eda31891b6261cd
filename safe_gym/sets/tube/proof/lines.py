"""For each operation, a line through its operands' ranges and a bound on how far it is from that.

Any line would be sound. Each is moved to the middle of what it misses, which halves the bound.
"""

import math

import numpy as np

from ....support.jit import compiled_part, inlined_part
from . import margins, tape
from .records import Form
from .tape import Operation

_POOR = 0.15  # A line that misses by this share of the range is worth trying to better.


@compiled_part
def curve(kind: int, power: float, x: float) -> tuple[float, float]:
    """The value and the slope. Each of these has a given slope only at x and -x, or around 0."""
    if kind == tape.POWER:
        if power == 2:
            return x * x, 2 * x
        if power == -1:
            return 1 / x, -1 / (x * x)
        if power == 0.5:
            return np.sqrt(x), 0.5 / np.sqrt(x)
        return x**power, power * x ** (power - 1)
    if kind == tape.EXP:
        return np.exp(x), np.exp(x)
    if kind == tape.LOG:
        return np.log(x), 1 / x
    if kind == tape.SINH:
        return np.sinh(x), np.cosh(x)
    if kind == tape.COSH:
        return np.cosh(x), np.sinh(x)
    if kind == tape.TANH:
        return np.tanh(x), 1 / np.cosh(x) ** 2
    if kind == tape.ATAN:
        return np.arctan(x), 1 / (1 + x * x)
    return abs(x), 1.0 if x > 0 else -1.0 if x < 0 else 0.0


@inlined_part
def spread(form: Form) -> float:
    return max(form.high - form.value, form.value - form.low)


@compiled_part
def _fit_curve(step: Operation, x: Form, at: float, out: Form) -> None:
    """Take the line with the slope at `at`, if it is better than the one that `out` has."""
    height, slope = curve(step.kind, step.a, at)
    if step.kind == tape.ABS and x.low < 0 < x.high:
        slope = (x.high + x.low) / (x.high - x.low)
    if not abs(slope) < math.inf:  # A root at 0. It is monotone, so a flat line serves.
        slope = 0.0
    below = above = 0.0
    low = high = height
    opposite = at - 2 * at * margins.CURVE_AT_MINUS_THE_POINT
    for place in (x.low, x.high, opposite, 0.0 if margins.CURVE_AT_ZERO else at):
        if x.low <= place <= x.high:
            value = curve(step.kind, step.a, place)[0]
            miss = value - height - slope * (place - at)
            if not abs(miss) < math.inf:
                return
            below, above = min(below, miss), max(above, miss)
            low, high = min(low, value), max(high, value)
    bend = margins.CURVE_BEND * (above - below) / 2
    if bend < out.bend:
        out.value = height + slope * (x.value - at) + (above + below) / 2
        out.by_left, out.bend, out.low, out.high = slope, bend, low, high


@inlined_part
def _fit_square(x: Form, out: Form) -> None:
    """The line that `_fit_curve` would find, with less work."""
    middle, half = (x.low + x.high) / 2, (x.high - x.low) / 2
    out.value = middle * (2 * x.value - middle) + half * half / 2
    out.by_left, out.bend = 2 * middle, margins.CURVE_BEND * half * half / 2
    out.low, out.high = max(x.low, -x.high, 0.0) ** 2, max(-x.low, x.high) ** 2


@inlined_part
def _fit_wave(step: Operation, x: Form, out: Form) -> None:
    """By Taylor's theorem it misses its tangent by -value d^2 / 2, within a third-order term."""
    sine, cosine, s = np.sin(x.value), np.cos(x.value), spread(x)
    value, slope = (sine, cosine) if step.kind == tape.SIN else (cosine, -sine)
    third = s * s * s / 6 * min(abs(slope) + s / 4, 1.0)
    bend = margins.WAVE_BEND * abs(value) * s * s / 4 + margins.WAVE_THIRD_ORDER * third
    out.value, out.by_left, out.bend = value * (1 - s * s / 4), slope, bend
    if bend > 1:
        out.value, out.by_left, out.bend = 0.0, 0.0, 1.0
    out.low, out.high = -1.0, 1.0


@inlined_part
def _fit_larger(x: Form, y: Form, out: Form) -> None:
    """It is y + max(x - y, 0), and the chord of that kink serves."""
    least, most = min(x.low - y.high, 0.0), max(x.high - y.low, 0.0)
    share = most / (most - least) if most > 0 else 0.0
    gap = max(most * (1 - share), -least * share)
    out.value, out.bend = share * x.value + (1 - share) * y.value + gap / 2, margins.KINK * gap / 2
    out.by_left, out.by_right = share, 1 - share
    out.low, out.high = max(x.low, y.low), max(x.high, y.high)


@compiled_part
def chord_of_clip(
    low: float, high: float, centre: float, least: float, most: float
) -> tuple[float, float, float]:
    """A line for clip(x, least, most) from low to high: its value at `centre`, slope and error."""
    first, last = min(max(low, least), most), min(max(high, least), most)
    slope = (last - first) / (high - low) if last > first else 0.0
    below = above = first - slope * (low - centre)
    for x in (high, min(max(least, low), high), min(max(most, low), high)):
        miss = min(max(x, least), most) - slope * (x - centre)
        below, above = min(below, miss), max(above, miss)
    return (above + below) / 2, slope, margins.SATURATION * (above - below) / 2


@inlined_part
def fit(step: Operation, x: Form, y: Form, out: Form) -> None:
    """Give `out` its value, slopes, bend and range. The bend is infinite if it may be undefined."""
    out.by_right = 0.0
    if step.kind == tape.SUM:
        p, q, r, s = step.a * x.low, step.a * x.high, step.b * y.low, step.b * y.high
        p, q, r, s = min(p, q), max(p, q), min(r, s), max(r, s)
        out.value, out.bend = step.a * x.value + step.b * y.value + step.c, 0.0
        out.by_left, out.by_right = step.a, step.b
        out.low = p + r + step.c - margins.ROUNDING * (abs(p) + abs(r))
        out.high = q + s + step.c + margins.ROUNDING * (abs(q) + abs(s))
    elif step.kind == tape.PRODUCT:
        p, q, r, s = x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high
        out.value, out.bend = x.value * y.value, margins.PRODUCT_BEND * spread(x) * spread(y)
        out.by_left, out.by_right = y.value, x.value
        out.low, out.high = min(p, q, r, s), max(p, q, r, s)
    elif step.kind == tape.POWER and step.a == 2:
        _fit_square(x, out)
    elif step.kind == tape.LARGER:
        _fit_larger(x, y, out)
    elif step.kind == tape.CLIP:
        out.value, out.by_left, out.bend = chord_of_clip(x.low, x.high, x.value, step.a, step.b)
        out.low, out.high = min(max(x.low, step.a), step.b), min(max(x.high, step.a), step.b)
    elif step.kind == tape.SIN or step.kind == tape.COS:
        _fit_wave(step, x, out)
    else:
        out.bend, quarter = math.inf, (x.high - x.low) / 4
        for quarters in (2, 1, 3):
            _fit_curve(step, x, min(x.low + quarters * quarter, x.high), out)
            if out.bend <= _POOR * (out.high - out.low) or out.bend == math.inf:
                break
