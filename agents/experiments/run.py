"""One run, a segment at a time. A segment takes bytes and gives bytes, so it can run anywhere.

Every segment starts from its checkpoint and its own seed, whether or not the run was interrupted.
So results depend on the settings alone.
"""

from __future__ import annotations

import copy
import math
import tempfile
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.logger import configure
from stable_baselines3.common.noise import NormalActionNoise
from threadpoolctl import threadpool_limits

from safe_gym import SafeGymError

from ..training.agent import Agent
from ..training.archive import AGENT_FILE
from ..training.penalty import Penalty
from ..training.safe_agent import SafeAgent
from ..wrappers.mapped_actions import MappedBox
from ..wrappers.sources import known_as
from . import evaluation
from .filtered import PredictiveWrapper
from .methods import METHODS
from .plant import shielded
from .resting_start import start_at_rest
from .settings import Settings
from .shares import certified_share
from .store import Checkpoint, Run, Segment

_SHORTEST_SEGMENT, _MOST_SEGMENTS, _EPISODES_PER_SEGMENT = 5000, 20, 5

# SB3 draws from global generators, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


class Task(NamedTuple):
    settings: Settings
    run: Run
    checkpoint: Checkpoint | None
    length: int  # Of a segment, in steps.


def advance(task: Task) -> Segment:
    """Train for one segment. A failure is returned, so that it cannot stop other runs."""
    with _ONE_AT_A_TIME, threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        torch.set_num_threads(1)
        try:
            return _advance(task, Path(scratch))
        except SafeGymError as error:
            return Segment(task.run, error=str(error))
        except Exception as error:
            return Segment(task.run, error="".join(traceback.format_exception_only(error)).strip())


def _advance(task: Task, scratch: Path) -> Segment:
    settings, run, checkpoint, length = task
    settings.plant.register()
    agent = _new_agent(settings, run) if checkpoint is None else _resumed(run, checkpoint, scratch)
    history, logger = agent.history, configure(str(scratch / "events"), ["tensorboard"])
    agent.model.set_logger(logger)
    agent.model.set_random_seed(
        int(np.random.default_rng([run.seed, history.steps]).integers(2**31))
    )
    if history.steps < settings.steps:
        # The callback ends the last rollout early, so that every method gets the same budget.
        agent.learn(length, lambda *_: history.steps < settings.steps)
        logger.dump(agent.model.num_timesteps)
    logger.close()
    agent.save(scratch)
    written = {path.name: path.read_bytes() for path in scratch.iterdir() if path.is_file()}
    events = b"".join(path.read_bytes() for path in (scratch / "events").iterdir())
    result = _result(settings, run, agent) if history.steps >= settings.steps else None
    return Segment(run, history.steps, written, events, result)


def _resumed(run: Run, checkpoint: Checkpoint, scratch: Path) -> Agent:
    (scratch / AGENT_FILE).write_bytes(checkpoint.data)
    try:
        with known_as(scratch / AGENT_FILE, checkpoint.name):
            return (SafeAgent if METHODS[run.method].shield else Agent).load(scratch)
    except SafeGymError as error:  # Its checksums hold, so another version may well read it.
        raise SafeGymError(f"{error}. To start the run again, move that file away") from None


def segment_length(settings: Settings) -> int:
    episodes = _EPISODES_PER_SEGMENT * settings.plant.episode_steps * settings.n_envs
    wanted = max(_SHORTEST_SEGMENT, settings.steps // _MOST_SEGMENTS, episodes)
    rollout = settings.rollout * settings.n_envs
    return int(-(-wanted // rollout) * rollout)


def _new_agent(settings: Settings, run: Run) -> Agent:
    agent = _built(settings, run)
    if settings.starts_at_rest:
        start_at_rest(agent.model.policy, settings.plant.system, agent.env.action_space)
    return agent


def _built(settings: Settings, run: Run) -> Agent:
    method = METHODS[run.method]
    env = method.env(settings)
    algorithm = getattr(stable_baselines3, settings.algo.upper())
    options = {"seed": run.seed, "n_envs": settings.n_envs, **settings.hyperparameters}
    if settings.algo == "td3":  # It has no exploration noise of its own.
        shape = env.action_space.shape
        options["action_noise"] = NormalActionNoise(np.zeros(shape), np.full(shape, 0.2))
    if method.shield is None:
        return Agent(algorithm, env, penalty=Penalty(*method.penalty(settings)), **options)
    shield = method.shield(settings)
    # A shield with no guarantee may lose the state, and its run should show what follows.
    outside = "best-effort" if method.flaw or shield.void_reasons else "error"
    agent = SafeAgent(
        algorithm,
        shielded(env, shield, learn=method.learns, outside=outside),
        correction_penalty="auto" if method.tunes_corrections else settings.correction_penalty,
        **options,
    )
    if shield.system.unknowns or shield.system.parameter_names:
        agent.explore(settings.exploration_steps)
    return agent


def _random_policy(agent: SafeAgent, seed: int) -> Callable[[Any], Any]:
    system, random = agent.shield.system, np.random.default_rng(seed)
    actions = agent.guard.actions
    if isinstance(actions, MappedBox):
        return lambda _: actions.actions(np.array([random.uniform(*system.action_box.T)]))[0]
    if not system.is_finite.all():
        return lambda _: random.uniform(*system.action_box.T)
    space = copy.deepcopy(agent.env.action_space)
    space.seed(seed)
    return lambda _: space.sample()


def _result(settings: Settings, run: Run, agent: Agent) -> dict[str, Any]:
    history, flaw = agent.history, METHODS[run.method].flaw
    episodes = evaluation.play(agent)
    final, states = evaluation.summarise(episodes), np.round(episodes[0].states[:1000], 6)
    result = {
        **run.entries(),
        "steps": history.steps,
        "violations": history.violations,
        "return": final["return"],
        "evaluation": final,
        "void_reasons": [flaw] if flaw else [],
        "corrected_share": history.corrections / history.steps,
        "uncertified_steps": history.uncertified,
        "episodes": history.episodes,
        "trajectory": [[x if math.isfinite(x) else None for x in row] for row in states.tolist()],
    }
    if isinstance(agent.env, PredictiveWrapper):
        bare = copy.copy(agent)
        bare.env = agent.env.env
        shield_off = evaluation.summarise(evaluation.play(bare))
        return result | {"back_off": agent.env.filter.back_off, "shield_off": shield_off}
    if not isinstance(agent, SafeAgent):
        return result | {"cost_multiplier": agent.penalty.cost}
    aimless = evaluation.play(agent, policy=_random_policy(agent, run.seed))
    return result | {
        "void_reasons": [*result["void_reasons"], *agent.shield.void_reasons],
        **certified_share(agent.shield, settings.plant.simulation).entries(),
        "growth": history.measured_growth(),
        "correction_penalty": agent.correction_penalty,
        "shield_off": evaluation.summarise(evaluation.play(agent, shielded=False)),
        "random_return": evaluation.summarise(aimless)["return"],
    }
