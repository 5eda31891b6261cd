"""`certify`: explore and certify with no RL."""

from typing import Annotated

import typer

from safe_gym import SafeGymError, Shield
from safe_gym.support.arrays import choice

from ..experiments.plant import Plant, shielded
from ..experiments.settings import method_setting, require_seed
from ..experiments.shares import certified_share
from ..experiments.store import Store
from ..training.exploration import RULES, OneCopy, explore
from ..wrappers.single import attribute
from . import options
from .logs import with_log
from .terminal import say
from .ticker import doing


def certify(
    env: options.Env = options.DEFAULT_ENV,
    steps: Annotated[int, typer.Option(min=0, help="Steps of exploration.")] = 2000,
    rule: Annotated[str, typer.Option(help=f"Where to explore: {', '.join(RULES)}.")] = "frontier",
    seed: options.Seed = 0,
    delta: options.Delta = 0.01,
    mode: options.Mode = "invariant",
    method: options.Method = "auto",
    log: options.Log = None,
    log_precision: options.LogPrecision = None,
    log_column: options.LogColumn = None,
    beta: options.Beta = "corrected",
    product: options.Product = "interval",
    margins: options.Margins = "local",
    out: options.Out = None,
) -> None:
    """Explore and certify with no RL. Draws what was learned, and the certified set."""
    from ..reports import cuts, figures

    plant = with_log(Plant.named(env), log, log_precision, log_column)
    construction = options.construction(beta, product, margins)
    settings = plant.describe() | {"rule": choice(rule, RULES, "rule"), "seed": require_seed(seed)}
    settings |= {"steps": steps, "delta": delta, "mode": mode}
    settings |= {"construction": construction.to_dict(), **method_setting(method)}
    doing("Making the first certificate")
    shield = plant.make_shield(delta, mode, construction, method, say)
    first, simulation = shield.certificate, plant.simulation
    first.require_nonempty()
    store, growth = Store(out, "certify", settings), [(0, first.share)]
    outcome: dict[str, object] = {"void_reasons": shield.void_reasons}
    if not plant.can_simulate:
        say("The plant has no [simulation] or [environment], so there is nothing to explore.")
        say(first.describe())
    else:
        outside = "best-effort" if shield.void_reasons else "error"
        wrapper = shielded(plant.make_env(), shield, outside=outside)
        copies = OneCopy(wrapper, seed)
        doing("Exploring")
        try:
            exploration = explore(copies, wrapper.guard, steps, rule, seed)
        finally:
            shield.save(store.folder / "shield.npz")  # The data outlive an alarm or Ctrl-C.
        doing("Finding what limits the certified set")
        growth, share = exploration.growth, certified_share(shield, simulation)
        outcome |= {**share.entries(), "violations": copies.violations}
        meet = "may meet" if simulation is None else "truly meet"
        say(f"{exploration}\nIt holds {share} of the states that {meet} the constraints.")
        counted = ""
        if plant.is_foreign:
            outcome["violations_by"] = attribute(wrapper, "violations_by")
            counted = f", by {outcome['violations_by']}"
        say(f"Violations while exploring: {copies.violations}{counted}")
    for name, (low, high) in shield.certificate.parameter_bounds.items():
        say(f"{name} is between {low:.6g} and {high:.6g}")
    if shield.system.lyapunov is not None and shield.method == "grid":
        level, margin = shield.certificate.levels
        say(f"Largest certified levels: lyapunov <= {level:.4g} and constraints >= {margin:.4g}")
    for reason in shield.void_reasons:
        say(f"No guarantee: {reason}.")
    shield.save(store.folder / "shield.npz")
    store.results["certificate"] = outcome | {"growth": growth, "core_level": shield.core_level}
    store.save()
    doing("Drawing")
    ceiling = _ceiling(plant, shield) if len(growth) > 1 else None
    subject = cuts.Subject(shield, first, simulation)
    store.write("figure.png", figures.certification(subject, growth, ceiling))
    say(f"Saved shield.npz and figure.png in {store.folder}")


def _ceiling(plant: Plant, shield: Shield) -> float | None:
    """The share of the box that is certified with the truth known."""
    try:
        return plant.make_oracle(shield.delta, shield.mode, shield.method).certificate.share
    except SafeGymError:  # There may be no truth, or a formula that no certificate can bound.
        return None
