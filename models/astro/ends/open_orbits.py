"""Ends on a parabola or a hyperbola."""

import math
from dataclasses import replace

import numpy as np

from extremal.models.astro.bodies import Body
from extremal.models.astro.elements import cartesian_to_classical, conic_to_cartesian
from extremal.models.astro.ends.orbit_input import (
    ORBIT_KEYS,
    SHAPE_KEYS,
    Target,
    read_state,
    read_target,
    require_clearance,
)
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table

_OPEN_KEYS = ("c3", "a", "e", "p", "periapsis_altitude")


def is_open(table: Table, body: Body) -> bool:
    if table.has("velocity") and table.has("position"):
        r, v = table.vector("position", "length"), table.vector("velocity", "speed")
        return bool(np.linalg.norm(r) * (v @ v) >= 2 * body.mu)
    unbound = table.quantity("c3", "specific_energy", -1.0) >= 0 or table.number("e", 0.0) >= 1
    return unbound or (table.quantity("a", "length", 1.0) < 0 and table.number("e", 1.0) >= 1)


def target_at_state(mu: float, r: Array, v: Array) -> Target:
    """The target that only this state meets."""
    a, e, i, raan, argp, anomaly = map(float, cartesian_to_classical(mu, r, v))
    found = Target(e=e, i=i, raan=raan, argp=argp, true_anomaly=anomaly)
    return replace(found, a=a) if e < 1 else replace(found, p=float(np.sum(np.cross(r, v) ** 2) / mu))


def _shape(table: Table, body: Body) -> dict[str, float]:
    """c3 or e alone, or else p and e."""
    for key in (*SHAPE_KEYS, "f", "g", "mean_anomaly"):
        if table.has(key) and key not in _OPEN_KEYS:
            raise table.error(key, f"has no meaning on an open orbit; use two of {', '.join(_OPEN_KEYS)}")
    given = list(filter(table.has, _OPEN_KEYS))
    if len(given) > 2 or given == ["c3", "a"]:
        raise table.error(given[-1], f"is one too many beside {' and '.join(given[:-1])}; remove one")
    c3, e = table.quantity("c3", "specific_energy", None), table.number("e", None)
    if table.has("a"):
        c3 = -body.mu / (table.quantity("a", "length") or math.nan)
    p, low = table.quantity("p", "length", None, positive=True), None
    if table.has("periapsis_altitude"):
        low = body.radius + table.quantity("periapsis_altitude", "length")
    if len(given) == 1:
        return {"c3": c3} if c3 is not None else {"e": table.number("e")}
    if c3 is not None and e is not None:
        if not (c3 > 0 and e > 1):
            cause = "a hyperbola has e > 1, a < 0 and c3 > 0, and a parabola needs p or its periapsis"
            raise table.error("e", f"fixes no orbit together with {given[0]}: {cause}")
        p = (e**2 - 1) * body.mu / c3
    elif c3 is not None:
        e = 1 + (low or 0) * c3 / body.mu if p is None else math.sqrt(1 + p * c3 / body.mu)
    assert e is not None
    p = (low or 0) * (1 + e) if p is None else p
    require_clearance(table, body, given[-1], p / (1 + e))
    return {"p": p, "e": e}


def read_open_target(table: Table, body: Body) -> Target:
    table.allow(*ORBIT_KEYS)
    if table.has("velocity"):
        return target_at_state(body.mu, *read_state(table, body, bound=False))
    shape, rest = _shape(table, body), table.without(*_OPEN_KEYS)
    angles = read_target(rest, body) if any(map(rest.has, ORBIT_KEYS)) else Target()
    target = replace(angles, c3=shape.get("c3"), p=shape.get("p"), e=shape.get("e"))
    if target.e and target.true_anomaly is not None and 1 + target.e * math.cos(target.true_anomaly) <= 1e-9:
        limit = math.degrees(math.acos(-1 / target.e))
        raise table.error(
            "true_anomaly", f"is beyond the orbit's asymptotes, at {limit:.6g} deg to each side"
        )
    return target


def read_open_start(table: Table, body: Body) -> tuple[Array, Array]:
    """Omitted angles are zero."""
    if table.has("velocity"):
        table.allow(*ORBIT_KEYS)
        return read_state(table, body, bound=False)
    for key in filter(table.has, ("h", "k", "true_longitude")):
        raise table.error(key, "is not read for an open start; give i, raan, argp and true_anomaly")
    orbit = read_open_target(table, body)
    if orbit.p is None or orbit.e is None:
        raise table.error("periapsis_altitude", "missing; an open start needs it, or p, for its size")
    angles = (angle or 0.0 for angle in (orbit.i, orbit.raan, orbit.argp, orbit.true_anomaly))
    return conic_to_cartesian(body.mu, orbit.p, orbit.e, *angles)
