"""Ranges round a fit of the steps, each with a note where the log could not settle it."""

import math

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from . import prediction
from .least_squares import StepFit, among_uncertain

Ranges = tuple[dict[str, object], list[str]]

UNEXPLAINED = "The model, as stated, does not explain the log"
_MISFIT = "which nothing stated explains"

# How far an estimate may pass the end of a stated range, as shares: by chance, and by rounding.
_CHANCE, _EXACT = 0.1, 1e-4
_STANDARD_ERRORS, _LEAST_SHARE = 5.0, 0.02
_WIDER = 0.25  # Of a disturbance's range, at each end.
_WEAK = 0.25  # Of the usual information. A step with less says too little of a term.


def _outward(low: float, high: float) -> list[float]:
    """Rounded to the second digit of the width."""
    places = 1 - math.floor(math.log10(max(high - low, 1e-9 * abs(high), 1e-15)))
    ends = math.floor(low * 10.0**places + 1e-9), math.ceil(high * 10.0**places - 1e-9)
    return [float(f"{end}e{-places}") for end in ends]


def _is_telling(information: Array) -> Array:
    usual = np.median(information[information > 0]) if information.any() else np.inf
    return np.asarray(information >= _WEAK * usual)


def unknown_values(fit: StepFit, index: int) -> Array:
    """The unknown's value at each step as that step alone has it, or NaN."""
    effects, residuals = fit.effects[..., index] / fit.scatter, fit.residuals / fit.scatter
    information = (effects**2).sum(axis=1)
    information = np.where(_is_telling(information), information, np.nan)
    return np.asarray(fit.values[:, index] + (effects * residuals).sum(axis=1) / information)


def _beyond(name: str, stated: list[float], needed: Array) -> str:
    values = " to ".join(dict.fromkeys(f"{end:.3g}" for end in needed))
    return (
        f"{UNEXPLAINED}: it needs {name} = {values}, outside its stated range {stated}. Correct "
        "the model, and take the range here only if the stated one was a guess."
    )


def _inside(ends: list[float], stated: list[float]) -> list[float]:
    return [min(max(end, stated[0]), stated[1]) for end in ends]


def parameter_ranges(system: System, best: Array, errors: Array) -> Ranges:
    """`best` has each one's least and greatest estimate, which differ only between episodes."""
    ranges: dict[str, object] = {}
    notes = []
    for index, (name, error) in enumerate(zip(system.parameter_names, errors, strict=True)):
        low, high = stated = system.parameter_box[index].tolist()
        values, size = best[index], np.abs(best[index]).max()
        half = max(_STANDARD_ERRORS * error, _LEAST_SHARE * max(size, (high - low) / 2))
        ends = values + np.array([-half, half])
        if (
            low * high > 0 and (low * values > 0).all()
        ):  # It may be a divisor, so it keeps its sign.
            ends = np.sign(low) * np.maximum(np.sign(low) * ends, np.abs(values).min() / 4)
        excess = max(low - values[0], values[1] - high)
        if values[0] - half < low and high < values[1] + half and excess < _STANDARD_ERRORS * error:
            found = stated
            if not system.is_per_episode[index]:
                notes.append(f"The log does not narrow {name}, so its range is as stated.")
        elif excess > min(error, _CHANCE * (high - low)) + _EXACT * max(size, high - low):
            found = _outward(*ends)
            notes.append(_beyond(name, stated, values))
        else:
            found = _inside(_outward(*ends), stated)
        if system.is_per_episode[index]:
            found = [min(found[0], low), max(found[1], high)]
            seen = f" These had about {values[0]:.3g} to {values[1]:.3g}."
            seen *= bool(error < _CHANCE * (high - low))
            notes.append(f"{name} is drawn for each episode, so no log narrows it.{seen}")
        ranges[name] = (
            {"range": found, "varies": "episode"} if system.is_per_episode[index] else found
        )
    return ranges, notes


def _readers(system: System, fit: StepFit) -> tuple[Array, Array]:
    """For each step, the disturbances' effects, and the matrix that reads them from a residual."""
    effects = fit.effects[..., among_uncertain(system, system.roles.disturbances)]
    sizes = np.abs(effects / fit.scatter[:, None]).max(axis=(0, 1)) + 1e-300
    inverse = np.linalg.pinv(effects / fit.scatter[:, None] / sizes, rcond=1e-4)
    return effects, inverse / fit.scatter / sizes[:, None]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def is_unexplained(notes: list[str]) -> bool:
    return any(UNEXPLAINED in note or _MISFIT in note for note in notes)


def disturbance_ranges(system: System, fit: StepFit) -> Ranges:
    effects, readers = _readers(system, fit)
    seen = fit.values[:, among_uncertain(system, system.roles.disturbances)] + _times(
        readers, fit.residuals
    )
    blur = _times(np.abs(readers), fit.blur)
    ranges: dict[str, object] = {}
    notes = []
    for index, name in enumerate(system.disturbance_names):
        rows = _is_telling(((effects[..., index] / fit.scatter) ** 2).sum(axis=1))
        ends = stated = system.disturbance_box[index].tolist()
        if rows.any():
            own, vague = seen[rows, index], blur[rows, index]
            ends, note = _range(name, stated, own, vague)
            notes += note
            if system.is_zero_mean[index]:
                ends = [-(size := max(map(abs, ends))), size]
            needed = np.array([(own + vague).min(), (own - vague).max()])
            if max(stated[0] - needed[0], needed[1] - stated[1]) > _CHANCE * np.ptp(stated):
                notes.append(_beyond(name, stated, np.sort(needed)))
            else:
                ends = _inside(ends, stated)
        else:
            notes.append(f"No step shows {name}, so its range is as stated.")
        ranges[name] = {"range": ends, "zero_mean": True} if system.is_zero_mean[index] else ends
    return ranges, notes + _unexplained(system, fit, effects, readers)


def _range(
    name: str, stated: list[float], seen: Array, blur: Array
) -> tuple[list[float], list[str]]:
    """The stated range, widened to what the log needs, and narrowed to what it allows."""

    def widened(low: float, high: float) -> Array:
        margin = _WIDER * max(high - low, 0)
        return np.array([low - margin, high + margin])

    allowed = widened(seen.min(), seen.max())
    if np.median(blur) < _WIDER / 2 * np.ptp(seen):
        return _outward(*allowed), []
    needed = widened((seen + blur).min(), (seen - blur).max())
    low, high = np.clip([min(stated[0], needed[0]), max(stated[1], needed[1])], *allowed)
    note = (
        f"The readings' errors hide {name}, so this is its stated range, changed only where the "
        f"log differs. It may be as wide as {_outward(*allowed)}."
    )
    return _outward(low, high), [note]


def _unexplained(system: System, fit: StepFit, effects: Array, readers: Array) -> list[str]:
    k, rest = len(system.unknowns), np.eye(len(fit.scatter)) - effects @ readers
    left = np.abs(_times(rest, fit.residuals))
    # The fit has errors of its own: an unknown's features, the integrator, and what disturbances
    # hide of the parameters.
    own = 0.1 * np.abs(fit.effects[..., :k] * fit.values[:, None, :k]).sum(axis=2).max(axis=0)
    own += prediction.TOLERANCE * np.ptp(system.state_box, axis=1)
    of_parameters = rest @ fit.effects[..., among_uncertain(system, system.roles.parameters)]
    own = own + _STANDARD_ERRORS * np.abs(of_parameters) @ fit.errors * bool(effects.size)
    is_off = (left > 1.5 * _times(np.abs(rest), fit.blur + fit.bend) + own).mean(axis=0) > 0.02
    per = system.dt if system.time == "continuous" else 1.0
    return [
        f"dynamics.{system.state_names[axis]} is off by up to {left[:, axis].max() / per:.2g}, "
        f"{_MISFIT}. Add a disturbance or a sensor error, or correct it."
        for axis in np.flatnonzero(is_off)
    ]
