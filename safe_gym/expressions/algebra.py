"""Gathers like terms and like factors in exact arithmetic, so that bounds see them cancel.

The result equals the expression wherever that is defined. A sum or product in which nothing
repeats stays as written, and nothing is moved into or out of a function.
"""

import math
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from .graph import ONE, ZERO, Node, apply, constant, fold
from .operations import ODD, OPERATIONS

# Past these, parts are left as they are. That keeps the work linear, and constants within float64.
_MOST_PARTS, _MOST_BITS, _LARGEST = 256, 4096, 1e150

_Factors = dict[Node, int]


class _Term(NamedTuple):
    """weight * node, where node = scale * the factors."""

    weight: Fraction
    node: Node
    scale: Fraction
    factors: _Factors


_Terms = dict[frozenset[tuple[Node, int]], _Term]


class _Form(NamedTuple):
    """One node, read as `scale` times `factors`, and also as the sum of `terms`."""

    node: Node
    scale: Fraction
    factors: _Factors
    terms: _Terms


def collected(result: Node) -> Node:
    return fold(result, _gather).node


def terms_of(result: Node) -> dict[frozenset[tuple[Node, int]], Fraction]:
    """The expression as a sum: the coefficient of each product of powers."""
    return {key: term.weight * term.scale for key, term in fold(result, _gather).terms.items()}


def _fits(number: Fraction) -> bool:
    is_short = max(number.numerator.bit_length(), number.denominator.bit_length()) <= _MOST_BITS
    return is_short and (not number or 1 / _LARGEST < abs(number) < _LARGEST)


def _product_form(node: Node, scale: Fraction, factors: _Factors) -> _Form:
    return _Form(
        node, scale, factors, {frozenset(factors.items()): _Term(Fraction(1), node, scale, factors)}
    )


def _whole(node: Node, terms: _Terms | None = None) -> _Form:
    """A node that is not taken apart, except into these terms."""
    if node.is_constant:
        terms = {frozenset(): _Term(node.number, ONE, Fraction(1), {})} if node.number else {}
        return _Form(node, node.number, {}, terms)
    form = _product_form(node, Fraction(1), {node: 1})
    return form if terms is None else form._replace(terms=terms)


def _gather(node: Node, parts: list[_Form]) -> _Form:
    if not parts:
        return _whole(node)
    left, right = parts[0], parts[-1]
    written = apply(node.operation, *(part.node for part in parts))
    for part in parts:
        if written is part.node:
            return part
    if not written.operands:
        return _whole(written)
    if all(part.node.is_constant for part in parts):
        value = _exact_value(node.operation, left.scale, right.scale)
        return _whole(constant(value) if value is not None and _fits(value) else written)
    match node.operation:
        case "add" | "subtract":
            return _sum(written, left, right, 1 if node.operation == "add" else -1)
        case "negate":
            return _product(written, left, _whole(-ONE), 1)
        case "multiply" | "divide" if right.scale:
            return _product(written, left, right, 1 if node.operation == "multiply" else -1)
        case "power" if right.node.is_constant and right.scale.denominator == 1:
            return _product(written, _whole(ONE), left, int(right.scale))
    return _whole(written)


def _exact_value(operation: str, a: Fraction, b: Fraction) -> Fraction | None:
    """None unless the result is plainly rational."""
    match operation:
        case "add" | "subtract" | "multiply":
            return Fraction(OPERATIONS[operation].on_numbers(a, b))
        case "divide" if b:
            return a / b
        case "power" if a == 1 or (a == 0 and b > 0):
            return a
        case "power" if a and b.denominator == 1 and abs(b) <= _MOST_PARTS:
            return a ** int(b)
        case "max" | "min":
            return max(a, b) if operation == "max" else min(a, b)
        case "abs":
            return abs(a)
        case "sqrt" if a >= 0 and (root := Fraction(math.sqrt(a))) ** 2 == a:
            return root
        case "exp" | "cos" | "cosh" if a == 0:
            return Fraction(1)
        case "log" if a == 1:
            return Fraction(0)
    is_odd = OPERATIONS[operation].parity == ODD and operation != "sign"
    return a if is_odd and a == 0 else None


def _sum(written: Node, left: _Form, right: _Form, sign: int) -> _Form:
    while len(left.terms) + len(right.terms) > _MOST_PARTS:
        if len(left.terms) > len(right.terms):
            left = _whole(left.node)
        else:
            right = _whole(right.node)
    terms, repeats = dict(left.terms), False
    for key, term in right.terms.items():
        weight = sign * term.weight
        if key in terms:
            weight, term = terms[key].weight + weight * term.scale / terms[key].scale, terms[key]
            repeats |= bool(key)
            if not _fits(weight):
                return _whole(written)
        terms[key] = term._replace(weight=weight)
    terms = {key: term for key, term in terms.items() if term.weight}
    if repeats:
        written = reduce(_plus, terms.values(), ZERO)
    if len(terms) == 1 and not written.is_constant:
        (term,) = terms.values()
        return _Form(written, term.weight * term.scale, term.factors, terms)
    return _whole(written, terms)


def _plus(total: Node, term: _Term) -> Node:
    if term.node is ONE:
        return total + term.weight
    if term.weight < 0 and total is not ZERO:
        return total - term.node * -term.weight
    return total + term.node * term.weight


def _product(written: Node, left: _Form, right: _Form, exponent: int) -> _Form:
    """left * right ** exponent."""
    if not left.scale:
        return _whole(ZERO)
    if abs(exponent) > _MOST_PARTS or len(left.factors) + len(right.factors) > _MOST_PARTS:
        return _whole(written)
    scale, factors = left.scale * right.scale**exponent, dict(left.factors)
    for base, power in right.factors.items():
        factors[base] = factors.get(base, 0) + power * exponent
    if not _fits(scale) or any(abs(power) > _MOST_PARTS for power in factors.values()):
        return _whole(written)
    if left.factors.keys() & right.factors.keys():
        factors = {base: power for base, power in factors.items() if power}
        written = reduce(Node.__mul__, (base**power for base, power in factors.items()), ONE)
        written = written * scale
        if not factors:
            return _whole(written)
    form = _product_form(written, scale, factors)
    # A number times a sum is still that sum's terms.
    for number, total in ((left, right), (right, left)):
        if number.node.is_constant and factors == total.factors:
            ratio = scale / total.scale
            terms = {key: t._replace(weight=t.weight * ratio) for key, t in total.terms.items()}
            if all(_fits(term.weight) for term in terms.values()):
                return form._replace(terms=terms)
    return form
