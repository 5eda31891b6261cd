"""Where each variable stands among the arguments of a plant's formulas."""

from itertools import accumulate, pairwise

_Names = tuple[str, ...]


class Roles:
    """Each role is a range of positions, in the order of the plant's file.

    `accelerations` are those of a robot's joints. They follow the rest, have no names and no
    ranges, and appear only in its inverse dynamics.
    """

    def __init__(
        self,
        *,
        states: _Names,
        unknowns: _Names,
        parameters: _Names,
        disturbances: _Names,
        inputs: _Names,
        signals: _Names,
        accelerations: int = 0,
    ) -> None:
        groups = (states, unknowns, parameters, disturbances, inputs, signals)
        ends = pairwise(accumulate(map(len, groups), initial=0))
        self.names = sum(groups, ())
        spans = [range(*pair) for pair in ends]
        self.states, self.unknowns, self.parameters, self.disturbances = spans[:4]
        self.inputs, self.signals = spans[4:]
        self.accelerations = range(len(self.names), len(self.names) + accelerations)
        self.learned = range(self.unknowns.start, self.parameters.stop)
        self.uncertain = range(self.unknowns.start, self.disturbances.stop)
