"""Mistakes that people make in a plant file, each as the changed model or data that undoes it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..expressions.graph import Node, substituted, variable
from ..expressions.parser import NAME, parse, plain
from ..support.arrays import Array
from .fitting import Fit
from .flow import are_positions
from .model import Model, Scheme
from .transitions import Transitions

_FREE = "free_constant_"
_SIGN = re.compile(rf"{NAME}|[0-9.]+[eE][+-][0-9]+|([+-])|(^|[(,])(?!\s*[+-])\s*")
_NUMBER = re.compile(
    rf"{NAME}|(?:\^|\*\*)\s*\(?-?[0-9.]+|((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
)
_MOST_EDITS, _MOST_SWAPS = 40, 15
_DELAYS = (-1, 0, 1, 2, 3, 4, 5, 6, 8, 12, 20, 40)
_SUBSTEPS, _REPEATS = (1, 2, 4, 10, 25, 60), (2, 3, 4, 6, 10, 20)
_LAGS = (0.25, 1.0, 3.0, 9.0, 27.0, 81.0)  # In steps.

_Key = tuple[str, str]  # A table of the plant file, and a name in it.


class Case(NamedTuple):
    """A model and its data, with what is needed to change them further."""

    model: Model
    given: Transitions  # With the actions as they were given.
    delays: Array
    texts: Mapping[_Key, str]  # The definitions, and then the dynamics.

    @staticmethod
    def of(model: Model, given: Transitions) -> Case:
        stated = model.system.to_dict()
        tables = {table: stated.get(table, {}) for table in ("definitions", "dynamics")}
        texts = {(t, name): plain(str(text)) for t in tables for name, text in tables[t].items()}
        return Case(model, given, model.system.delays, texts)

    @property
    def steps(self) -> Transitions:
        is_stated = (self.delays == self.model.system.delays).all()
        return self.given.delayed(
            self.delays, self.model.system.input_starts if is_stated else None
        )

    def with_model(self, **changes: object) -> Case:
        return self._replace(model=replace(self.model, **changes))  # type: ignore[arg-type]

    def with_data(self, **changes: Array) -> Case:
        return self._replace(given=self.given._replace(**changes))

    def with_texts(self, changes: Mapping[_Key, str]) -> Case:
        texts, system = {**self.texts, **changes}, self.model.system
        meanings = {name: variable(index) for index, name in enumerate(system.roles.names)}
        meanings |= system.robot.coordinates(system.roles) if system.robot else {}
        meanings[_FREE] = self.model.free
        dynamics: list[Node] = []
        for (table, name), text in texts.items():
            node = parse(text, meanings, name).node
            if table == "dynamics":
                dynamics.append(node)
            else:
                meanings[name] = node
        return self.with_model(dynamics=tuple(dynamics))._replace(texts=texts)


class Suspect(NamedTuple):
    kind: str
    case: Case
    words: str | Callable[[Fit], str]
    free: float | None = None  # Where the search for the free constant starts.


class Family(NamedTuple):
    """Suspects that differ by one number. The best is sought among and between `values`."""

    member: Callable[[float], Suspect | None]
    values: Sequence[float]
    fades: bool = False  # Whether the later ones differ ever less from the model as it is.


def suspects(case: Case, failing: Sequence[int]) -> Iterator[Suspect | Family]:
    """The likeliest come first. `failing` are the equations that are refuted, from the worst."""
    yield from _timings(case)
    yield from _schemes(case)
    yield from _columns(case)
    yield from _edits(case, failing, _signs)
    if case.given.follows_reset.any() and (
        case.delays.any() or not case.model.system.is_measured.all()
    ):
        words = "After a reset, a hidden state or a delayed input is not at its `start`"
        yield Suspect("start", case.with_data(follows_reset=np.zeros(case.given.size, bool)), words)


def remote_suspects(case: Case, failing: Sequence[int]) -> Iterator[Suspect | Family]:
    """These can mimic many a plainer cause, so they are for when none of those fits."""
    system, model = case.model.system, case.model
    if not model.has_free:
        yield from _edits(case, failing, _numbers)
        for name, axis in zip(system.input_names, system.roles.inputs, strict=True):
            scaled = [
                substituted(row, {axis: variable(axis) * model.free}) for row in model.dynamics
            ]
            words = f"{name} acts {{:.4g}} times as strongly as stated. Check its units"
            yield Suspect(
                "scale", case._replace(model=model.freed(1e-3, 1e3, scaled)), _with_free(words), 1.0
            )


def lags(case: Case) -> Iterator[Family]:
    for axes, subject in _input_groups(case):
        yield Family(partial(_lagged, case, axes, subject), _LAGS)


def _with_free(words: str, factor: float = 1.0) -> Callable[[Fit], str]:
    return lambda fit: words.format(factor * fit.usual[-1])


def _input_groups(case: Case) -> list[tuple[list[int], str]]:
    names = case.model.system.input_names
    each = [([axis], name) for axis, name in enumerate(names)]
    return each if len(names) == 1 else [(list(range(len(names))), "Every input"), *each]


def _timings(case: Case) -> Iterator[Suspect | Family]:
    model, system = case.model, case.model.system
    if not model.has_free:
        words = f"Another dt: a step lasts {{:.4g}}, and not {system.dt:g}"
        if system.time == "discrete":
            words = "Another dt: each step moves the state {:.4g} times as far as the map says"
        paced = case._replace(model=replace(model.freed(0.01, 100.0), pace=model.free))
        factor = system.dt if system.time == "continuous" else 1.0
        yield Suspect("dt", paced, _with_free(words, factor), 1.0)
    if system.time == "discrete" and model.substeps == 1:
        yield Family(partial(_repeated, case), _REPEATS)
    run = case.given.size / np.count_nonzero(~case.given.continues)
    delays = sorted({*range(-int(case.delays.max()), 0), *(d for d in _DELAYS if d <= run / 2)})
    for axes, subject in _input_groups(case):
        yield Family(partial(_delayed, case, axes, subject), delays)


def _repeated(case: Case, count: float) -> Suspect:
    words = f"Another dt: each step applies the map {count} times, as a frame skip does"
    return Suspect("dt", case.with_model(substeps=count, duration=float(count)), words)


def _delayed(case: Case, axes: list[int], subject: str, more: float) -> Suspect | None:
    delays = case.delays.copy()
    delays[axes] += int(more)
    steps, rows = (f"{abs(more)} {unit}{'s' * (abs(more) > 1)}" for unit in ("step", "row"))
    if delays.min() < 0:
        words = (
            f"{subject} is written {rows} late: a row must hold the input that acts after its state"
        )
    else:
        delay = f"delay = {delays[axes[0]]}" if np.ptp(delays[axes]) == 0 else "`delay`"
        words = (
            f"A delay: {subject.replace('Every', 'every')} acts {steps} "
            f"{'later' if more > 0 else 'sooner'} than stated. Write {delay} under [inputs], "
            "unless a log has the input in the wrong row"
        )
    return Suspect("delay", case._replace(delays=delays), words) if more else None


def _lagged(case: Case, axes: list[int], subject: str, lag: float) -> Suspect:
    """The input is taken as its mean over each step, and as settled where a run begins."""
    given, system = case.given, case.model.system
    actions, kept, level = given.actions.copy(), np.exp(-1 / lag), np.full(len(axes), np.nan)
    mean = lag * (1 - kept) if system.time == "continuous" else kept
    for row, wanted in enumerate(given.actions[:, axes]):
        start = system.input_starts[axes] if given.follows_reset[row] else wanted
        level = np.where(np.isfinite(level) & given.continues[row], level, start)
        actions[row, axes], level = (
            wanted + mean * (level - wanted),
            wanted + kept * (level - wanted),
        )
    words = (
        f"{subject} lags, with a time constant of about {lag * system.dt:.2g}. Give it a state of "
        "its own, with `measured = false`"
    )
    return Suspect("lag", case.with_data(actions=actions), words)


def _schemes(case: Case) -> Iterator[Suspect | Family]:
    model = case.model
    if model.system.time == "discrete":
        words = (
            'The plant moves continuously, and the map is its Euler step. Write time = "continuous"'
        )
        if model.scheme == "euler":
            yield Suspect("euler", case.with_model(scheme="exact"), words)
    elif model.scheme == "exact":
        yield Family(partial(_by_euler, case, "euler"), _SUBSTEPS, fades=True)
        if 0 < sum(are_positions(model)) < len(model.dynamics):
            yield Family(partial(_by_euler, case, "semi-implicit"), _SUBSTEPS, fades=True)


def _by_euler(case: Case, scheme: Scheme, count: float) -> Suspect:
    name = "Euler" if scheme == "euler" else "semi-implicit Euler"
    words = (
        f"The simulator takes {count} {name} step{'s' * (count > 1)} in each hold. State "
        f"`model_error`{', or write that step as a map in discrete time' * (count == 1)}"
    )
    return Suspect("euler", case.with_model(scheme=scheme, substeps=count), words)


def _columns(case: Case) -> Iterator[Suspect]:
    """Signs and swaps in the maps of a simulator, or among the columns of a log."""
    system, given = case.model.system, case.given
    used = {index for row in system.dynamics for index in row.variables}
    acting = np.array([index in used for index in system.roles.signals], bool)
    for role, names, fields, axes in (
        (
            "state",
            system.state_names,
            ("states", "next_states"),
            np.flatnonzero(system.is_measured),
        ),
        ("action", system.input_names, ("actions",), np.arange(len(system.input_names))),
        ("state", system.signal_names, ("signals", "next_signals"), np.flatnonzero(acting)),
    ):
        eye, where = np.arange(len(names)), f"in the {role} map, or in a log"
        for axis in axes:
            signs = np.where(eye == axis, -1, 1)
            changes = {field: getattr(given, field) * signs for field in fields}
            words = f"A sign: {names[axis]} is reversed {where}"
            yield Suspect("sign", case.with_data(**changes), words)
            if role == "action" and (total := system.input_box[axis].sum()):
                mirrored = changes["actions"] + total * (eye == axis)
                words = f"A sign: {names[axis]} runs through its range the other way {where}"
                yield Suspect("sign", case.with_data(actions=mirrored), words)
        pairs = sorted(combinations(axes, 2), key=np.ptp)
        for first, second in pairs[:_MOST_SWAPS]:
            order = eye.copy()
            order[[first, second]] = second, first
            changes = {field: getattr(given, field)[:, order] for field in fields}
            words = f"{names[first]} and {names[second]} are swapped {where}"
            yield Suspect("swap", case.with_data(**changes), words)


def _edits(
    case: Case,
    failing: Sequence[int],
    edits: Callable[[Case, list[_Key]], Iterator[Callable[[], Suspect]]],
) -> Iterator[Suspect]:
    """Of the equations that fail, and of the definitions that those use."""
    keys: list[_Key] = []
    for axis in failing:
        pending = [("dynamics", case.model.system.state_names[axis])]
        for key in pending:
            if key in case.texts and key not in keys:
                keys.append(key)
                pending += [("definitions", name) for name in re.findall(NAME, case.texts[key])]
    for _, edit in zip(range(_MOST_EDITS), edits(case, keys), strict=False):
        try:
            yield edit()
        except SafeGymError:  # The edit left a constant undefined.
            continue


def _signs(case: Case, keys: list[_Key]) -> Iterator[Callable[[], Suspect]]:
    def flipped(key: _Key, text: str) -> Suspect:
        return Suspect("sign", case.with_texts({key: text}), f'A sign: {".".join(key)} = "{text}"')

    for key in keys:
        text = case.texts[key]
        for match in _SIGN.finditer(text):
            before, after = text[: match.start()], text[match.end() :]
            is_leading = not before.strip() or before.strip()[-1] in "(,*/^"
            if match[1] == "-":
                yield partial(flipped, key, before + ("" if is_leading else "+") + after)
            elif match[1] or match[2] is not None:
                yield partial(flipped, key, f"{before}{'' if match[1] else match[0]}-{after}")


def _numbers(case: Case, keys: list[_Key]) -> Iterator[Callable[[], Suspect]]:
    """Each number alone; and first, one that is written several times, everywhere at once."""

    def freed(places: list[tuple[_Key, re.Match[str]]]) -> Suspect:
        texts, value = dict(case.texts), float(places[0][1][1])
        for key, match in reversed(places):
            texts[key] = texts[key][: match.start()] + _FREE + texts[key][match.end() :]
        edited = case.with_texts(texts)
        words = f'A number: {".".join(places[0][0])} = "{texts[places[0][0]]}"'.replace(
            _FREE, "{:.5g}"
        )
        if len(places) > 1:
            words = (
                f"A number: {places[0][1][1]} should be {{:.5g}}, wherever the equations have it"
            )
        model = edited.model.freed(value / 1e3, value * 1e3)
        return Suspect("number", edited._replace(model=model), _with_free(words), value)

    places = [
        (key, match)
        for key, text in case.texts.items()
        for match in _NUMBER.finditer(text)
        if match[1] and float(match[1])
    ]
    own = [place for key in keys for place in places if place[0] == key]
    for value in dict.fromkeys(float(match[1]) for _, match in own):
        if len(same := [place for place in places if float(place[1][1]) == value]) > 1:
            yield partial(freed, same)
    for place in own:
        yield partial(freed, [place])
