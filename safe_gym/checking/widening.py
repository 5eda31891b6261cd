"""The least that a range, or `model_error`, must grow to explain the steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..plant.unknown import SlopeUnknown
from ..support.arrays import Array
from .fitting import Fit, improved, solve
from .model import Model
from .residuals import Sources

_MOST_ROUNDS, _BISECTIONS = 8, 7
_LIKELY_FACTOR = 30.0  # A range that must grow more is not what is wrong.
SLIGHTLY_WIDER = 2.0
_NOISIEST = 0.1  # Of a state's range.
_LEAST_ZIGZAG = 0.25  # Noise makes a step's residual undo the last one's.


class Cause(NamedTuple):
    kind: str
    words: str
    fit: Fit  # Once it is allowed for.

    @property
    def share(self) -> float:
        return self.fit.share


def rounded(
    value: float, toward: Callable[[float], int] = math.ceil, unit_of: float = 0.0
) -> float:
    """To two digits of itself, or of `unit_of`."""
    if not (size := abs(unit_of or value)):
        return 0.0
    place = math.floor(math.log10(size)) - 1
    return float(f"{toward(round(value / 10.0**place, 9))}e{place}")


def _grown(model: Model, amounts: Array) -> Model:
    sources = Sources.of(model)
    return replace(
        model,
        model_error=model.model_error + amounts[sources.model_error],
        sensor_errors=model.sensor_errors + amounts[sources.sensors],
        unknown_scales=model.unknown_scales + amounts[sources.unknowns],
        disturbance_box=model.disturbance_box + np.outer(amounts[sources.disturbances], [-1, 1]),
    )


def _widened(fit: Fit, axes: Sequence[int], most: Array | float = np.inf) -> Fit | None:
    """With the least more of these `Sources`, each by `most` at most. `fit` has its effects."""
    model, amounts, enough = fit.model, np.zeros(fit.residuals.effects.shape[-1]), None
    fewest = fit.residuals.is_tested.sum() / 2  # More room also brings more steps near a wall.
    for attempt in range(_MOST_ROUNDS):
        rooms, gains = fit.residuals.rooms, fit.residuals.effects[..., axes]
        greatest = (gains / np.where(rooms > 0, rooms, np.inf)[..., None]).max(axis=(0, 1, 2))
        units = fit.share / np.where(greatest > 0, greatest, fit.share)
        limits = np.column_stack([-amounts[axes], most - amounts[axes]]) / units[:, None]
        # The gains are themselves linearised, so each attempt asks for a little more.
        given = rooms * (1 - 0.002 * 2**attempt)
        constants, more = solve(fit, given, gains * units, np.ones(len(axes)), limits)
        if not len(more) or (fit is enough and (more * units >= -0.03 * amounts[axes]).all()):
            break
        amounts[axes] = np.maximum(amounts[axes] + more * units, 0.0)
        fit = Fit.at(_grown(model, amounts), fit.steps, constants, with_effects=True)
        if fit.residuals.is_tested.sum() < fewest:
            break
        if fit.share <= 1:
            enough = fit
    return enough


def least_model_error(fit: Fit) -> dict[str, float]:
    """By state, rounded up. It is empty if none was found."""
    model, system = fit.model, fit.model.system
    fit = Fit.at(model, fit.steps, fit.constants, with_effects=True)
    axes = np.flatnonzero(system.is_measured).tolist()
    if fit.share == np.inf or not (found := _widened(fit, axes)):
        return {}
    # A pilot allows each reading two roundings, as the check does, but learning allows only one.
    errors, stated = found.model.model_error, model.model_error
    errors = errors + 2 * system.precision[: len(errors)] * (errors > stated)
    sizes = zip(system.state_names, errors.tolist(), strict=True)
    return {name: rounded(size) for name, size in sizes if size}


def narrow_parameters(fit: Fit, fits: Callable[[Model, Array], Fit | None]) -> Iterator[Cause]:
    """`fits` searches a model's constants from a start, and gives None unless it finds some."""
    model, names = fit.model, fit.model.system.parameter_names
    box, is_named = model.constant_box, np.arange(len(model.constant_box)) < len(names)
    # A parameter keeps its sign, as it may be a divisor.
    sizes = np.abs(box).max(axis=1, keepdims=True) + ~box.any(axis=1, keepdims=True)
    scaled = np.sort(np.hstack([box / _LIKELY_FACTOR, box * _LIKELY_FACTOR]))[:, [0, 3]]
    loose = np.where(box.prod(axis=1, keepdims=True) > 0, scaled, sizes * [-1, 1] * _LIKELY_FACTOR)
    groups = list(np.eye(len(box), dtype=bool)[: len(names)])
    for attempts in (groups, [is_named] * (len(names) > 1)):
        boxes = (np.where(group[:, None], loose, box) for group in attempts)
        found = [fits(replace(model, constant_box=each), fit.usual) for each in boxes]
        yield from (_least_ranges(model, each) for each in found if each)
        if any(found):
            return
    has_episodes = len(np.unique(fit.steps.episodes)) > 1
    fixed = is_named & ~model.is_per_episode & has_episodes
    for attempts in (
        [each for each in groups if fixed[each].all()],
        [fixed] * int(fixed.sum() > 1),
    ):
        for group in attempts:
            varying = replace(model, is_per_episode=model.is_per_episode | group)
            if each := fits(varying, fit.usual):
                listed = " and ".join(names[axis] for axis in np.flatnonzero(group))
                words = f'Each episode has its own {listed}. Write varies = "episode"'
                yield Cause("episode", words, each)
                fixed = fixed & False
        if not fixed.any():
            return


def _least_ranges(model: Model, loose: Fit) -> Cause:
    """Bisects between the stated ranges and those that hold the best fit."""
    box, best = model.constant_box, improved(loose)
    hull = np.column_stack([best.constants.min(axis=0), best.constants.max(axis=0)])
    hull = np.column_stack([np.minimum(hull[:, 0], box[:, 0]), np.maximum(hull[:, 1], box[:, 1])])
    short, enough = 0.0, 1.0
    for step in range(_BISECTIONS):
        part = (short + enough) / 2 if step else 1 - 2.0 ** (1 - _BISECTIONS)
        ranged = replace(model, constant_box=box + part * (hull - box))
        if improved(Fit.at(ranged, best.steps, best.constants), 1.0).share <= 1:
            enough = part
        elif not step:
            break
        else:
            short = part
    parts = []
    for axis in np.flatnonzero((hull != box).any(axis=1)):
        name, ends = model.system.parameter_names[axis], box[axis] + enough * (hull - box)[axis]
        fitted = "" if model.is_per_episode[axis] else f" (the best fit is {best.usual[axis]:.4g})"
        parts.append(f"{name} = {_outward(ends, box[axis])}{fitted}")
    return Cause("range", f"A range too narrow: [parameters] needs {', '.join(parts)}", best)


def _outward(ends: Array, stated: Array) -> str:
    """A range, whose ends are rounded outward where they are not the stated ones."""
    pairs = zip(ends.tolist(), stated.tolist(), (math.floor, math.ceil), strict=True)
    size = float(np.ptp(ends))
    low, high = (
        old if new == old else rounded(new, way, min(size, abs(new))) for new, old, way in pairs
    )
    return f"[{low:.12g}, {high:.12g}]"


def narrow_bounds(fit: Fit, factor: float = _LIKELY_FACTOR) -> Iterator[Cause]:
    """Disturbances, unknowns and sensors that would explain it within `factor` of their bounds."""
    model, sources = fit.model, Sources.of(fit.model)
    fit = Fit.at(model, fit.steps, fit.constants, with_effects=True)
    errors = (SLIGHTLY_WIDER - 1) * model.sensor_errors
    if factor > SLIGHTLY_WIDER and _is_noisy(fit):
        errors += _NOISIEST * np.ptp(model.system.state_box, axis=1) * model.system.is_measured
    for axes, most, words in (
        (
            sources.disturbances,
            (factor - 1) * np.ptp(model.disturbance_box, axis=1) / 2,
            _disturbances,
        ),
        (sources.unknowns, np.full(len(sources.unknowns), factor - 1), _unknowns),
        (sources.sensors, errors, _sensors),
    ):
        if most.any() and (found := _widened(fit, list(axes), most)):
            yield Cause(*words(model, found), found)


def _is_noisy(fit: Fit) -> bool:
    gaps = fit.residuals.gaps[:, -1 if fit.model.system.is_measured.all() else 0]
    products = (gaps[1:] * gaps[:-1])[fit.steps.continues[1:]].sum(axis=0)
    return bool((products < -_LEAST_ZIGZAG * (gaps**2).sum(axis=0)).any())


def _disturbances(model: Model, found: Fit) -> tuple[str, str]:
    """Each was widened both ways, and one way may be enough."""
    stated, parts = model.disturbance_box, []
    for axis in np.flatnonzero((found.model.disturbance_box != stated).any(axis=1)):
        for side in range(2):
            box = found.model.disturbance_box.copy()
            box[axis, side] = stated[axis, side]
            other = Fit.at(replace(found.model, disturbance_box=box), found.steps, found.constants)
            if (other := improved(other, 1.0)).share <= 1:
                found = other
                break
        ends = _outward(found.model.disturbance_box[axis], stated[axis])
        parts.append(f"{model.system.disturbance_names[axis]} = {ends}")
    return "disturbance", f"A range too narrow: [disturbances] needs {', '.join(parts)}"


def _unknowns(model: Model, found: Fit) -> tuple[str, str]:
    parts = []
    for each, scale in zip(model.system.unknowns, found.model.unknown_scales, strict=True):
        keys = "`bound` and `slope`" if isinstance(each, SlopeUnknown) else "`norm_bound`"
        parts += [f"{rounded(scale):g} times the {keys} of {each.name}"] * bool(scale > 1)
    return "unknown", f"A bound too narrow: the steps need {', '.join(parts)}"


def _sensors(model: Model, found: Fit) -> tuple[str, str]:
    errors = zip(
        model.system.state_names, found.model.sensor_errors, model.sensor_errors, strict=True
    )
    parts = [f"{name} = {rounded(error):g}" for name, error, stated in errors if error > stated]
    return "sensor", f"Noisy readings: [sensors] needs {', '.join(parts)}"
