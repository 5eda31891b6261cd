"""A signal is any value in a range, which widens with the time since it was read."""

from ....support.jit import compiled_part
from . import margins
from .model import Model
from .records import Start, Tube


@compiled_part
def widen_signals(model: Model, start: Start, tube: Tube, steps: float) -> None:
    """Give the tube all that each can be within so many steps of the start."""
    steps = max(steps, start.lead)
    for k in range(model.signals):
        signal = model.variables[len(model.variables) - model.signals + k]
        reach = margins.ROUNDED_SIGNAL * signal.blur + margins.SIGNAL_RATE * signal.drift * steps
        reach *= 1 + margins.ROUNDING
        low, high = signal.low, signal.high
        if start.has_signals:
            low = min(max(start.signals[k] - reach, low), signal.high)
            high = max(min(start.signals[k] + reach, high), signal.low)
        tube.signals[0, k], tube.signals[1, k] = low, high
