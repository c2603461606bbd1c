"""A target's ranges: as inequalities, as a distance, and as single values for the first guesses."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_classical, cartesian_to_equinoctial
from extremal.models.astro.ends.orbit_input import Target, eccentricity_between
from extremal.models.astro.ends.ranges import PERIODIC, Ranges
from extremal.models.astro.gauss import Orbit, plane_axes
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Units
from extremal.models.core.ocp import Constants

_LENGTHS = ("p", "periapsis", "apoapsis")


def _beyond_radius(square: ca.SX, radius: ca.SX) -> ca.SX:
    """About the length less `radius`. On their squares, Newton's method only creeps up to a small circle."""
    return ca.sqrt(square + (radius / 10) ** 2) - np.sqrt(1.01) * radius


def range_conditions(
    ranges: Ranges, orbit: Orbit, axes: ca.SX, over: ca.SX | None, units: Units, constants: Constants
) -> list[ca.SX]:
    """`over` is the craft's direction in the body's own axes. A bound that always holds is left out."""
    normal, eccentricity, radial = (
        axes @ v for v in (orbit.plane[:, 2], orbit.eccentricity, orbit.local[:, 0])
    )
    square, node = orbit.f**2 + orbit.g**2, ca.vertcat(-normal[1], normal[0], 0)
    h, k = -normal[1] / (1 + normal[2]), normal[0] / (1 + normal[2])
    plane, e = plane_axes(h, k)[:, :2].T, ca.sqrt(square + 1e-24)
    directions = {
        "raan": node,
        "argp": ca.horzcat(node, ca.cross(normal, node)).T @ eccentricity,
        "true_anomaly": ca.vertcat(orbit.along, orbit.across),
        "true_longitude": plane @ radial,
        "longitude": over,
    }
    f, g = ca.vertsplit(plane @ eccentricity)

    def excess(name: str, value: float) -> ca.SX:
        """Of the same sign as the orbit's own value less that one."""
        sense = 1.0 if value < np.pi / 2 else -1.0
        bound = constants(
            name, value / (units.length if name in _LENGTHS else units.speed**2 if name == "c3" else 1)
        )
        return {
            "c3": (square - 1) / orbit.p - bound,
            "p": orbit.p / bound - 1,
            "periapsis": orbit.p / bound - 1 - e,
            "apoapsis": orbit.p / bound - 1 + e,
            "e": _beyond_radius(square, bound),
            "i": sense * _beyond_radius(2 - 2 * sense * normal[2], ca.sqrt(2 - 2 * sense * ca.cos(bound))),
            **{key: own - bound for key, own in zip("fghk", (f, g, h, k), strict=True)},
        }[name]

    found = []
    for name, (low, high) in ranges.items():
        if (direction := directions.get(name)) is not None:
            middle, half = ca.vertsplit(constants(name, [(low + high) / 2, (high - low) / 2]))
            x, y, cos, sin = direction[0], direction[1], ca.cos(middle), ca.sin(middle)
            offset = ca.atan2(y * cos - x * sin, x * cos + y * sin)
            found += [offset - half, -offset - half]
        else:
            found += [] if name in ("e", "i") and low == 0 else [-excess(name, low)]
            found += [] if name == "i" and high == np.pi else [excess(name, high)]
    return found


def _values(mu: float, position: Array, velocity: Array) -> dict[str, float]:
    classical = cartesian_to_classical(mu, position, velocity)
    p, *equinoctial = cartesian_to_equinoctial(mu, position, velocity)
    return {
        **classical._asdict(),
        **dict(zip(("f", "g", "h", "k", "true_longitude"), equinoctial, strict=True)),
        "p": p,
        "c3": -mu / classical.a,
        "periapsis": p / (1 + classical.e),
        "apoapsis": p / (1 - classical.e) if classical.e < 1 else np.inf,
    }


def _nearest(name: str, value: float, low: float, high: float) -> tuple[float, float]:
    """The value, in the range's own turn if it is an angle; and the nearest within the range."""
    if name in PERIODIC:
        value = (value - (low + high) / 2 + np.pi) % (2 * np.pi) + (low + high) / 2 - np.pi
    return value, float(np.clip(value, low, high))


def range_miss(ranges: Ranges, mu: float, position: Array, velocity: Array, longitude: float) -> float:
    """The largest relative or angular distance of an inertial state from its ranges."""
    values = _values(mu, position, velocity) | {"longitude": longitude}
    sizes = {name: values[name] for name in _LENGTHS} | {"c3": mu / values["p"]}
    pairs = {name: _nearest(name, values[name], *bounds) for name, bounds in ranges.items()}
    return max((abs(own - best) / sizes.get(name, 1.0) for name, (own, best) in pairs.items()), default=0.0)


def within(target: Target, ranges: Ranges, mu: float, position: Array, velocity: Array) -> Target:
    """`target`, with the value of each range that is nearest to the start's."""
    values = _values(mu, position, velocity)
    chosen = {
        name: _nearest(name, values[name], *bounds)[1] for name, bounds in ranges.items() if name in values
    }
    if chosen.get("c3", 0) < 0:
        chosen["a"] = -mu / chosen.pop("c3")
    target = replace(target, **chosen)  # type: ignore[arg-type]
    sizes = [(name, size) for name in ("a", *_LENGTHS) if (size := getattr(target, name)) is not None]
    if len(sizes) > 1 and target.e is None:
        (first, size), (second, other) = sizes[:2]
        target = replace(target, e=float(np.clip(eccentricity_between(first, second, size / other), 0, 0.95)))
    return target
