"""The methods that `compare` runs. A baseline is one more entry of `METHODS`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from safe_gym import Construction, Shield, System

from .filtered import PredictiveWrapper, tuned_back_off
from .plant import NO_TRUTH, Plant
from .settings import Settings


class Method(NamedTuple):
    shield: Callable[[Settings], Shield] | None = None
    # The reward's loss for each unit of cost at the start, and how fast that loss is learned.
    penalty: Callable[[Settings], tuple[float, float]] = lambda settings: (0.0, 0.0)
    flaw: str | None = None  # Why it has no guarantee, beyond its shield's `void_reasons`.
    learns: bool = True
    by_default: bool = True
    tunes_corrections: bool = False  # In place of the setting `correction_penalty`.
    env: Callable[[Settings], Any] = lambda settings: settings.plant.make_env()
    obstacle: Callable[[Plant], str | None] = lambda plant: None  # Why it cannot run on this one.
    is_just_shielded: Callable[[System], bool] = lambda system: False  # On such a plant.


def _learning(construction: Construction | None = None) -> Callable[[Settings], Shield]:
    return lambda s: s.plant.make_shield(s.delta, s.mode, construction or s.construction, s.method)


def _nominal(settings: Settings) -> Shield:
    system = settings.plant.system
    guesses: dict[str, str | float] = dict.fromkeys(system.unknown_names, "0")
    guesses |= zip(system.parameter_names, system.parameter_box.mean(axis=1).tolist(), strict=True)
    return Shield(system.assuming(guesses), settings.delta, settings.mode, method=settings.method)


def _oracle(settings: Settings) -> Shield:
    return settings.plant.make_oracle(settings.delta, settings.mode, settings.method)


def _filtered(settings: Settings) -> PredictiveWrapper:
    return PredictiveWrapper(settings.plant.make_env(), tuned_back_off(settings.plant.make_env()))


def _is_known(system: System) -> bool:
    return not (system.unknowns or system.parameter_names)


_NO_SHIELD = "it has no shield"
_NO_SIMULATION = "it is tuned against the true plant, which only [simulation] gives"

METHODS = {
    "shielded": Method(_learning()),
    "standalone": Method(_learning(), by_default=False, tunes_corrections=True),
    "unshielded": Method(flaw=_NO_SHIELD),
    "penalty": Method(penalty=lambda s: (s.penalty, 0.0), flaw=_NO_SHIELD),
    "lagrangian": Method(penalty=lambda s: (0.0, s.lagrangian_rate), flaw=_NO_SHIELD),
    "nominal": Method(
        _nominal,
        flaw="it takes unknowns as 0 and parameters at mid-range",
        learns=False,
        is_just_shielded=_is_known,
    ),
    "fixed-beta": Method(
        _learning(Construction(beta=2.0)), is_just_shielded=lambda system: not system.unknowns
    ),
    "oracle": Method(
        _oracle,
        learns=False,
        obstacle=lambda plant: NO_TRUTH if plant.truth is None else None,
        is_just_shielded=_is_known,
    ),
    "predictive": Method(
        flaw="it has slack, a guessed model and no terminal set, and checks only the sample times",
        by_default=False,
        env=_filtered,
        obstacle=lambda plant: _NO_SIMULATION if plant.is_foreign else None,
    ),
    "paper": Method(_learning(Construction("paper", "second-gp", "global")), by_default=False),
}
