"""The law as a pilot computes it from its memory. `law.py` bounds the same steps on a tube."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from . import estimate, margins
from .adoption import initial_set
from .delays import shift_slots
from .law import applied, has_feedback, most_change
from .memory import (
    AGE,
    COUNTERS,
    GAINS,
    GIVEN,
    HELD,
    HOLDS,
    LENGTH,
    PHASE,
    POSITION,
    allows,
    first_gain,
    foot,
)
from .model import Model, gap
from .observer import corrects, is_seen, is_tracked
from .workspace import Workspace


@inlined_part
def restart(model: Model, memory: Array, reading: Array, starts: Array) -> bool:
    """Begin an episode with these actions in flight. A hidden state's entry is its start's middle.

    Returns whether the signals are in their ranges.
    """
    memory[COUNTERS, LENGTH] = memory[COUNTERS, POSITION] = memory[COUNTERS, AGE] = 0
    is_inside, (issued, signals, _, _) = True, foot(model)
    for j in range(model.inputs):
        for ago in range(model.history):
            memory[issued + j, ago] = starts[j]
    for k in range(model.signals):
        signal = model.variables[len(model.variables) - model.signals + k]
        memory[signals, k] = value = reading[model.physical + k]
        is_inside &= signal.low - signal.blur <= value <= signal.high + signal.blur
    if model.has_observer:
        estimate.cut(model, memory, reading, True)
    return is_inside


@inlined_part
def notice(model: Model, memory: Array, reading: Array) -> bool:
    """Take in a step's reading. Returns False if the proof rules it out, or is used up."""
    if not allows(model, memory, reading):
        return False
    if model.has_observer and not estimate.cut(model, memory, reading, False):
        memory[COUNTERS, LENGTH] = 0  # Half of a cut may have been made.
        return False
    for k in range(model.signals):
        memory[foot(model)[1], k] = reading[model.physical + k]
    return True


@inlined_part
def _deviate(model: Model, memory: Array, reading: Array, out: Array) -> None:
    """How far the estimate of each state, each slot and each carry is from its reference."""
    position, held = int(memory[COUNTERS, POSITION]), memory[HELD]
    row, observer = memory[position], memory[foot(model)[2] + 1 :]
    for i in range(model.states):
        value = reading[i] if i < model.physical else held[i]
        if i < model.physical and is_tracked(model, observer, i):
            value = held[i]
            for each in range(model.physical if position else 0):
                if corrects(model, observer, each):
                    surprise = gap(model.variables[each], reading[each], held[each])
                    value += observer[i, each] * surprise
        is_used = (
            is_seen(model, observer, i) and i < model.states - model.physical * model.has_observer
        )
        out[i] = gap(model.variables[i], value, row[i]) if is_used else 0.0


@compiled_part
def demands(model: Model, memory: Array, reading: Array, out: Array) -> None:
    """`out` gets the deviations, and after them what the law would ask of each input."""
    n, position = model.states, int(memory[COUNTERS, POSITION])
    is_home = position == memory[COUNTERS, LENGTH]
    _deviate(model, memory, reading, out)
    for j in range(model.inputs):
        out[n + j], gain = memory[position, n + j], memory[GAINS + is_home * model.inputs + j]
        if model.joints and not is_home:
            gain = memory[position, first_gain(model) + j * n :]
        is_fed_back = is_home or has_feedback(model, j, position, int(memory[COUNTERS, GIVEN]))
        for i in range(n if is_fed_back else 0):
            out[n + j] += gain[i] * out[i] if out[i] else 0.0


@inlined_part
def _issue(model: Model, memory: Array, reading: Array, offsets: Array) -> None:
    """Begin a stage: fix its inputs, and renew all that the law remembers."""
    n, held, position = model.states, memory[HELD], int(memory[COUNTERS, POSITION])
    demands(model, memory, reading, offsets)
    for j in range(model.inputs):
        limits, demand = model.variables[n + j], offsets[n + j]
        if limits.step < math.inf:
            most, last = most_change(limits, memory[position, HOLDS]), held[limits.slot]
            demand = last + min(max(demand - last, -most), most)
        held[n + j] = min(max(demand, limits.low), limits.high)
        if limits.values:
            held[n + j] = applied(model, j, demand)
            held[limits.carry] = demand - held[n + j]
        shift_slots(limits, held, held[n + j])
        offsets[n + j] = held[n + j] - memory[position, n + j]
    if model.has_observer:
        first, left = foot(model)[2], memory[COUNTERS, LENGTH] - position
        arrival = memory[first if left == 1 else position + (left > 0)]
        for r in range(model.physical):
            held[r], weights = arrival[r], memory[first + 1 + model.physical + r]
            for i in range(n + model.inputs):
                is_used = offsets[i] != 0 and not model.steered <= i < n
                held[r] += weights[i] * offsets[i] if is_used else 0.0


@inlined_part
def _covered(model: Model, memory: Array, j: int) -> float:
    """The action for this hold of the stage."""
    limits, value = model.variables[model.states + j], memory[HELD, model.states + j]
    if limits.ramps:
        holds = memory[int(memory[COUNTERS, POSITION]), HOLDS]
        share, last = (memory[COUNTERS, PHASE] + 1) / holds, memory[foot(model)[0] + j, 0]
        value = share * value + (1 - share) * memory[HELD, limits.slot + 1]
        most = limits.step - limits.blur * margins.ROUNDED_RATE
        value = min(max(value, last - most), last + most)
    return applied(model, j, value)


@inlined_part
def _is_proved_as_it_is(model: Model, memory: Array, action: Array) -> bool:
    """A plan's first action is proved both as it stands and as it is rounded."""
    is_proved = not (memory[COUNTERS, POSITION] or memory[COUNTERS, PHASE])
    for j in range(model.inputs):
        limits, value = model.variables[model.states + j], action[j]
        is_proved &= value == memory[0, model.states + j] and limits.low <= value <= limits.high
        is_proved &= value == memory[HELD, model.states + j] or not limits.values
        if limits.ramps:
            is_proved &= abs(value - memory[foot(model)[0] + j, 0]) <= limits.step
            is_proved &= memory[0, HOLDS] == 1
    return bool(is_proved)


@inlined_part
def follow(model: Model, work: Workspace, memory: Array, reading: Array, action: Array) -> None:
    """Make the proposal `action` one that the proof covers, and move on by one step."""
    counters, acting, issued = memory[COUNTERS], work.law[1], memory[foot(model)[0] :]
    if not counters[PHASE]:
        _issue(model, memory, reading, work.law[0])
    is_untouched = _is_proved_as_it_is(model, memory, action)
    for j in range(model.inputs):
        action[j] = action[j] if is_untouched else _covered(model, memory, j)
        delay = model.variables[model.states + j].delay
        acting[j] = issued[j, delay - 1] if delay else action[j]
        for ago in range(model.history - 1, -1, -1):
            issued[j, ago] = issued[j, ago - 1] if ago else action[j]
    if model.has_observer:
        initial_set(model, memory, reading, 1, work.start[0])
        estimate.move(model, work, memory, work.start[0], acting)
    counters[AGE] += 1
    counters[PHASE] += 1
    if counters[PHASE] == memory[int(counters[POSITION]), HOLDS]:
        counters[POSITION], counters[PHASE] = min(counters[POSITION] + 1, counters[LENGTH]), 0
