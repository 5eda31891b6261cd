"""`state` and `action` of [environment]: between a simulator's numbers and the plant's."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..expressions.formula import Formula, evaluate
from ..expressions.graph import Node, variable
from ..expressions.operations import FUNCTIONS
from ..expressions.parser import parse, plain
from ..expressions.program import Program
from ..support.arrays import Array
from . import schema

MAX_ACTIONS = 64

_STATE, _ACTION = "environment.state", "environment.action"
_ENTRY = re.compile(
    r"""\bobs(?=\s*\[)(?:\s*\[\s*(["'])(.*?)\1\s*\])?(?:\s*\[\s*(-?\d{1,9})\s*\])?"""
)
_PLACE = re.compile(r"(?:action\[)?(\d{1,9})\]?")
_HOW = "write an entry of the observation as obs[0], or one of a dict's as obs['key'][0]"
_NEWTON_STEPS, _HALVINGS = 30, 0.5 ** np.arange(24)


def flattened(observation: Any) -> Array:
    """Every number in it: a tuple's parts in turn, and a dict's in the order of their names."""
    if isinstance(observation, Mapping):
        observation = tuple(observation[key] for key in sorted(observation))
    if isinstance(observation, tuple):
        return np.concatenate([flattened(part) for part in observation])
    return np.asarray(observation, np.float64).ravel()


class StateMap:
    """From one observation of the simulator to one of the plant, whose entries are `names`."""

    def __init__(self, table: object, names: Sequence[str], constants: Mapping[str, Node]) -> None:
        stated = schema.keyed(table, _STATE, names)
        self.texts, self._constants = {name: stated[name] for name in names}, dict(constants)
        # What the expressions read: the key of a dict's part or None, and an index.
        self.entries: list[tuple[str | None, int]] = []
        nodes = [self._read(text, f"{_STATE}.{name}") for name, text in self.texts.items()]
        self._keys = {key for key, _ in self.entries}
        self.program = Program(nodes)
        self._of_entries = self.program.on_numbers()

    def _read(self, text: object, key: str) -> Node:
        symbols = dict(self._constants)

        def name_of(found: re.Match[str]) -> str:
            if found[2] is None and found[3] is None:
                raise SafeGymError(f"{key}: {_HOW}")
            if (entry := (found[2], int(found[3] or 0))) not in self.entries:
                self.entries.append(entry)
            index = self.entries.index(entry)
            symbols[f"_obs{index}"] = variable(index)
            return f" _obs{index} "

        if isinstance(text, str):
            text = _ENTRY.sub(name_of, text)
            if "[" in text or re.search(r"\bobs\b", text):
                raise SafeGymError(f"{key}: {_HOW}. One index counts through all parts of a tuple")
        try:
            return parse(text, symbols, key, functions={**FUNCTIONS, "atan2": 2}).node
        except SafeGymError as error:
            raise SafeGymError(re.sub(r"_obs\d+(, _obs\d+)*", "obs[i]", str(error))) from None

    def __reduce__(self) -> tuple[Any, ...]:
        constants = {name: Formula(node) for name, node in self._constants.items()}
        return _state_map, (self.texts, constants)

    def __call__(self, observation: Any) -> Array:
        try:
            parts = {k: flattened(observation if k is None else observation[k]) for k in self._keys}
            entries = [parts[key][index] for key, index in self.entries]
        except (LookupError, TypeError, ValueError):
            raise self._misfit(observation) from None
        with np.errstate(all="ignore"):
            return np.array(self._of_entries(entries))

    def _misfit(self, observation: Any) -> SafeGymError:
        keys = list(observation) if isinstance(observation, Mapping) else []
        for key in self._keys - {None, *keys}:
            has = f"has the keys {', '.join(map(str, keys))}" if keys else "is no dict"
            return SafeGymError(f"{_STATE}: it reads obs[{key!r}], but the observation {has}")
        for key, index in self.entries:
            try:
                size = flattened(observation if key is None else observation[key]).size
            except (TypeError, ValueError):
                break
            if not -size <= index < size:
                part = "obs" if key is None else f"obs[{key!r}]"
                return SafeGymError(
                    f"{_STATE}: it reads {part}[{index}], but {part} has {size} entries, from 0"
                )
        return SafeGymError(f"{_STATE}: the observation is not of numbers: {observation!r:.80}")


def _state_map(texts: dict[str, Any], constants: dict[str, Formula]) -> StateMap:
    return StateMap(texts, list(texts), {name: each.node for name, each in constants.items()})


class ActionMap:
    """From rows of the plant's inputs, which lie in `box`, to rows of the simulator's action.

    `read` parses an expression in the inputs, which are the variables `inputs`.
    """

    def __init__(
        self,
        table: object,
        read: Callable[[object, str], Formula],
        inputs: Sequence[int],
        box: Array,
    ) -> None:
        stated = _in_order(table)
        self.texts, self._box = list(stated.values()), box
        places = {index: variable(place) for place, index in enumerate(inputs)}
        self.formulas = [read(text, key).replacing(places) for key, text in stated.items()]
        self._slopes = [each.derivative(j) for each in self.formulas for j in range(len(box))]
        self.is_affine = not any(slope.variables for slope in self._slopes)
        # The map's tangent at the middle of the box, which is all of an affine one.
        self.middle: Array = box.mean(axis=1)
        self.offset: Array = self(self.middle[None])[0]
        self.inverse: Array = self._inverses(self.middle[None])[0]

    def __call__(self, inputs: Array) -> Array:
        return evaluate(self.formulas, inputs)

    def _inverses(self, inputs: Array) -> Array:
        slopes = evaluate(self._slopes, inputs).reshape(len(inputs), -1, len(self._box))
        sizes = np.ptp(self._box, axis=1)
        finite = np.where(np.isfinite(slopes), slopes, 0)
        return np.asarray(sizes[:, None] * np.linalg.pinv(finite * sizes))

    def nearest_inputs(self, actions: Array) -> Array:
        """Those whose action is nearest to each row. This reads proposals: no proof rests on it."""
        inputs = self.middle + (actions - self.offset) @ self.inverse.T
        if self.is_affine or not np.isfinite(actions).all():
            return np.asarray(inputs)
        # Gauss-Newton, from the best of that guess and of points along the box's diagonal.
        low, high = self._box.T
        diagonal = low + np.linspace(0.01, 0.99, 8)[:, None] * (high - low)
        inputs = self._best(actions, [inputs, *(each + 0 * inputs for each in diagonal)])
        for _ in range(_NEWTON_STEPS):
            step = np.einsum("nij,nj->ni", self._inverses(inputs), actions - self(inputs))
            last, inputs = inputs, self._best(actions, [inputs + h * step for h in (0, *_HALVINGS)])
            if (inputs == last).all():
                break
        return np.asarray(inputs)

    def _best(self, actions: Array, guesses: list[Array]) -> Array:
        tried = np.clip(guesses, *self._box.T)
        given = self(tried.reshape(-1, len(self._box))).reshape(len(tried), *actions.shape)
        best = np.linalg.norm(given - actions, axis=2).argmin(axis=0)
        return np.asarray(tried[best, np.arange(len(actions))])


def _in_order(value: object) -> dict[str, Any]:
    """Each entry's expression, under its key for errors. Keys that are numbers give the order."""
    if isinstance(value, Mapping):
        pairs = [(plain(str(name)), text) for name, text in value.items()]
        places = [int(found[1]) for name, _ in pairs if (found := _PLACE.fullmatch(name))]
        if places and sorted(places) != list(range(len(pairs))):
            raise SafeGymError(f"{_ACTION}: number its entries 0 to {len(pairs) - 1}, each once")
        pairs = [pairs[row] for row in np.argsort(places)] if places else pairs
        entries = {f"{_ACTION}.{name}": text for name, text in pairs}
    else:
        entries = {f"{_ACTION}[{index}]": text for index, text in enumerate(schema.listed(value))}
    if not 1 <= len(entries) <= MAX_ACTIONS:
        raise SafeGymError(f"{_ACTION}: give 1 to {MAX_ACTIONS} entries, got {len(entries)}")
    return entries
