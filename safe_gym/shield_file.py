"""A shield on disk: one sealed NPZ file of plain arrays and a JSON header."""

import logging
from typing import NamedTuple

from .certificate import Certificate
from .errors import SafeGymError
from .learning.belief import Belief
from .plant.system import System
from .sets import spot_check
from .sets.construction import Construction
from .sets.interface import Problem
from .sets.methods import kind_of_set, method_for
from .support import archives, files

SHIELD_FORMAT = 3


class Contents(NamedTuple):
    """The certificate's problem has the plant, the mode and the construction."""

    delta: float
    method: str
    belief: Belief
    certificate: Certificate
    information: float  # That of the belief, when the certificate was made.
    is_behind: bool  # Whether data have come since.


def pack(contents: Contents) -> bytes:
    problem, region = contents.certificate.problem, contents.certificate.region
    header = {
        "kind": "shield",
        "format": SHIELD_FORMAT,
        "system": problem.system.to_dict(),
        "delta": contents.delta,
        "mode": problem.mode,
        "construction": problem.construction.to_dict(),
        "void_reasons": problem.construction.void_reasons(problem.system),
        "representation": contents.method,
        "samples": contents.certificate.samples,
        "information": contents.information,
        "is_behind": contents.is_behind,
    }
    arrays = problem.to_arrays() | contents.belief.to_arrays() | region.to_arrays()
    return archives.pack(header, arrays)


def unpack(data: bytes) -> Contents:
    """Undo `pack`, for any format so far. Call it inside `files.reading`."""
    header, arrays = archives.unpack(data)
    files.require_format(header, "shield", SHIELD_FORMAT)
    archives.require_seal(data, header)
    system, samples = System(**header["system"]), int(header["samples"])
    construction = Construction.from_dict(header["construction"])
    method = method_for(system, header["representation"])
    belief = Belief(system, header["delta"], construction, arrays)
    problem = Problem(system, belief.last_bands, header["mode"], construction)
    problem = problem.with_stored_bounds(arrays)
    region = kind_of_set(system, method).from_arrays(system, arrays)
    certificate = Certificate(problem, region, samples)
    if method == "grid" and not archives.has_seal(data):
        _check_unsealed_grid(certificate)
    is_behind = bool(header.get("is_behind", samples < belief.count))
    information = float(header["information"])
    return Contents(header["delta"], method, belief, certificate, information, is_behind)


def _check_unsealed_grid(certificate: Certificate) -> None:
    """Nothing shows that such a file's tables were made for the plant in its header."""
    problem = certificate.problem
    if problem.construction.void_reasons(problem.system):
        return  # It promises nothing.
    if fault := spot_check.counterexample(problem, certificate.region):
        raise SafeGymError(
            f"its certified set does not hold for the plant in its header: {fault}. Was the file "
            "edited? To change a plant, make a new Shield of it"
        )
    if _may_miss_a_rate(problem):
        logging.getLogger(__name__).warning(
            "this shield is from a safe-gym that could misjudge `barrier_rate` and `lyapunov_rate` "
            "where a slope depends on a later state. It keeps its constraints; to be sure of those "
            "rates too, use `shield.in_mode(shield.mode)`, which proves them anew from its data"
        )


def _may_miss_a_rate(problem: Problem) -> bool:
    """Formats 1 and 2 bounded the slope along one axis on the wrong cells of the later axes."""
    system, roles = problem.system, problem.system.roles
    rated = list(system.constraints) if system.barrier_rate else []
    if problem.mode == "stabilize" and system.lyapunov:
        rated.append(system.lyapunov)
    return any(
        set(roles.unknowns).intersection(formula.variables)
        or set(roles.states[axis + 1 :]).intersection(formula.derivative(axis).variables)
        for formula in rated
        for axis in roles.states[:-1]
    )
