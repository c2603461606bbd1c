"""A target as end conditions that keep full rank at circular and equatorial orbits, and as a distance."""

import casadi as ca
import numpy as np

from extremal.models.astro.elements import (
    cartesian_to_classical,
    cartesian_to_equinoctial,
    classical_to_cartesian,
)
from extremal.models.astro.ends.orbit_input import Target
from extremal.models.astro.gauss import Orbit, plane_axes
from extremal.models.core.arrays import Array
from extremal.models.core.ocp import Conditions, Constants
from extremal.models.transfer.request import Request

# Below this an eccentricity, or the sine of an inclination, is zero but for rounding.
_ZERO = 1e-12


def node_of(target: Target) -> float | None:
    """The target's node; an equatorial orbit has it on the x axis unless told otherwise."""
    equatorial = target.i is not None and abs(np.sin(target.i)) < _ZERO
    return 0.0 if equatorial and target.raan is None else target.raan


def is_circular(target: Target) -> bool:
    return target.e is not None and target.e < _ZERO


def has_place(target: Target) -> bool:
    return any(value is not None for value in (target.true_anomaly, target.true_longitude, target.position))


def target_conditions(
    request: Request,
    target: Target,
    orbit: Orbit,
    axes: ca.SX,
    constants: Constants,
    span: float,
    turning: bool = False,
) -> Conditions:
    """`axes` are the request's, perhaps `turning` with the node. `span` is roughly the transfer angle."""
    length = request.units.length
    if target.position is not None:
        place = constants("position", np.array(target.position) / length)
        return Conditions(ca.vertsplit((axes @ orbit.position - place) / ca.norm_2(place)))
    equalities: list[ca.SX] = []
    inequalities: list[ca.SX] = []
    normal, eccentricity, radial = (
        axes @ v for v in (orbit.plane[:, 2], orbit.eccentricity, orbit.local[:, 0])
    )
    square = orbit.f**2 + orbit.g**2

    def turned(name: str, angle: float, x: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The components of (x, y) along and across the direction `angle`."""
        cos, sin = ca.vertsplit(constants(name, [np.cos(angle), np.sin(angle)]))
        return x * cos + y * sin, y * cos - x * sin

    def place_at(angle: float, x: ca.SX, y: ca.SX) -> None:
        # Round-off in the accumulated longitude grows with its size, so a long transfer is allowed more.
        along, across = turned("place", angle, x, y)
        equalities.append(ca.atan2(across, along) / max(1.0, span / 100))

    if target.a is not None and target.e is not None:
        equalities.append(orbit.p / constants("p", target.a * (1 - target.e**2) / length) - 1)
    elif target.a is not None:
        equalities.append((1 - square) * constants("a", target.a / length) / orbit.p - 1)
    elif target.c3 is not None:
        equalities.append((square - 1) / orbit.p - constants("c3", target.c3 / request.units.speed**2))
    elif target.p is not None:
        equalities.append(orbit.p / constants("p", target.p / length) - 1)
    for apsis, sign in ((target.periapsis, 1), (target.apoapsis, -1)):
        if apsis is not None:
            equalities.append(
                orbit.p / constants("apsis", apsis / length) - 1 - sign * ca.sqrt(square + _ZERO**2)
            )

    raan = node_of(target)
    whole = target.i is not None and raan is not None and not (turning and abs(np.sin(target.i)) > _ZERO)
    if whole:
        assert target.i is not None and raan is not None
        wanted = request.elements(*classical_to_cartesian(request.body.mu, length, 0, target.i, raan, 0, 0))
        equalities += ca.vertsplit(orbit.elements[3:5] - constants("plane", wanted[3:5]))
    elif target.i is not None:
        cos, sin = ca.vertsplit(constants("inclination", [np.cos(target.i), np.sin(target.i)]))
        equalities.append((normal[2] - cos) / sin)
    if raan is not None and not whole:
        along, across = turned("raan", raan, -normal[1], normal[0])
        equalities.append(across)
        inequalities.append(-along)
    node = ca.vertcat(-normal[1], normal[0], 0) / ca.norm_2(normal[:2])
    if raan is not None:
        node = constants("node", [np.cos(raan), np.sin(raan), 0])
    beyond = ca.cross(normal, node)

    if is_circular(target):
        equalities += [orbit.f, orbit.g]
    elif target.argp is not None:
        along, across = turned("argp", target.argp, ca.dot(eccentricity, node), ca.dot(eccentricity, beyond))
        equalities.append(across)
        if target.e is None:
            inequalities.append(-along)
        else:
            equalities.append(along - constants("e", target.e))
    elif target.e is not None:
        e = constants("e", target.e)
        equalities.append((square - e**2) / (2 * e))

    if target.true_anomaly is not None and (is_circular(target) or target.argp is not None):
        place_at(target.true_anomaly + (target.argp or 0.0), ca.dot(radial, node), ca.dot(radial, beyond))
    elif target.true_anomaly is not None:
        place_at(target.true_anomaly, orbit.along, orbit.across)

    # Equinoctial values that were given singly refer to the inertial axes, whatever the elements' are.
    h, k = -normal[1] / (1 + normal[2]), normal[0] / (1 + normal[2])
    plane = plane_axes(h, k)
    inertial = {
        "f": ca.dot(eccentricity, plane[:, 0]),
        "g": ca.dot(eccentricity, plane[:, 1]),
        "h": h,
        "k": k,
    }
    for name, value in inertial.items():
        if getattr(target, name) is not None:
            equalities.append(value - constants(name, getattr(target, name)))
    if target.true_longitude is not None:
        place_at(target.true_longitude, ca.dot(radial, plane[:, 0]), ca.dot(radial, plane[:, 1]))
    return Conditions(equalities, inequalities)


def target_miss(target: Target, mu: float, position: Array, velocity: Array) -> float:
    """The largest relative or angular distance of an inertial state from what `target` fixes.

    It works from classical elements, apart from the end conditions. An angle counts in proportion to the
    eccentricity or inclination that gives it meaning.
    """
    if target.position is not None:
        return float(np.linalg.norm(position - target.position) / np.linalg.norm(target.position))
    a, e, i, raan, argp, anomaly = cartesian_to_classical(mu, position, velocity)
    p = np.sum(np.cross(position, velocity) ** 2) / mu
    sizes = [
        (a, target.a),
        (p, target.p),
        (p / (1 + e), target.periapsis),
        (a * (1 + e), target.apoapsis),
    ]
    misses = [value / wanted - 1 for value, wanted in sizes if wanted is not None]
    values = [(e, target.e), (i, target.i), (-p / a, target.c3 and target.c3 * p / mu)]
    angles: list[tuple[float, float | None, float]] = []
    if (node := node_of(target)) is not None:
        angles.append((raan, node, np.sin(i)))
        argp += (raan - node + np.pi) % (2 * np.pi) * np.sign(np.cos(i)) - np.pi * np.sign(np.cos(i))
    if is_circular(target) or target.argp is not None:
        latitude = None if target.true_anomaly is None else target.true_anomaly + (target.argp or 0.0)
        angles += [(argp, target.argp, e), (argp + anomaly, latitude, 1.0)]
    else:
        angles.append((anomaly, target.true_anomaly, e))
    if any(value is not None for value in (target.f, target.g, target.h, target.k, target.true_longitude)):
        _, f, g, h, k, longitude = cartesian_to_equinoctial(mu, position, velocity)
        values += [(f, target.f), (g, target.g), (h, target.h), (k, target.k)]
        angles.append((longitude, target.true_longitude, 1.0))
    misses += [value - wanted for value, wanted in values if wanted is not None]
    misses += [
        2 * np.sin((value - wanted) / 2) * weight for value, wanted, weight in angles if wanted is not None
    ]
    return float(np.max(np.abs(misses), initial=0))
