"""What stands in for a robot's havens, each of which is made and proved where a plan ends."""

from typing import NamedTuple

from ....support.arrays import Array


class Style(NamedTuple):
    """A pole is the share of a mode that is left after a stage."""

    holds: int
    substeps: int = 1
    rollout_steps: int = 1  # Of the nominal path, in each hold.
    slow: float = 0.78  # The poles of a haven's law.
    fast: float = 0.35
    plan_slow: float = 0.75  # Those of a plan's.
    plan_fast: float = 0.35
    amplitude: float = 3.0  # How many times the errors at rest a haven should bear.
    stopping: float = 7.0  # The fewest stages in which a joint is braked from its top speed.


class Pattern(NamedTuple):
    """`rest` is a state at which a haven should be proved, and `action` any that is allowed."""

    style: Style
    rest: Array
    action: Array
