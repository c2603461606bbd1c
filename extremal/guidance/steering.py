"""From a Lyapunov function to a thrust: its direction, its efficiency and its throttle.

With P the five slow elements, P' = A U for the acceleration U, so V' = (A^T grad V) . U. The vector
A^T grad V is called the slope here. V falls fastest under thrust against it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from extremal.guidance.aims import aims_of
from extremal.guidance.laws import LAWS, Term, lyapunov_of, rounded_eccentricity
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import column
from extremal.models.core.ocp import Constants
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.inputs.table import Table
from extremal.models.transfer.request import Request

TOLERANCE = 1e-3
# Below this, a tolerance would be lost in the integrator's own.
_FINEST_TOLERANCE = 1e-8
# Of the throttle's sigmoid in the efficiency; Samarov's value.
_STEEPNESS = 160.0
# This far from the threshold in efficiency, the sigmoid is within 1e-5 of off or on.
_RAMP = 12 / _STEEPNESS
# Where full thrust would reverse the slope within this many radians, the engine is throttled back. The
# first is short enough to fly the law as stated; the second damps the last approach within a revolution.
_RESPONSE, _LAST_RESPONSE = 0.002, 0.3
# The longitudes of the grid, and the power that singles out the highest of their values.
_LONGITUDES, _SHARPNESS = 24, 64
# A share of the tolerance small enough that rounding the errors' corners cannot keep the target out of reach.
_ROUNDING = 0.25
# A share of that rounding, below which the errors are as good as zero.
_SETTLED = 0.02
# A rounding that only keeps the corners defined.
_SHARP = 1e-14
# No axis has a width below this share of their sum.
_LEAST_WIDTH = 0.01
# Where the slope passes through zero, the thrust takes at least about this many radians to flip.
_FLIP = 2e-4
# The corners that the throttle and the efficiency have at zero are rounded off over this much.
_LEVEL_ROUNDING, _EFFICIENCY_ROUNDING = 0.01, 1e-3
# Keeps a quotient defined where the slope vanishes on the whole orbit.
_TINY = 1e-40


@dataclass(frozen=True)
class Settings:
    """`coast` is the efficiency below which the engine is off; None or zero keeps it on."""

    law: str
    coast: float | None = None
    efficiency: str = "grid"
    tolerance: float = TOLERANCE


def read_settings(given: Mapping[str, Any]) -> Settings:
    table = Table({key: value for key, value in given.items() if value is not None})
    law = table.choice("law", LAWS)
    efficiency = table.choice("efficiency", ("grid", "bound"), "grid")
    if law == "q-law" and efficiency == "bound":
        raise table.error(
            "efficiency", "the q-law takes its efficiency from the grid; bound serves the others"
        )
    coast = table.quantity("coast", "number", None)
    if coast is not None and not 0 <= coast < 1:
        raise table.error("coast", f"is an efficiency, at least 0 and below 1, such as 0.1; not {coast:g}")
    tolerance = table.quantity("tolerance", "number", TOLERANCE)
    if not _FINEST_TOLERANCE <= tolerance < 1:
        raise table.error(
            "tolerance", f"must be at least {_FINEST_TOLERANCE:g} and below 1, not {tolerance:g}"
        )
    return Settings(law, coast, efficiency, tolerance)


def slope_at(orbit: Orbit, gradient: ca.SX, cos: ca.SX | float, sin: ca.SX | float) -> ca.SX:
    """A^T `gradient` / sqrt(p) at the longitude with this cosine and sine: radial, transverse and normal.

    Gauss's equations are regrouped so that each longitude of a grid costs only two quotients.
    """
    p, f, g, h, k = ca.vertsplit(orbit.elements[:5])
    by_p, by_f, by_g, by_h, by_k = ca.vertsplit(gradient)
    w, along = 1 + f * cos + g * sin, by_f * cos + by_g * sin
    size, twist, half = 2 * p * by_p + f * by_f + g * by_g, f * by_g - g * by_f, (1 + h**2 + k**2) / 2
    normal = (half * by_h - twist * k) * cos + (half * by_k + twist * h) * sin
    return column(by_f * sin - by_g * cos, (size + along) / w + along, normal / w)


def grid_peak(orbit: Orbit, gradient: ca.SX) -> ca.SX:
    """The greatest |slope|^2 on a grid of longitudes, as a smooth function that long steps can follow.

    It is the mean of the values x weighted by x^64 (Lehmer's mean), which falls short of the greatest
    |slope| by about 0.4% at a rounded peak.
    """
    angles = np.arange(_LONGITUDES) * (REVOLUTION / _LONGITUDES)
    squares = column(*(ca.sumsqr(slope_at(orbit, gradient, np.cos(x), np.sin(x))) for x in angles)) + _TINY
    mean = ca.sum1(squares) / _LONGITUDES
    values = squares / mean
    # The half keeps the power one operation; a whole exponent would be multiplied out.
    weights = values ** (_SHARPNESS + 0.5)
    return orbit.p * mean * ca.dot(weights, values) / ca.sum1(weights)


def bound_peak(orbit: Orbit, gradient: ca.SX) -> ca.SX:
    """K^2, which no |slope|^2 on the orbit exceeds: Samarov's section 2.4, with the last term corrected."""
    p, f, g, h, k = ca.vertsplit(orbit.elements[:5])
    by_p, by_f, by_g, by_h, by_k = ca.vertsplit(gradient)
    e, tilt, shape = rounded_eccentricity(orbit, 1e-3), h**2 + k**2, by_f**2 + by_g**2
    transverse = 2 * (2 * p * by_p + f * by_f + g * by_g) ** 2 + 2 * (2 - e) ** 2 * shape
    normal = 2 * tilt * (f * by_g - g * by_f) ** 2 + (1 + tilt) ** 2 / 2 * (by_h**2 + by_k**2)
    return p * (shape + (transverse + normal) / (1 - e) ** 2) + _TINY


def _response(orbit: Orbit, left: ca.SX, acceleration: ca.SX) -> ca.SX:
    """Short, until a radian of thrust moves the orbit by more than its errors even at periapsis.

    From then on the law as stated could hold the slope at zero all round the orbit, and never arrive.
    `left` is the sum of the squared errors.
    """
    reach = 2 * acceleration * (orbit.p / (1 + rounded_eccentricity(orbit, 0.1))) ** 2
    return _RESPONSE + _LAST_RESPONSE / (1 + (left / reach**2) ** 2)


def _curvatures(orbit: Orbit, terms: list[Term]) -> ca.SX:
    """The diagonal of A^T (Hessian of V) A, in its Gauss-Newton form."""
    push, slow = ca.SX.sym("push", 3), orbit.elements[:5]
    gauss = ca.jacobian(orbit.change(push)[:5], push)
    diagonal = sum(term.weight * ca.sum1(ca.jtimes(term.error, slow, gauss) ** 2).T for term in terms)
    return (diagonal + _LEAST_WIDTH * ca.sum1(diagonal)) * orbit.sundman**-2


@dataclass(frozen=True, eq=False)
class Steering:
    """A law as expressions of an orbit's elements.

    `thrust` is in the local axes, as a share of full thrust, and `level` is its length with the corner at
    zero rounded. `vigour` bounds the share of V that a delta-v as large as the orbital speed removes.
    Each of `edges` changes sign where the throttle's ramp begins or ends. `kinks` are as in `Ode`.
    """

    lyapunov: ca.SX
    slope: ca.SX
    thrust: ca.SX
    level: ca.SX
    vigour: ca.SX
    edges: ca.SX
    kinks: ca.SX


def steering(
    request: Request, settings: Settings, orbit: Orbit, acceleration: ca.SX, constants: Constants
) -> Steering:
    """Along each local axis the thrust is -sigmoid(efficiency) slope / sqrt(|slope|^2 + width^2).

    Without the widths, the thrust would flip infinitely often wherever it can hold the slope at zero. A
    width is what the engine does to the slope along that axis within the response, so the throttle falls
    only there, and to the mean of that chatter (a boundary layer about the sliding mode). `acceleration` is
    that of full thrust.
    """
    rounding = constants("rounding", _ROUNDING * min(settings.tolerance, TOLERANCE))
    aims = aims_of(request, orbit, constants, rounding)
    terms = LAWS[settings.law](request, orbit, aims, constants)
    slow, left = orbit.elements[:5], sum(ca.sumsqr(aim.error) for aim in aims)
    lyapunov = lyapunov_of(terms)
    gradient = ca.gradient(lyapunov, slow)
    slope = ca.sqrt(orbit.p) * slope_at(orbit, gradient, ca.cos(orbit.longitude), ca.sin(orbit.longitude))
    square, bound = ca.sumsqr(slope), bound_peak(orbit, gradient)

    throttle, edges = ca.SX(1), column()
    if settings.coast:
        peak = grid_peak(orbit, gradient) if settings.efficiency == "grid" else bound
        # Far inside the tolerance the slope is rounding noise, so there it counts as inefficient.
        share = square / peak * (left / (left + (_SETTLED * rounding) ** 2))
        efficiency = ca.sqrt(share + _EFFICIENCY_ROUNDING**2)
        throttle = 1 / (1 + ca.exp(-_STEEPNESS * (efficiency - constants("coast", settings.coast))))
        ends = settings.coast + np.array([-_RAMP, 0, _RAMP])
        edges = share - constants("ramp", ends * np.abs(ends))

    response = _response(orbit, left, acceleration)
    widths = response * throttle * acceleration * orbit.sundman * _curvatures(orbit, terms)
    blunt = square + _FLIP**2 * bound
    thrust = -slope * (blunt + widths**2) ** -0.5
    power = ca.sumsqr(thrust)
    level = power * ((power + _LEVEL_ROUNDING**2) / (1 + _LEVEL_ROUNDING**2)) ** -0.5
    vigour = ca.substitute(ca.sqrt(bound / orbit.p) / lyapunov, rounding, _SHARP)
    return Steering(
        lyapunov, slope, throttle * thrust, throttle * level, vigour, edges, ca.sqrt(blunt / bound)
    )
