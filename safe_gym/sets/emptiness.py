"""Why a set is empty: its own method's account, and whether the other method has one."""

from contextlib import suppress

from ..errors import SafeGymError
from .grid.cells import require_room
from .grid.grid_set import GridSet
from .grid.trials import changed, has_set
from .interface import CertifiedSet, Problem
from .methods import method_for

_HORIZONS = (10_000, 1000, 100)


def why_empty(problem: Problem, region: CertifiedSet) -> str:
    own = region.diagnosis(problem).why_empty()
    with suppress(SafeGymError):  # A method that refuses the plant is never advised.
        if advice := _by_tube(problem) if isinstance(region, GridSet) else _by_grid(problem):
            return f"{own.rstrip('.')}. {advice}"
    return own


def _by_grid(problem: Problem) -> str | None:
    method_for(problem.system, "grid")
    require_room(problem.system)
    return 'Method "grid" finds a set for this plant as it is' if has_set(problem) else None


def _by_tube(problem: Problem) -> str | None:
    # A grid with a set should not pay for these imports.
    from .tube.search.emptiness import has_haven
    from .tube.tube_set import require_served

    require_served(problem)
    horizon = problem.system.horizon
    if has_haven(problem):
        reason = ": a grid proves safety for ever, and makes no use of `horizon`" * bool(horizon)
        return f'Method "tube" finds a set for this plant as it is{reason}'
    # The shortest is the easiest, so one failure settles them all.
    served = None
    for steps in sorted(each for each in _HORIZONS if not horizon or each < horizon):
        if not has_haven(changed(problem, horizon=steps)):
            break
        served = steps
    if served is None:
        return None
    return (
        f'Method "tube" finds a set with `horizon = {served}` under [safety], which limits an '
        "episode to so many steps"
    )
