"""`train` and `compare`: the same runs, shown as one figure or as a report."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from safe_gym import SafeGymError, Shield
from safe_gym.support.arrays import choice

from ..experiments import predictive
from ..experiments.methods import METHODS
from ..experiments.plant import Plant
from ..experiments.settings import DEFAULT_LAGRANGIAN_RATE, DEFAULT_PENALTY, Settings
from ..experiments.simulator import Simulator
from ..experiments.store import RESULTS_FILE, Run, Segment, Store, default_folder, runs_of
from . import options
from .check import require_unrefuted
from .logs import with_log
from .terminal import complain, progress, say, show_table
from .ticker import doing


def train(
    env: options.Env = options.DEFAULT_ENV,
    algo: options.Algo = "ppo",
    steps: options.Steps = 30_000,
    seed: options.Seed = 0,
    delta: options.Delta = 0.01,
    mode: options.Mode = "invariant",
    method: options.Method = "auto",
    n_envs: options.Copies = None,
    log: options.Log = None,
    log_precision: options.LogPrecision = None,
    log_column: options.LogColumn = None,
    correction_penalty: options.Correction = "0",
    beta: options.Beta = "corrected",
    product: options.Product = "interval",
    margins: options.Margins = "local",
    jobs: options.Jobs = None,
    out: options.Out = None,
    check: options.Check = True,
) -> None:
    """Train three ways: shielded, unshielded, and behind a filter that trusts a guessed model."""
    from ..reports import cuts, figures

    settings = Settings(
        with_log(Plant.named(env), log, log_precision, log_column),
        ("shielded", "unshielded", "nominal"),
        (seed,),
        algo=algo.lower(),
        steps=steps,
        delta=delta,
        mode=mode,
        method=method,
        n_envs=_copies(n_envs, algo),
        construction=options.construction(beta, product, margins),
        correction_penalty=options.correction(correction_penalty),
    )
    if check:
        _check_first(settings, env, out or default_folder("train", settings.describe()))
    first = _first_shield(settings)
    store, ours = Store(out, "train", settings.describe()), Run("shielded", seed)
    with _completed(settings, store, jobs, None):
        if ours in runs_of(store.results):
            for name in ("agent.zip", "shield.npz"):
                store.write(name, (ours.folder(store.folder) / name).read_bytes())
            shield, simulation = Shield.load(store.folder / "shield.npz"), settings.plant.simulation
            doing("Finding what limits the certified set")
            say(shield.certificate.describe())
            doing("Drawing")
            subject = cuts.Subject(shield, first.certificate, simulation)
            store.write("figure.png", figures.training(store.results, settings.title, subject))
            say(f"Saved the agent and figure.png in {store.folder}")


def compare(
    env: options.Env = options.DEFAULT_ENV,
    algo: options.Algo = "ppo",
    methods: Annotated[
        list[str] | None,
        typer.Option(
            help=f"Any of {', '.join(METHODS)}; by default not standalone, predictive or paper."
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=10_000, help="How many seeds, from 0.")] = 3,
    steps: options.Steps = 30_000,
    delta: options.Delta = 0.01,
    mode: options.Mode = "invariant",
    method: options.Method = "auto",
    n_envs: options.Copies = None,
    log: options.Log = None,
    log_precision: options.LogPrecision = None,
    log_column: options.LogColumn = None,
    penalty: Annotated[
        float, typer.Option(help="Reward lost for each violating step, in method penalty.")
    ] = DEFAULT_PENALTY,
    lagrangian_rate: Annotated[
        float, typer.Option(help="The multiplier's rise after an episode of only violations.")
    ] = DEFAULT_LAGRANGIAN_RATE,
    correction_penalty: options.Correction = "0",
    name: Annotated[str, typer.Option(help="A title for the report.")] = "",
    jobs: options.Jobs = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    out: options.Out = None,
    check: options.Check = True,
) -> None:
    """Compare methods over seeds, and write a report. Repeat the command to resume."""
    from ..reports import cuts, page

    if method in METHODS:
        raise SafeGymError(f"--method picks grid or tube. To compare {method}, write --methods")
    plant = with_log(Plant.named(env), log, log_precision, log_column)
    settings = Settings(
        plant,
        _chosen(methods, plant),
        tuple(range(seeds)),
        algo=algo.lower(),
        steps=steps,
        name=name,
        delta=delta,
        mode=mode,
        method=method,
        n_envs=_copies(n_envs, algo),
        penalty=penalty,
        lagrangian_rate=lagrangian_rate,
        correction_penalty=options.correction(correction_penalty),
    )
    if "predictive" in settings.methods:
        predictive.require_served(settings.plant.system)
    if check:
        _check_first(settings, env, out or default_folder("compare", settings.describe()))
    first = _first_shield(settings)
    store = Store(out, "compare", settings.describe())
    with _completed(settings, store, jobs, scheduler):
        doing("Writing the report")
        subject = None
        if ours := next((run for run in runs_of(store.results) if run.method == "shielded"), None):
            shield = Shield.load(ours.folder(store.folder) / "shield.npz")
            subject = cuts.Subject(shield, first.certificate, plant.simulation)
        for path, data in page.report(store.results, settings.title, subject).items():
            store.write(path, data)
        say(f"The report is {Path(store.folder, 'report.html')}")


def _copies(n_envs: int | None, algo: str) -> int:
    """PPO learns as much from copies, in half the time. The others would make fewer updates."""
    return (5 if algo.lower() == "ppo" else 1) if n_envs is None else n_envs


def _chosen(words: list[str] | None, plant: Plant) -> tuple[str, ...]:
    typed = " ".join(words or []).replace(",", " ").lower().split()
    names = [choice(name, METHODS, "methods") for name in typed]
    chosen = []
    for name, method in METHODS.items():
        if name not in names and (names or not method.by_default):
            continue
        why = method.obstacle(plant)
        if why and names:
            raise SafeGymError(f"methods: {name} cannot run on this simulator: {why}")
        if plant.is_foreign and not names and method.is_just_shielded(plant.system):
            why = "on this plant it is the same as shielded"
        if why:
            say(f"{name} is left out: {why}.")
        else:
            chosen.append(name)
    return tuple(chosen)


def _check_first(settings: Settings, name: str, folder: Path) -> None:
    """Runs that have begun go on as they were, and those with no shield need no model."""
    is_new = not (folder / RESULTS_FILE).exists()
    if is_new and settings.plant.can_simulate and any(METHODS[m].shield for m in settings.methods):
        require_unrefuted(settings.plant, name)


def _first_shield(settings: Settings) -> Shield:
    """Built here, it reports a faulty plant before any folder is made, and compiles only once."""
    with settings.plant.make_env() as env:
        if isinstance(env, Simulator) and env.is_cut_short:
            say(
                f"The simulator states no time limit, so episodes end after {env.episode_steps:,} "
                "steps at most. To change that, set max_episode_steps among its options."
            )
    doing("Making the first certificate")
    shield = settings.plant.make_shield(
        settings.delta, settings.mode, settings.construction, settings.method, say
    )
    if settings.methods[0] == "shielded":
        shield.certificate.require_nonempty()
    return shield


@contextmanager
def _completed(
    settings: Settings, store: Store, jobs: int | None, scheduler: str | None
) -> Iterator[None]:
    """Finish the runs and show their table. After the block, exit with 1 if any run failed."""
    from ..experiments.schedule import complete
    from ..reports import summary

    steps = dict.fromkeys(runs_of(store.results), settings.steps)
    with progress("Training") as bar:
        total = settings.steps * len(settings.seeds)
        tasks = {method: bar.add_task(method, total=total) for method in settings.methods}

        def show(segment: Segment | None = None) -> None:
            if segment is not None:
                steps[segment.run] = segment.steps
            for method, task in tasks.items():
                bar.update(task, completed=sum(n for r, n in steps.items() if r.method == method))

        show()
        try:
            complete(settings, store, jobs, scheduler, show)
        except KeyboardInterrupt:
            complain(f"Interrupted. The same command continues from {store.folder}")
            raise typer.Exit(130) from None
    store.write("episodes.csv", summary.episodes_csv(store.results, settings.plant.system.name))
    show_table(summary.table(store.results))
    for line in summary.caveats(store.results):
        say(line)
    yield
    for failure in store.results["failures"]:
        complain("error: {method}, seed {seed}, failed: {error}".format(**failure))
    if store.results["failures"]:
        raise typer.Exit(1)
