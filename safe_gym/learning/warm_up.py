"""Compiles and imports what learning on a plant will need, so that no step has to."""

from functools import cache

import numpy as np
import scipy

from ..plant.system import System
from ..support.threads import one_blas_thread
from . import replay
from .from_transitions import Lender
from .gp.nodes import locate
from .sample_checks import readable_box, require_samples
from .transitions import regressors
from .transitions.steps import Steps
from .transitions.structure import structure

_PROBES = 64


def warm_up_checks(system: System) -> None:
    """What stays in the loop even if another process learns."""
    structure(system)
    require_samples(readable_box(system), np.empty((0, len(system.state_box))), np.empty((0, 1)))


def warm_up_learning(system: System, lend: Lender) -> None:
    warm_up_checks(system)
    shape = structure(system)
    with one_blas_thread(), np.errstate(all="ignore"):
        locate(np.arange(2.0), np.zeros(1))
        replay.warm_up(system)
        if not shape.is_direct:
            _import_solvers()
        if shape.needs_runs or _may_have_long_holds(system):
            lend(system).warm_up()


@cache
def _import_solvers() -> None:
    scipy.optimize.linprog([1.0], [[-1.0]], [0.0])
    scipy.spatial.KDTree(np.zeros((1, 1))).query(np.zeros((1, 1)))


def _may_have_long_holds(system: System) -> bool:
    """By steps from random states, under random inputs. Their outcomes do not matter."""
    if system.time != "continuous" or not structure(system).formulas:
        return False
    if system.inverse_dynamics:
        return True
    random, held = np.random.default_rng(0), np.concatenate([system.input_box, system.signal_box])
    states, actions = (
        random.uniform(box[:, 0], box[:, 1], (_PROBES, len(box)))
        for box in (system.state_box, held)
    )
    error = np.zeros(len(system.state_box) + len(held))
    review = regressors.under_prior(system, Steps.apart(states, actions, states, error))[1]
    return bool(review.is_long.any())
