"""The [start] and [target] tables: every way to state a closed orbit by its elements, reduced to one."""

import math
from dataclasses import dataclass

import numpy as np

from extremal.models.astro.bodies import Body
from extremal.models.astro.elements import (
    Array,
    cartesian_to_classical,
    classical_to_cartesian,
    true_anomaly_of,
)
from extremal.models.inputs.table import Table

ENERGY_KEYS = ("a", "altitude", "period", "mean_motion", "c3")
_SIZES = (*ENERGY_KEYS, "p", "periapsis_altitude", "apoapsis_altitude")
SHAPE_KEYS, PLACE_KEYS = (*_SIZES, "e"), ("true_anomaly", "mean_anomaly", "true_longitude")
ELEMENT_KINDS = (
    dict.fromkeys(_SIZES, "length")
    | {"period": "time", "mean_motion": "angular_rate", "c3": "specific_energy"}
    | dict.fromkeys(("e", "f", "g", "h", "k"), "number")
    | dict.fromkeys(("i", "raan", "argp", *PLACE_KEYS), "angle")
)
ORBIT_KEYS = (*ELEMENT_KINDS, "position", "velocity")
_APSES = ("periapsis", "perigee", "pericenter", "pericentre")
ALIASES = (
    dict.fromkeys(("semi_major_axis", "semimajor_axis", "sma"), "a")
    | dict.fromkeys(("eccentricity", "ecc"), "e")
    | dict.fromkeys(("inclination", "inc"), "i")
    | dict.fromkeys(
        ("right_ascension_of_ascending_node", "ra_of_asc_node", "longitude_of_ascending_node"), "raan"
    )
    | {f"{word}_of_{apse}": "argp" for word in ("argument", "arg") for apse in _APSES}
    | {
        "semi_latus_rectum": "p",
        "perigee_altitude": "periapsis_altitude",
        "apogee_altitude": "apoapsis_altitude",
    }
)

_ROUNDING = 1e-12  # relative; lets an orbit touch the surface, and "180 deg" be pi, after conversion
_RECTILINEAR = 1e-7  # sine of the angle between r and v below which 1 - e is lost in rounding


@dataclass(frozen=True)
class Target:
    """What must hold on arrival; None is free.

    At most one of a, p, c3, periapsis and apoapsis (radii) is set. Only a stands with e, or p if the orbit
    is open; and c3 is never negative. `position` is set only when the velocity is free, and stands alone.
    """

    a: float | None = None
    p: float | None = None
    periapsis: float | None = None
    apoapsis: float | None = None
    e: float | None = None
    i: float | None = None
    raan: float | None = None
    argp: float | None = None
    true_anomaly: float | None = None
    f: float | None = None
    g: float | None = None
    h: float | None = None
    k: float | None = None
    true_longitude: float | None = None
    position: tuple[float, ...] | None = None
    c3: float | None = None


def read_start(table: Table, body: Body, extra_keys: tuple[str, ...] = ()) -> tuple[Array, Array]:
    """Position and velocity. Omitted angles are zero, and so is e beside `a`, `altitude` or `p`."""
    table = table.aliased(ALIASES)
    table.allow(*ORBIT_KEYS, *extra_keys)
    if table.has("position") or table.has("velocity"):
        return read_state(table, body)
    values = _given(table, body)
    for pair in ("fg", "hk"):
        if values.keys() & set(pair):
            values = dict.fromkeys(pair, 0.0) | values
    if not any(table.has(key) for key in _SIZES):
        raise table.error(
            "a",
            "missing; give the orbit's size as a, altitude, p, or periapsis_altitude with "
            "apoapsis_altitude, or give position and velocity",
        )
    values = _normalised(table, body, values)
    values = _normalised_shape(table, body, {"i": 0.0, "raan": 0.0} | values)
    if "e" not in values:
        for key, other in (("periapsis", "apoapsis"), ("apoapsis", "periapsis")):
            if key in values:
                raise table.error(f"{other}_altitude", f"missing; {key}_altitude needs it, or e")
        values = _normalised_shape(table, body, values | {"e": 0.0})
    a, e, i, raan, argp = (values.get(key, 0.0) for key in ("a", "e", "i", "raan", "argp"))
    values = _with_true_anomaly(table, values)
    anomaly = values.get("true_anomaly", 0.0)
    if "true_longitude" in values:
        anomaly = values["true_longitude"] - raan - argp
    elif "true_anomaly" not in values and any(table.has(key) for key in "fghk"):
        anomaly = -raan - argp  # in the equinoctial form the omitted angle is the true longitude
    return classical_to_cartesian(body.mu, a, e, i, raan, argp, anomaly)


def read_target(table: Table, body: Body) -> Target:
    """The target, in classical elements wherever the given values determine them."""
    table = table.aliased(ALIASES)
    table.allow(*ORBIT_KEYS)
    if table.has("velocity"):
        elements = cartesian_to_classical(body.mu, *read_state(table, body))
        return Target(**{key: float(value) for key, value in elements._asdict().items()}, position=None)
    if table.has("position"):
        return Target(position=tuple(_position(table, body).tolist()))
    values = _given(table, body)
    if not values:
        raise table.error("", "is empty or missing; give at least one element to reach, such as a, e or i")
    return Target(**_with_true_anomaly(table, _normalised(table, body, values)), position=None)


def _with_true_anomaly(table: Table, values: dict[str, float]) -> dict[str, float]:
    if "mean_anomaly" not in values:
        return values
    if "e" not in values:
        raise table.error("mean_anomaly", "needs the eccentricity; give e, or true_anomaly in its place")
    rest = {name: value for name, value in values.items() if name != "mean_anomaly"}
    return rest | {"true_anomaly": true_anomaly_of(values["mean_anomaly"], values["e"])}


def _length(table: Table, value: float) -> str:
    return f"{value:.7g}" if table.canonical else f"{value / 1e3:.7g} km"


def _position(table: Table, body: Body) -> Array:
    if not table.has("position"):
        raise table.error("position", "missing; a velocity needs the position where it holds")
    for key in ELEMENT_KINDS:
        if table.has(key):
            raise table.error(key, "conflicts with position; give either elements or position and velocity")
    position = table.vector("position", "length")
    distance = float(np.linalg.norm(position))
    if distance == 0 or distance < body.radius * (1 - _ROUNDING):
        raise table.error(
            "position",
            f"is inside the body: {_length(table, distance)} from its centre, "
            f"and its radius is {_length(table, body.radius)}",
        )
    return position


def read_state(table: Table, body: Body, bound: bool = True) -> tuple[Array, Array]:
    r, v = _position(table, body), table.vector("velocity", "speed")
    distance, speed = np.linalg.norm(r), np.linalg.norm(v)
    escape = math.sqrt(2 * body.mu / distance)
    if bound and speed >= escape:
        raise table.error(
            "velocity",
            f"is {speed / escape:.4g} times the escape speed there; the orbit must be bound (e < 1)",
        )
    if np.linalg.norm(np.cross(r, v)) <= _RECTILINEAR * distance * escape:
        raise table.error("velocity", "is zero or along the position, so the orbit is a line with no plane")
    p = np.sum(np.cross(r, v) ** 2) / body.mu
    require_clearance(table, body, "velocity", p / (1 + cartesian_to_classical(body.mu, r, v).e))
    return r, v


def require_clearance(table: Table, body: Body, key: str, periapsis: float) -> None:
    if periapsis <= 0 or periapsis < body.radius * (1 - _ROUNDING):
        hint = f"; {key} counts from the centre, altitude from the surface" if key in ("a", "p") else ""
        raise table.error(
            key,
            f"puts the periapsis inside the body: at most {_length(table, periapsis)} from its centre, "
            f"and its radius is {_length(table, body.radius)}{hint}",
        )


def _given(table: Table, body: Body) -> dict[str, float]:
    """The elements under Target's names, each checked on its own, with altitudes turned into radii."""
    values = {
        key: table.quantity(key, kind, positive=key in ("a", "p", "period", "mean_motion"))
        for key, kind in ELEMENT_KINDS.items()
        if table.has(key)
    }
    if not 0 <= values.get("e", 0) < 1:
        raise table.error("e", f"must be at least 0 and below 1 (a bound orbit), not {values['e']:g}")
    if (e := math.hypot(values.get("f", 0), values.get("g", 0))) >= 1:
        key = max("fg", key=lambda name: abs(values.get(name, 0)))
        raise table.error(key, f"f and g give e = {e:g}; it must be below 1 (a bound orbit)")
    if "i" in values:
        if not 0 <= values["i"] <= math.pi * (1 + _ROUNDING):
            raise table.error("i", f"must lie from 0 to 180 deg, not {math.degrees(values['i']):.10g} deg")
        values["i"] = min(values["i"], math.pi)
    _refuse_together(table, ("altitude",), tuple(key for key in _SIZES if key != "altitude"), "the size")
    for number, key in enumerate(ENERGY_KEYS):
        _refuse_together(table, (key,), ENERGY_KEYS[number + 1 :], "the size")
    if values.get("c3", -1) >= 0:
        raise table.error("c3", "must be negative (a bound orbit)")
    if "c3" in values:
        values["a"] = -body.mu / values.pop("c3")
    if "period" in values:
        values["mean_motion"] = math.tau / values.pop("period")
    if "mean_motion" in values:
        values["a"] = (body.mu / values.pop("mean_motion") ** 2) ** (1 / 3)
    if "altitude" in values and not values.keys() & set("efg"):
        values["e"] = 0.0
    for key, name in (
        ("altitude", "a"),
        ("periapsis_altitude", "periapsis"),
        ("apoapsis_altitude", "apoapsis"),
    ):
        if key in values:
            if body.radius == 0:
                raise table.error(key, "an altitude needs the body's radius; give body.radius")
            values[name] = body.radius + values.pop(key)
            require_clearance(table, body, key, values[name])
    return values


def _refuse_together(table: Table, first: tuple[str, ...], second: tuple[str, ...], what: str) -> None:
    for one in filter(table.has, first):
        for other in filter(table.has, second):
            raise table.error(other, f"conflicts with {one}: both set {what}; keep one")


def _normalised(table: Table, body: Body, values: dict[str, float]) -> dict[str, float]:
    _refuse_together(table, ("f", "g"), ("e",), "the eccentricity")
    _refuse_together(table, ("f", "g"), ("argp",), "the direction of periapsis")
    _refuse_together(table, ("h", "k"), ("i", "raan"), "the orbit's plane")
    for number, key in enumerate(PLACE_KEYS):
        _refuse_together(table, (key,), PLACE_KEYS[number + 1 :], "the place on the orbit")
    shape = [key for key in SHAPE_KEYS if table.has(key)]
    shape += [key for key in "fg" if table.has(key)][:1]
    if len(shape) > 2:
        raise table.error(shape[2], f"is one too many: {shape[0]} and {shape[1]} already fix size and shape")
    values = dict(values)
    if "h" in values and "k" in values:
        h, k = values.pop("h"), values.pop("k")
        values["i"] = 2 * math.atan(math.hypot(h, k))
        values["raan"] = math.atan2(k, h) % math.tau if h or k else 0.0
    values = _normalised_shape(table, body, values)
    if values.keys() >= {"true_longitude", "raan", "argp"}:
        values["true_anomaly"] = (values.pop("true_longitude") - values["raan"] - values["argp"]) % math.tau
    return values


def _normalised_shape(table: Table, body: Body, values: dict[str, float]) -> dict[str, float]:
    """Turn f and g into e and argp where the rest allows it, and any two measures of shape into a and e."""
    values = dict(values)
    sizes = [name for name in ("a", "p", "periapsis", "apoapsis") if name in values]
    if "f" in values and "g" in values:
        f, g = values["f"], values["g"]
        complete = bool(sizes) and "i" in values and "raan" in values
        if complete or not (f or g):
            del values["f"], values["g"]
            values["e"] = math.hypot(f, g)
        if complete:
            values["argp"] = (math.atan2(g, f) - values["raan"]) % math.tau if f or g else 0.0
    if not sizes:
        return values
    keys = [key for key in _SIZES if table.has(key)]
    if len(sizes) == 2:
        values["e"] = eccentricity_between(sizes[0], sizes[1], values[sizes[0]] / values[sizes[1]])
        if not 0 <= values["e"] < 1:
            raise table.error(
                keys[1],
                f"fits no ellipse together with {keys[0]}; as radii they must keep the order "
                "periapsis <= p <= a <= apoapsis, with p < 2 periapsis and apoapsis < 2 a",
            )
    # With e free, this is the least eccentricity allowed, and so the highest periapsis.
    e = values.get("e", math.hypot(values.get("f", 0), values.get("g", 0)))
    a = values[sizes[0]] / {"a": 1, "p": (1 - e) * (1 + e), "periapsis": 1 - e, "apoapsis": 1 + e}[sizes[0]]
    require_clearance(table, body, keys[0], a * (1 - e))
    if "e" in values:
        return {name: value for name, value in values.items() if name not in sizes} | {"a": a}
    return values


def eccentricity_between(first: str, second: str, ratio: float) -> float:
    """e from the ratio of two lengths of an ellipse; outside [0, 1) if there is no such ellipse."""
    if abs(ratio - 1) < _ROUNDING:
        return 0.0
    match first, second:
        case "a", "p":
            return math.sqrt(1 - 1 / ratio) if ratio > 1 else -1.0
        case "a", "periapsis":
            return 1 - 1 / ratio
        case "a", "apoapsis":
            return 1 / ratio - 1
        case "p", "periapsis":
            return ratio - 1
        case "p", "apoapsis":
            return 1 - ratio
        case _:
            return (1 - ratio) / (1 + ratio)
