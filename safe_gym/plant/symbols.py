"""The names that a plant's expressions may use, and the checks that each expression must pass."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..errors import SafeGymError
from ..expressions.domain import require_defined
from ..expressions.formula import Formula
from ..expressions.graph import Node, variable
from ..expressions.parser import parse
from ..expressions.periodic import require_periodic
from ..support.arrays import Array


class Symbols:
    """`box` has the range of each of the variables `names`. `turns` maps each angle to its turn.

    `points` has the coordinates of a robot's points, which definitions may use.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        box: Array,
        definitions: Mapping[str, object],
        turns: Mapping[int, float],
        points: Mapping[str, Node],
    ) -> None:
        self._names, self._box, self._turns = names, box, turns
        self._meanings = {name: variable(index) for index, name in enumerate(names)}
        self._uses = {name: {name} for name in names}
        for name, node in points.items():
            self._define(name, Formula(node))
        for name, text in definitions.items():
            later = [each for each in definitions if each not in self._meanings]
            refused = dict.fromkeys(later, "a definition may use only those above it")
            self._define(name, parse(text, self._meanings, f"definitions.{name}", refused))

    def _define(self, name: str, formula: Formula) -> None:
        self._meanings[name] = formula.node
        self._uses[name] = {self._names[index] for index in formula.variables}

    @property
    def constants(self) -> dict[str, Node]:
        """The definitions that use no variable."""
        return {name: node for name, node in self._meanings.items() if not self._uses[name]}

    def read(self, text: object, key: str, allowed: Iterable[str]) -> Formula:
        """Parse an expression in the variables `allowed`, and check that it is always defined."""
        barred = set(self._names) - set(allowed)
        symbols, refused = {}, {}
        for name, meaning in self._meanings.items():
            uses = sorted(self._uses[name] & barred)
            if not uses:
                symbols[name] = meaning
            elif name in self._names:
                refused[name] = "it may not appear here"
            else:
                refused[name] = f"it uses {', '.join(uses)}, which may not appear here"
        formula = parse(text, symbols, key, refused)
        try:
            require_defined(formula, self._box, self._names, key)
        except SafeGymError:
            if formula.collected is formula:
                raise
            # A pole that cancels, as in v^2/v, has no value as written, and only one that fits.
            require_defined(formula.collected, self._box, self._names, key)
            return formula.collected
        return formula

    def require_periodic(self, formula: Formula, key: str, advancing: int | None = None) -> None:
        for axis, turn in self._turns.items():
            name = self._names[axis]
            require_periodic(formula, axis, name, turn, key, advances=axis == advancing)

    def split_affine(
        self, formula: Formula, key: str, inputs: Sequence[int]
    ) -> tuple[Formula, tuple[Formula, ...]]:
        """The drift and the gains of an expression that is affine in the variables `inputs`."""
        gains = tuple(formula.derivative(j) for j in inputs)
        advice = "Each input may only be multiplied by an expression that holds no input"
        if any(j in gain.variables for gain in gains for j in inputs):
            raise SafeGymError(f"{key}: not affine in the inputs. {advice}")
        # The drift is read at u = 0. A constant gain carries it to the input box only if the
        # expression has no jump on the way, and only a pole can make one.
        box = self._box.copy()
        box[inputs, 0], box[inputs, 1] = np.fmin(box[inputs, 0], 0), np.fmax(box[inputs, 1], 0)
        try:
            if (box != self._box).any():
                require_defined(formula.collected, box, self._names, key)
        except SafeGymError:
            raise SafeGymError(f"{key}: not affine, except in pieces. {advice}") from None
        return formula.collected.replacing(dict.fromkeys(inputs, 0)).collected, gains
