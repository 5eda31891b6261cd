"""`audit`: how often the promises fail on random plants, beside delta."""

from typing import Annotated

import typer

from safe_gym import SafeGymError

from ..experiments.plant import Plant
from ..experiments.settings import method_setting, require_seed
from ..experiments.store import Store
from . import options
from .terminal import complain, progress, say, show_table
from .ticker import doing


def audit(
    env: options.Env = options.DEFAULT_ENV,
    plants: Annotated[int, typer.Option(min=1, help="How many plants to draw.")] = 1000,
    seed: options.Seed = 0,
    delta: options.Delta = 0.01,
    mode: options.Mode = "invariant",
    method: options.Method = "auto",
    beta: options.Beta = "corrected",
    product: options.Product = "interval",
    margins: options.Margins = "local",
    jobs: options.Jobs = None,
    out: options.Out = None,
) -> None:
    """Push outward on many plants that fit the assumptions. Exits with 1 if too many fail."""
    import joblib

    from ..experiments.audit import outcomes, tally
    from ..experiments.trial import faults_of

    plant, construction = Plant.named(env), options.construction(beta, product, margins)
    settings = plant.describe() | {"plants": plants, "seed": require_seed(seed), "delta": delta}
    settings |= {"mode": mode, "construction": construction.to_dict(), **method_setting(method)}
    doing("Making the first certificate")
    prior, store = (
        plant.make_shield(delta, mode, construction, method),
        Store(out, "audit", settings),
    )
    names = faults_of(plant.system)
    with progress("Flying random plants") as bar:
        trials = outcomes(prior, plants, seed, jobs or joblib.cpu_count())
        result = tally(list(bar.track(trials, total=plants, description="Random plants")), names)
    if not result["steps"]:
        raise SafeGymError("no random plant had a certified state, so no promise was checked")
    store.results["audit"] = result | {"void_reasons": prior.void_reasons}
    store.save()
    rows = [["Fault", "Plants", "Rate", "95% interval"]]
    for name, fault in result["faults"].items():
        interval = "[{:.2%}, {:.2%}]".format(*fault["interval"])
        rows.append([name, f"{fault['plants']:,}", f"{fault['plants'] / plants:.2%}", interval])
    show_table(rows)
    for reason in prior.void_reasons:
        say(f"No guarantee: {reason}.")
    say(f"{plants:,} plants and {result['steps']:,} steps. The results are in {store.folder}")
    low, high = result["faults"]["any"]["interval"]
    if low > delta:
        complain(f"Failed: the failure rate is above delta = {delta:g}.")
        raise typer.Exit(1)
    if high <= delta:
        say(f"Passed: the failure rate is at most delta = {delta:g}.")
    else:
        say(f"Undecided: the interval holds delta = {delta:g}. More --plants would narrow it.")
