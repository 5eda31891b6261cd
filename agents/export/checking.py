"""Runs a new graph beside the Python that it stands for, before anything is written."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnxruntime
from gymnasium import spaces

from safe_gym import SafeGymError
from safe_gym.support.arrays import Array

from ..training.in_flight import KEY as IN_FLIGHT
from ..wrappers.actions import ListedActions
from ..wrappers.observing import each_of
from .assembly import Parts

_SAMPLES = 256
_TOLERANCE = 1e-3  # Of an input's range. The network is in float32.
_TIES = 0.02  # The share of rows on which rounding may tip a choice between listed values.
_MAP_TOLERANCE = 1e-11  # Maps are in float64.
_DISAGREE = "the graph and the shield disagree, so nothing was written"


def _run(data: bytes, feed: dict[str, Array]) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    try:
        session = onnxruntime.InferenceSession(data, options, ["CPUExecutionProvider"])
        return session.run(None, feed)
    except Exception as error:  # Its errors have no other common base.
        raise SafeGymError(f"ONNX Runtime cannot run the graph: {error}") from error


def _proposals(parts: Parts, observations: Any, masks: Array | None) -> Array:
    options: dict[str, Any] = {} if masks is None else {"action_masks": masks}
    normalised = parts.statistics.normalize_obs(observations)
    actions, _ = parts.policy.predict(normalised, deterministic=True, **options)
    return parts.actions.inputs(parts.scale(actions))


def _require_close(parts: Parts, actions: Array, expected: Array) -> None:
    is_close = np.abs(actions - expected) <= _TOLERANCE * np.ptp(parts.system.input_box, axis=1)
    if (~is_close.all(axis=1)).mean() > _TIES:
        raise SafeGymError(
            "the graph does not act as the agent does, so nothing was written. A policy that "
            "branches on its data in Python, or is random when deterministic, cannot be exported"
        )


def _usual_observations(parts: Parts) -> dict[str, Array]:
    """For each part of what the policy reads, draws like those of training."""
    random, feed = np.random.default_rng(0), {}
    moments: Any = parts.statistics.obs_rms
    for key, space in parts.observations.items():
        usual = moments.get(key) if isinstance(moments, dict) else moments
        if usual is None:
            feed[key] = np.array([space.sample() for _ in range(_SAMPLES)], float)
        else:
            feed[key] = random.normal(usual.mean, np.sqrt(usual.var), (_SAMPLES, *space.shape))
    return feed


def _as_batch(parts: Parts, feed: dict[str, Array], rows: Any = slice(None)) -> Any:
    batch = {key: feed[key][rows] for key in parts.observations}
    is_dict = isinstance(parts.policy.observation_space, spaces.Dict)
    return batch if is_dict else batch["observation"]


def _states(parts: Parts, feed: dict[str, Array]) -> Array:
    assert parts.state_map is not None
    batch = _as_batch(parts, feed)
    own = batch if parts.in_flight is None else parts.in_flight.split(batch)[0]
    return np.array([parts.state_map(each) for each in each_of(own)])


def _require_same(graph: Array, python: Array, what: str) -> None:
    if not np.allclose(graph, python, _MAP_TOLERANCE, _MAP_TOLERANCE, equal_nan=True):
        raise SafeGymError(f"the graph and environment.{what} disagree, so nothing was written")


def check_shielded(parts: Parts, data: bytes) -> None:
    certificate, random = parts.certificate, np.random.default_rng(0)
    if parts.state_map is None:
        low, high = parts.system.state_box.T
        anywhere = random.uniform(low, high, (_SAMPLES, len(low)))
        states = np.vstack([anywhere, random.choice(certificate.points(), 64)])
        feed = {"observation": states}
    else:
        states = _states(parts, feed := _usual_observations(parts))
    actions, certified, *inputs = _run(data, feed)
    inside = np.isfinite(states).all(axis=1)
    inside[inside] = certificate.contains(states[inside])
    if (certified != inside).any():
        raise SafeGymError(_DISAGREE)
    if not inside.any():
        return
    states, actions, masks = states[inside], actions[inside], None
    if parts.action_map is not None:
        _require_same(actions, parts.action_map(inputs[0][inside]), "action")
        actions = inputs[0][inside]
    if parts.takes_masks and isinstance(parts.actions, ListedActions):
        every = np.tile(parts.actions.every_input, (len(states), 1))
        passes = certificate.project(states.repeat(len(every) // len(states), 0), every) == every
        masks = parts.actions.masks(passes.all(axis=1).reshape(len(states), -1))
    proposals = _proposals(parts, _as_batch(parts, feed, inside), masks)
    _require_close(parts, actions, certificate.project(states, proposals))
    if (certificate.project(states, actions) != actions).any():
        raise SafeGymError(_DISAGREE)


def check_policy(parts: Parts, data: bytes) -> None:
    feed, masks = _usual_observations(parts), None
    if parts.takes_masks and isinstance(parts.actions, ListedActions):
        masks = feed["action_masks"] = np.ones((_SAMPLES, sum(parts.actions.counts)), bool)
    inputs = dict(feed)
    if parts.in_flight is not None and parts.joins_in_flight:
        inputs["observation"], inputs[IN_FLIGHT] = parts.in_flight.split(feed["observation"])
    proposals, *states = _run(data, inputs)
    _require_close(parts, proposals, _proposals(parts, _as_batch(parts, feed), masks))
    if parts.state_map is not None:
        _require_same(states[0], _states(parts, feed), "state")
