"""The Lyapunov functions. Each is V = sum of weight |error|^2 / 2 over its terms, with mu = 1."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.guidance.aims import Aim
from extremal.models.astro.gauss import Orbit
from extremal.models.core.errors import InputError
from extremal.models.core.ocp import Constants
from extremal.models.transfer.guess.route import destination
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import is_circular, node_of

# The equinoctial law's unit of length is the body's radius, but at least this share of the start's p.
# About the Sun, the radius would leave the shape and the plane with no weight.
_LEAST_UNIT = 0.1
# Petropoulos' nominal values: m, n and r of the scaling of a, and k of the periapsis penalty.
_SCALING_M, _SCALING_N, _SCALING_R, _PENALTY_K = 3.0, 4, 2, 100.0
# The Q-law's best rates have corners at e = 0 and e cos(argp) = 0, which are rounded off over this much.
_RATE_ROUNDING = 0.01
# A hinge shorter than this has no direction worth following.
_SHORT_HINGE = 1e-3


class Term(NamedTuple):
    """`weight` may depend on the orbit, but does not vanish at the target.

    A `barrier` is no part of V. It says how steeply the other terms' weights curve along its `error`.
    """

    error: ca.SX
    weight: ca.SX | float = 1.0
    barrier: bool = False


def lyapunov_of(terms: list[Term]) -> ca.SX:
    return sum(term.weight * ca.sumsqr(term.error) for term in terms if not term.barrier) / 2


def rounded_eccentricity(orbit: Orbit, rounding: float) -> ca.SX:
    """A smooth function that lies between e and 1, and is `rounding` on a circular orbit."""
    return ca.sqrt((orbit.f**2 + orbit.g**2) * (1 - rounding**2) + rounding**2)


def equinoctial(request: Request, orbit: Orbit, aims: list[Aim], constants: Constants) -> list[Term]:
    """Samarov's first function: the errors in (sqrt p, f, g, h, k).

    Where the target leaves a direction free, the error in e, or half that in i, stands for the pair.
    """
    target, length = request.target, request.units.length
    weight = constants("per_unit", 1 / max(request.body.radius / length or 1.0, _LEAST_UNIT))
    wanted = destination(request)
    flat = target.i is not None and node_of(target) is not None
    terms = []
    for aim in aims:
        if aim.name == "a" and target.e is not None:
            terms.append(Term(ca.sqrt(orbit.p) - constants("root_p", np.sqrt(wanted[0])), weight))
        elif aim.kind == "size":
            terms.append(Term(ca.sqrt(1 + aim.error) - 1, weight * aim.value))
        elif aim.name == "e" and flat and target.argp is not None:
            terms.append(Term(orbit.elements[1:3] - constants("shape", wanted[1:3])))
        elif aim.name == "i" and flat:
            terms.append(Term(orbit.elements[3:5] - constants("plane", wanted[3:5])))
        else:
            terms.append(Term(aim.error / 2 if aim.kind == "plane" else aim.error))
    return terms


def aei(request: Request, orbit: Orbit, aims: list[Aim], constants: Constants) -> list[Term]:
    """Samarov's second function: the relative errors in a, e^2 and i, of those that the target fixes."""
    target, others = request.target, "use the equinoctial law or the q-law"
    if is_circular(target):
        raise InputError(
            "target.e", f"the aei law divides by it, so it cannot reach a circular orbit; {others}"
        )
    if target.i in (0, np.pi):
        raise InputError("target.i", f"the aei law is undefined for an equatorial target; {others}")
    for name in ("raan", "argp", "f", "g", "h", "k"):
        if getattr(target, name) is not None:
            raise InputError(
                f"target.{name}",
                f"the aei law steers only a, e and i; leave the node and the periapsis free, or {others}",
            )
    terms = []
    for aim in aims:
        if aim.name == "e" and target.e is not None:
            terms.append(Term((orbit.f**2 + orbit.g**2) * constants("per_square", target.e**-2) - 1))
        elif aim.name == "i" and target.i is not None:
            terms.append(Term(aim.error * constants("per_i", 1 / target.i)))
        else:
            terms.append(Term(aim.error))
    return terms


def q_law(request: Request, orbit: Orbit, aims: list[Aim], constants: Constants) -> list[Term]:
    """Q = (1 + P) sum of S (error / best rate)^2, after Petropoulos, "Low-thrust orbit transfers using
    candidate Lyapunov functions with a mechanism for coasting".

    The best rates for a unit acceleration, anywhere on the orbit, are 2 sqrt(a^3 (1 + e) / (1 - e)) for a,
    2 sqrt(p) for e, and sqrt(p) / (sqrt(1 - e^2 sin^2 w) - e |cos w|) for the plane, where w is the angle
    from the hinge to the periapsis. S = (1 + ((a - a*) / (m a*))^n)^(1/r) for the size and 1 for the rest,
    and P = exp(k (1 - periapsis / floor)). A fixed node or periapsis makes the error in i or e a vector, in
    place of his separate terms for those angles, which are singular on equatorial and circular orbits.
    """
    p, square = orbit.p, orbit.f**2 + orbit.g**2
    e = rounded_eccentricity(orbit, _RATE_ROUNDING)
    # The squares of the best rates. Each apsis moves fastest under thrust at the other.
    a = p / (1 - square)
    size_rates = {
        "a": 4 * a**3 * (1 + e) / (1 - e),
        "p": 4 * p**3 / (1 - e) ** 2,
        "periapsis": 16 * a**3 * (1 - e) / (1 + e),
        "apoapsis": 16 * a**3 * (1 + e) / (1 - e),
    }
    terms = []
    for aim in aims:
        if aim.kind == "size":
            scaling = (1 + (aim.error / _SCALING_M) ** _SCALING_N) ** (1 / _SCALING_R)
            weight = scaling * aim.value**2 / size_rates[aim.name]
        elif aim.hinge is None:
            weight = 0.25 / p
        else:
            along = ca.dot(orbit.eccentricity, aim.hinge) ** 2 / (ca.sumsqr(aim.hinge) + _SHORT_HINGE**2)
            along += _RATE_ROUNDING**2
            weight = (ca.sqrt(1 - square + along) - ca.sqrt(along)) ** 2 / p
        terms.append(Term(aim.error, weight))
    if request.min_radius == 0:
        return terms
    depth = _PENALTY_K * (1 - p / (1 + e) * constants("per_floor", request.units.length / request.min_radius))
    penalty = ca.exp(depth)
    barrier = Term(depth, penalty * lyapunov_of(terms), barrier=True)
    return [*(Term(term.error, (1 + penalty) * term.weight) for term in terms), barrier]


LAWS: dict[str, Callable[[Request, Orbit, list[Aim], Constants], list[Term]]] = {
    "equinoctial": equinoctial,
    "aei": aei,
    "q-law": q_law,
}
