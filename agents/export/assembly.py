"""The whole graph: statistics, policy, scaling and, where it needs no memory, the shield."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import onnx
from gymnasium import spaces
from onnx import helper
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from safe_gym import Certificate, System
from safe_gym.export import maps
from safe_gym.export.graph import OPSET, Graph, Value, joined, where
from safe_gym.export.grid import GridNodes
from safe_gym.plant.maps import ActionMap, StateMap

from ..training.in_flight import KEY as IN_FLIGHT
from ..training.in_flight import InFlight
from ..training.layers import ActionScale, NoScale
from ..wrappers.actions import Actions, ListedActions
from ..wrappers.mapped_actions import MappedBox, MappedList
from .policy import action_of

_IR_VERSION = 8  # The oldest that has this opset, so that older runtimes read the file.


class Parts(NamedTuple):
    policy: BasePolicy
    statistics: VecNormalize
    scale: ActionScale | NoScale
    actions: Actions
    takes_masks: bool
    certificate: Certificate
    state_map: StateMap | None = None  # That of [environment], if the agent uses it.
    in_flight: InFlight | None = None

    @property
    def system(self) -> System:
        return self.certificate.problem.system

    @property
    def action_map(self) -> ActionMap | None:
        return self.actions.map if isinstance(self.actions, MappedBox | MappedList) else None

    @property
    def observations(self) -> dict[str, Any]:
        """What the policy reads, in its order."""
        space = self.policy.observation_space
        return dict(space.spaces) if isinstance(space, spaces.Dict) else {"observation": space}

    @property
    def joins_in_flight(self) -> bool:
        """Whether the policy reads the actions in flight at the end of its one observation."""
        return self.in_flight is not None and IN_FLIGHT not in self.observations

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one row of each input of the graph, but for masks."""
        shapes = {key: space.shape for key, space in self.observations.items()}
        if not self.joins_in_flight:
            return shapes
        count = len(self.system.pending)
        return {"observation": (shapes["observation"][0] - count,), IN_FLIGHT: (count,)}


def _tensor(name: str, dtype: Any, *shape: int) -> onnx.ValueInfoProto:
    code = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, code, ["N", *map(int, shape)])


def _normalised(statistics: VecNormalize, key: str, observations: Any) -> Any:
    moments: Any = statistics.obs_rms
    moments = moments.get(key) if isinstance(moments, dict) else moments
    if moments is not None:
        scaled = (observations - moments.mean) / np.sqrt(moments.var + statistics.epsilon)
        observations = scaled.clip(-statistics.clip_obs, statistics.clip_obs)
    return observations.astype(np.float32)


def _proposal(parts: Parts, graph: Graph, masks: Value | None) -> tuple[Any, Any]:
    """The policy's inputs to the plant in float64, and whether each row is of numbers."""
    given = {key: Value(graph, key, np.float64) for key in parts.shapes}
    if parts.joins_in_flight:
        given = {"observation": joined(list(given.values()), 1)}
    seen = [_normalised(parts.statistics, key, value) for key, value in given.items()]
    chosen, scale = action_of(parts.policy, seen, masks), parts.scale
    is_number = (chosen == chosen).all(1)  # A runtime's Min and Max need not pass NaN on.
    if isinstance(actions := parts.actions, MappedList):
        strides = np.cumprod([1, *actions.counts[:0:-1]])[::-1]
        return graph.lookup(actions.by_action, (chosen * strides).reduced("Sum", 1)), is_number
    if isinstance(scale, ActionScale):
        chosen = scale(chosen.clip(-1, 1)).astype(np.float64)
    if parts.action_map is not None:
        chosen = maps.nearest_inputs(parts.action_map, chosen)
    columns = []
    for index, values in enumerate(parts.system.input_values):
        column = chosen.take([index], 1)
        if values and isinstance(scale, ActionScale):
            within = column.clip(*parts.system.input_box[index])
            column = abs(within - np.array(values)).argmin(1).expanded()
        columns.append(graph.lookup(np.array(values, float), column) if values else column)
    return joined(columns, 1), is_number


def _states(parts: Parts, graph: Graph) -> Value:
    if parts.state_map is None:
        return Value(graph, "observation", np.float64)
    shapes = {key: shape for key, shape in parts.shapes.items() if key != IN_FLIGHT}
    return maps.states_of(parts.state_map, graph, shapes)


def shielded_graph(parts: Parts) -> onnx.ModelProto:
    graph, masks = Graph(), None
    shield = GridNodes(parts.certificate, _states(parts, graph))
    if parts.takes_masks and isinstance(parts.actions, ListedActions):
        masks = shield.at_place(parts.actions.masks(shield.allowed(parts.actions.every_input)))
    proposal, is_number = _proposal(parts, graph, masks)
    certified = shield.contains & is_number
    # With no proof there is no action, so that nobody can use one by mistake.
    action = inputs = where(certified.expanded(), shield.project(proposal), np.nan)
    width, more = len(parts.system.input_names), []
    if parts.action_map is not None:
        graph.name(inputs, "inputs")
        more, width = [_tensor("inputs", np.float64, width)], len(parts.action_map.formulas)
        action = maps.actions_of(parts.action_map, inputs)
        if isinstance(parts.actions, MappedList):
            action = np.floor(action + 0.5)
        action = where(certified.expanded(), action, np.nan)
    graph.name(action, "action")
    graph.name(certified, "certified")
    outputs = [_tensor("action", np.float64, width), _tensor("certified", bool), *more]
    return _model(parts, graph, [], outputs, "Hold `action` for dt, and only where `certified`.")


def policy_graph(parts: Parts) -> onnx.ModelProto:
    graph, masks, inputs = Graph(), None, []
    if parts.takes_masks and isinstance(parts.actions, ListedActions):
        masks = Value(graph, "action_masks", bool)
        inputs = [_tensor(masks.name, bool, sum(parts.actions.counts))]
    proposal, is_number = _proposal(parts, graph, masks)
    graph.name(where(is_number.expanded(), proposal, np.nan), "proposal")
    outputs = [_tensor("proposal", np.float64, len(parts.system.input_names))]
    if parts.state_map is not None:
        graph.name(_states(parts, graph), "state")
        outputs.append(_tensor("state", np.float64, len(parts.system.observation_names)))
    return _model(parts, graph, inputs, outputs, "NOT SHIELDED. Give `proposal` to a pilot.")


def _model(
    parts: Parts, graph: Graph, more_inputs: list[Any], outputs: list[Any], advice: str
) -> onnx.ModelProto:
    system = parts.system
    inputs = [_tensor(key, np.float64, *shape) for key, shape in parts.shapes.items()]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "agent", inputs + more_inputs, outputs, graph.tables),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=_IR_VERSION,
        producer_name="safe-gym",
        producer_version=version("safe-gym"),
        doc_string=advice,
    )
    facts = {
        "plant": system.name,
        "states": ",".join(system.state_names),
        "inputs": ",".join(system.input_names),
        "dt": repr(system.dt),
        "void_reasons": "; ".join(parts.certificate.problem.construction.void_reasons(system)),
    }
    if system.observation_names != system.state_names:
        facts["observed"] = ",".join(system.observation_names)
    if system.pending:
        facts[IN_FLIGHT] = ",".join(f"{system.input_names[j]}:{ago}" for j, ago in system.pending)
    if system.horizon:
        facts["horizon"] = str(system.horizon)
    helper.set_model_props(model, facts)
    return model
