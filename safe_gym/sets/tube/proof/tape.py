"""A plant's expressions as a list of operations, which one set of kernels reads for every plant."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ....expressions.formula import Formula
from ....expressions.graph import Node, ordered, variable
from ....support.arrays import Array
from ....support.jit import inlined_part
from ....support.records import dtype_of
from .kinks import Kinked

SUM, PRODUCT, LARGER, CLIP, SIN, COS, POWER, EXP, LOG, SINH, COSH, TANH, ATAN, ABS = range(14)

_CURVES = {"sin": SIN, "cos": COS, "exp": EXP, "log": LOG, "abs": ABS}
_CURVES |= {"sinh": SINH, "cosh": COSH, "tanh": TANH, "atan": ATAN}

_LARGEST_SCALE, _MOST_KINKS = 1e100, 4
_MOST_MEASURED = 100  # Inner sums.


class Operation:
    """One node. SUM is a * left + b * right + c, POWER is left ** a, and CLIP is to [a, b].

    A PRODUCT's numbers are 0, so either of the first two is a SUM plus kind * left * right.
    """

    kind: int
    left: int
    right: int
    # Whether its range comes from the tube, which sees that its terms may cancel.
    is_measured: bool
    is_boxed: bool  # Whether it comes from the box round the tube, which is cheaper.
    a: float
    b: float
    c: float
    reads: int  # The `bit` of each variable that it depends on. Several may share one.


OPERATION = dtype_of(Operation)


def _bit(variable: int) -> int:
    return 1 << variable % 63


bit = inlined_part(_bit)


def record(
    order: Sequence[int | None],
    rates: Sequence[Formula],
    others: Sequence[Formula],
    residuals: Sequence[Formula] = (),
) -> tuple[Array, int]:
    """The tape, and the row at which the rates stand. The `others` are its last rows.

    Its first rows are the variables `order`, with None for one that no formula reads. Any
    `residuals` stand just before the rates, which must then be plain variables. As many of the
    last variables, and of the last rates, are then the accelerations that make the residuals 0.
    """
    recorder, solved = _Recorder(order), len(residuals)
    first_residual = recorder.results([each.node for each in residuals])
    first_rate = recorder.results([each.collected.node for each in rates])
    assert not solved or first_rate == first_residual + solved
    recorder.results([each.collected.node for each in others])
    held = [_bit(at) for at in range(len(order))]
    for _, left, right, *_ in recorder.rows[len(order) :]:
        held.append(held[left] | held[right])
    tape = np.array(
        [(*row, bits) for row, bits in zip(recorder.rows, held, strict=True)], OPERATION
    )
    curved = tape[tape["kind"] != SUM]
    operands = np.concatenate([curved["left"], curved["right"]])
    sums = np.unique(operands[(tape["kind"][operands] == SUM) & (tape["b"][operands] != 0)])
    tape["is_boxed" if solved or len(sums) > _MOST_MEASURED else "is_measured"][sums] = True
    for end in (first_rate, first_rate + len(rates)):  # The tube has no row for an acceleration.
        tape["is_measured"][end - solved : end] = False
    return tape, first_rate


class _Line(NamedTuple):
    """scale * (the row `at`) + shift, exactly. Such steps need no row of their own."""

    scale: Fraction
    at: int
    shift: Fraction = Fraction(0)

    def times(self, number: Fraction | int) -> "_Line":
        return _Line(self.scale * number, self.at, self.shift * number)


class _Recorder:
    def __init__(self, order: Sequence[int | None]) -> None:
        self.rows: list[tuple[Any, ...]] = [(SUM, 0, 0, 0, 0, 0.0, 0.0, 0.0)] * len(order)
        places = {index: at for at, index in enumerate(order) if index is not None}
        self._lines = {variable(index): _Line(Fraction(1), at) for index, at in places.items()}
        self._places: dict[tuple[Any, ...], int] = {}
        self._kinked: dict[int, Kinked] = {}  # The rows that are linear in pieces of another.

    def results(self, nodes: Sequence[Node]) -> int:
        """Record these in consecutive rows, and return the first."""
        for node in ordered(nodes):
            if node.is_constant:
                self._lines[node] = _Line(Fraction(0), 0, node.number)
            elif node.operands:
                parts = [self._lines[each] for each in node.operands]
                self._lines[node] = self._apply(node.operation, parts[0], parts[-1])
        lines = [self._lines[node] for node in nodes]
        self.rows += [
            (SUM, at, at, 1, 0, float(scale), 0.0, float(shift)) for scale, at, shift in lines
        ]
        return len(self.rows) - len(nodes)

    def _row(self, kind: int, left: int, right: int, *numbers: Fraction | float) -> _Line:
        row = (kind, left, right, 0, 0, *(*map(float, numbers), 0.0, 0.0, 0.0)[:3])
        if row not in self._places:
            self._places[row] = len(self.rows)
            self.rows.append(row)
        return _Line(Fraction(1), self._places[row])

    def _place(self, line: _Line) -> int:
        if line.scale == 1 and not line.shift:
            return line.at
        return self._row(SUM, line.at, line.at, line.scale, 0, line.shift).at

    def _curve(self, kind: int, line: _Line, power: Fraction | float = 0) -> _Line:
        return self._row(kind, self._place(line), self._place(line), power)

    def _scaled(self, line: _Line, number: Fraction) -> _Line:
        """A row is made where the exact numbers would leave float64's range."""
        result = line.times(number)
        sizes = [abs(each) for each in (result.scale, result.shift) if each]
        if all(1 / _LARGEST_SCALE < size < _LARGEST_SCALE for size in sizes):
            return result
        return self._row(SUM, self._place(line), self._place(line), number)

    def _product(self, x: _Line, y: _Line) -> _Line:
        if not (x.scale and y.scale):
            return self._scaled(x, y.shift) if x.scale else self._scaled(y, x.shift)
        x, y = (_Line(Fraction(1), self._place(z)) if z.shift else z for z in (x, y))
        product = self._row(PRODUCT, min(x.at, y.at), max(x.at, y.at))
        return self._scaled(self._scaled(product, x.scale), y.scale)

    def _pieces(self, line: _Line) -> Kinked:
        plain = Kinked(line.at, Fraction(1), Fraction(0), {})
        return self._kinked.get(line.at, plain).scaled(line.scale, line.shift)

    def _apply(self, operation: str, x: _Line, y: _Line) -> _Line:
        """Two kinks of one node that make a clip become one row."""
        result, first, last = self._rows_for(operation, x, y), self._pieces(x), self._pieces(y)
        if operation == "abs":
            operation, last = "max", self._pieces(x.times(-1))
        if not x.scale:
            first, last = last, first
        is_new_row = x.scale or y.scale if operation == "max" else x.scale and y.scale
        is_of_one = first.at == last.at or not (x.scale and y.scale)
        if operation not in ("add", "max") or not (is_new_row and is_of_one):
            return result
        whole = first.plus(last) if operation == "add" else first.larger(last)
        if (clip := whole.as_clip()) and all(abs(each) < _LARGEST_SCALE for each in clip):
            (low, high, weight, shift), at = clip, whole.at
            clipped = self._row(CLIP, at, at, low, high)
            result = self._row(SUM, clipped.at, at, weight, whole.slope, shift)
        if 0 < len(whole.weights) <= _MOST_KINKS:
            self._kinked[result.at] = whole
        return result

    def _rows_for(self, operation: str, x: _Line, y: _Line) -> _Line:
        match operation:
            case "add" if x.scale and y.scale:
                return self._row(SUM, x.at, y.at, x.scale, y.scale, x.shift + y.shift)
            case "add":
                return _Line(x.scale + y.scale, x.at if x.scale else y.at, x.shift + y.shift)
            case "subtract":
                return self._apply("add", x, y.times(-1))
            case "negate":
                return x.times(-1)
            case "multiply":
                return self._product(x, y)
            case "divide" if y.shift and not y.scale:
                return self._scaled(x, 1 / y.shift)
            case "divide":
                return self._product(x, self._curve(POWER, y, -1))
            case "power" if not y.scale and y.shift == float(y.shift):
                return self._curve(POWER, x, y.shift)
            case "power":
                return self._curve(EXP, self._product(y, self._curve(LOG, x)))
            case "sqrt":
                return self._curve(POWER, x, 0.5)
            case "tan":
                return self._apply("divide", self._curve(SIN, x), self._curve(COS, x))
            case "max":
                return self._row(LARGER, self._place(x), self._place(y))
            case "min":
                return self._apply("max", x.times(-1), y.times(-1)).times(-1)
        return self._curve(_CURVES[operation], x)
