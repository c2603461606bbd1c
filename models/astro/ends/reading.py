"""A transfer's [start] and [target]: mean or osculating; fixed, free or moving; typed or from a message."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from typing import NamedTuple

import numpy as np

from extremal.models.astro.bodies import Body
from extremal.models.astro.elements import DEGENERATE, cartesian_to_classical
from extremal.models.astro.ends.coasting import coast
from extremal.models.astro.ends.mean_elements import to_mean, to_osculating
from extremal.models.astro.ends.messages import MESSAGE_KEYS, message_key, read_message
from extremal.models.astro.ends.open_orbits import is_open, read_open_start, read_open_target, target_at_state
from extremal.models.astro.ends.orbit_input import (
    ALIASES,
    ORBIT_KEYS,
    PLACE_KEYS,
    SHAPE_KEYS,
    Target,
    read_start,
    read_target,
    require_clearance,
)
from extremal.models.astro.ends.ranges import Ranges, read_ranges
from extremal.models.astro.forces.gravity import ThirdBody, Zonal
from extremal.models.astro.frames import (
    EARTH_SPIN,
    MEAN_SUN_RATE,
    earth_epoch,
    earth_fixed,
    elapsed,
    node_at_local_time,
)
from extremal.models.astro.physics import Force
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table

_KEYS = (*ORBIT_KEYS, "ltan", "longitude", "elements", "epoch", "file", "id", *MESSAGE_KEYS)
_PLACES = (*PLACE_KEYS, "longitude")
_MAY_BE_FREE = ("raan", "ltan", "argp", *_PLACES)


class Scene(NamedTuple):
    """What the ends are read against. Their `warnings` are added to the list."""

    body: Body
    epoch: datetime | None
    forces: tuple[Force, ...]
    warnings: list[str]

    @property
    def gravity(self) -> tuple[Force, ...]:
        return tuple(force for force in self.forces if isinstance(force, Zonal | ThirdBody))

    @property
    def zonal(self) -> Zonal | None:
        return next((force for force in self.forces if isinstance(force, Zonal)), None)


class Meridian(NamedTuple):
    """`axes` takes the problem's axes to the body's own at the start, and those then turn at `spin`."""

    axes: Array
    spin: float
    longitude: float | None


@dataclass(frozen=True, eq=False)
class End:
    """All that is asked of an end. `orbit` holds the single values, as they stand at the start of the flight.

    They are `mean` elements or osculating ones. The node turns at `node_rate`. With a `satellite`, its
    osculating state at the start, those elements of its orbit are matched that `orbit` has a value for.
    """

    orbit: Target
    mean: bool = False
    ranges: Ranges = field(default_factory=dict)
    node_rate: float = 0.0
    meridian: Meridian | None = None
    satellite: tuple[Array, Array] | None = None

    @property
    def moves(self) -> bool:
        return bool(self.node_rate or self.meridian or self.satellite)

    @property
    def is_plain(self) -> bool:
        return not (self.mean or self.ranges or self.moves)


class Start(NamedTuple):
    """The osculating state, or a first guess of it if the start is `free` to be any that meets an `End`."""

    position: Array
    velocity: Array
    mean: bool
    free: End | None


def is_state(table: Table) -> bool:
    """Whether the end is a position and a velocity, typed or from a message, and not elements."""
    return bool(message_key(table)) or table.has("position")


def _is_mean(table: Table, scene: Scene) -> bool:
    """Without a zonal field the two kinds are one."""
    mean = table.choice("elements", ("osculating", "mean"), "osculating") == "mean"
    for key in filter(table.has, ("position", *MESSAGE_KEYS) if mean else ()):
        raise table.error("elements", f"cannot be mean beside {key}, which gives the true state")
    if mean and is_open(table.without(*filter(table.is_list, ORBIT_KEYS)), scene.body):
        raise table.error("elements", "cannot be mean on an open orbit, which has no period")
    return mean and scene.zonal is not None


def _split_free(table: Table) -> tuple[Table, set[str]]:
    free = {key for key in _KEYS if str(table.raw(key)).strip().lower() == "free"} - {"file", "id"}
    for key in sorted(free - set(_MAY_BE_FREE)):
        raise table.error(key, f'cannot be "free" here; that is for {", ".join(_MAY_BE_FREE)}')
    return table.without(*free), free


def _local_time(table: Table, key: str, value: object) -> float:
    """In hours."""
    clock = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", str(value).strip())
    if not (clock and isinstance(value, str | time)):
        raise table.error(key, 'must be a time of day on the 24-hour clock, in quotes, such as "10:30"')
    return int(clock[1]) + int(clock[2]) / 60 + float(clock[3] or 0) / 3600


def _with_node(table: Table, scene: Scene, epoch: datetime | None) -> Table:
    """The table with `ltan` turned into the node at `epoch`."""
    if not table.has("ltan"):
        return table
    for key in filter(table.has, ("raan", *"fghk", "true_longitude", "position")):
        raise table.error("ltan", f"conflicts with {key}: both set the node; keep one")
    date, given = earth_epoch(table, "ltan", scene.body, epoch), table.raw("ltan")
    hours = [_local_time(table, "ltan", value) for value in (given if isinstance(given, list) else [given])]
    first = node_at_local_time(scene.body, date, hours[0])
    nodes = [f"{first + math.tau * ((later - hours[0]) / 24 % 1)!r} rad" for later in hours]
    return table.without("ltan").adding("raan", nodes if isinstance(given, list) else nodes[0], "ltan")


def _meridian(table: Table, scene: Scene, epoch: datetime | None) -> Meridian:
    for key in filter(table.has, (*PLACE_KEYS, "position")):
        raise table.error("longitude", f"conflicts with {key}: both set the place on the orbit; keep one")
    axes = earth_fixed(scene.body, earth_epoch(table, "longitude", scene.body, epoch))
    return Meridian(
        axes, EARTH_SPIN, None if table.is_list("longitude") else table.quantity("longitude", "angle")
    )


def _over_meridian(table: Table, scene: Scene, epoch: datetime | None) -> Table:
    """The table with `longitude` turned into the true anomaly that is over it at `epoch`."""
    axes, longitude = _meridian(table, scene, epoch).axes, table.quantity("longitude", "angle")
    table = table.without("longitude")
    towards, east = (
        np.array([[np.cos(longitude), np.sin(longitude), 0], [-np.sin(longitude), np.cos(longitude), 0]])
        @ axes
    )
    r, v = read_start(table.adding("true_anomaly", "0 rad"), scene.body)
    normal = np.cross(r, v) / np.linalg.norm(np.cross(r, v))
    place = np.cross(east, normal)
    if abs(place @ towards) < 1e-6:
        raise table.error("longitude", "is no one place on a polar orbit; give true_anomaly")
    place *= np.sign(place @ towards)
    return table.adding("true_anomaly", f"{math.atan2(place @ np.cross(normal, r), place @ r)!r} rad")


def _state(table: Table, scene: Scene, mean: bool, drifts: bool = False) -> tuple[Array, Array]:
    """The osculating state at the start of the flight. If it `drifts`, its elements count as mean."""
    body, since = scene.body, 0.0
    if key := message_key(table):
        for other in _KEYS:
            if table.has(other) and other not in (key, "elements"):
                raise table.error(other, f"conflicts with the {key.upper()}, which gives the whole state")
        r, v, since, warnings = read_message(table, body, scene.epoch)
        scene.warnings.extend(warnings)
        momentum = np.cross(r, v)
        e = cartesian_to_classical(body.mu, r, v).e if momentum.any() else 0.0
        require_clearance(table, body, key, float(momentum @ momentum / body.mu / (1 + e)))
    else:
        own = table.epoch("epoch")
        if own is not None:
            if scene.epoch is None:
                raise table.error("epoch", "needs the date of the start too; add epoch at the top")
            since = elapsed(scene.epoch, own)
        table = _with_node(table.without("elements", "epoch"), scene, own or scene.epoch)
        table = _over_meridian(table, scene, own or scene.epoch) if table.has("longitude") else table
        r, v = read_open_start(table, body) if is_open(table, body) else read_start(table, body)
        r, v = to_osculating(body.mu, scene.zonal, r, v) if mean or drifts else (r, v)
    _, positions, velocities = coast(body.mu, scene.gravity, r, v, since, 0.0, table.path)
    return positions[-1], velocities[-1]


def _prepared(table: Table, *more: str) -> Table:
    table = table.aliased(ALIASES)
    table.allow(*_KEYS, *more)
    if table.has("file") or table.has("id"):
        raise table.error("id" if table.has("id") else "file", "has a meaning only with a file to be read")
    return table


def _orbit_of(scene: Scene, r: Array, v: Array, mean: bool) -> Target:
    orbit = target_at_state(scene.body.mu, *(to_mean(scene.body.mu, scene.zonal, r, v) if mean else (r, v)))
    return replace(orbit, e=0.0) if (orbit.e or 0) < DEGENERATE else orbit


def read_departure(table: Table, scene: Scene, target: Target) -> Start:
    """A free node or periapsis is first guessed to be the `target`'s."""
    table, free = _split_free(_prepared(table))
    mean, free = _is_mean(table, scene), {"raan" if key == "ltan" else key for key in free}
    for key in free & {"raan", "argp"}:
        for other in filter(table.has, ("position", "true_longitude", "longitude", *"fghk", *MESSAGE_KEYS)):
            raise table.error(key, f'cannot be "free" beside {other}, which depends on it')
        table = table.adding(key, f"{getattr(target, key) or 0.0!r} rad")
    for key in filter(table.has, _PLACES if free & set(_PLACES) else ()):
        raise table.error(key, 'conflicts with a place that is "free"; keep one')
    r, v = _state(table, scene, mean)
    if not free:
        return Start(r, v, mean, None)
    orbit = _orbit_of(scene, r, v, mean)
    if abs(math.sin(orbit.i or 0)) < DEGENERATE and "raan" in free:
        free = free - {"raan"} | {"argp"}
    if free & set(_PLACES) or (orbit.e == 0 and "argp" in free):
        orbit = replace(orbit, true_anomaly=None)
    orbit = replace(
        orbit, raan=None if "raan" in free else orbit.raan, argp=None if "argp" in free else orbit.argp
    )
    return Start(r, v, mean, End(orbit, mean))


def _moving(table: Table, scene: Scene, mean: bool, placeless: bool) -> End:
    """With a place it is a rendezvous. Mean orbits are matched then, since they fix the states."""
    for key in filter(table.is_list, (*SHAPE_KEYS, "i", "raan", "ltan", "argp", *_PLACES)):
        raise table.error(key, "cannot be a range in a moving target; give one value")
    whole = is_state(table)
    placed = not placeless and (whole or any(map(table.has, _PLACES)))
    if not (whole or any(map(table.has, "ihk"))):
        raise table.error("i", "missing; a moving target needs its size and inclination, which set its drift")
    r, v = _state(table, scene, mean, drifts=not (whole or placed))
    orbit = _orbit_of(scene, r, v, True)
    if orbit.a is None:
        raise table.error("", "is on an open orbit, and a moving target must be on a closed one")
    if placed or whole:
        orbit = orbit if placed else replace(orbit, true_anomaly=None)
        return End(orbit, scene.zonal is not None, satellite=(r, v))
    typed = read_target(_with_node(table, scene, scene.epoch).without("elements", "epoch"), scene.body)
    for key in filter(table.has, ("argp", *"fghk")):
        if typed.e is None or (key != "argp" and getattr(typed, key) is not None):
            raise table.error(key, "does not fix a moving orbit as it stands; give a, e, i, raan and argp")
    kept: Mapping[str, float | None] = {
        name: None if getattr(typed, name) is None else getattr(orbit, name) for name in ("e", "raan", "argp")
    }
    orbit = replace(orbit, e=kept["e"], raan=kept["raan"], argp=kept["argp"], true_anomaly=None)
    return End(orbit, mean, satellite=(r, v))


def read_arrival(table: Table, scene: Scene) -> End:
    table, free = _split_free(_prepared(table, "moving"))
    mean, moving, message = _is_mean(table, scene), table.flag("moving"), message_key(table)
    if message and table.has("moving") and not moving:
        raise table.error("moving", f"cannot be false for a {message.upper()}, whose orbit always moves")
    if moving or message:
        for key in sorted(free - set(_PLACES)) if is_state(table) else ():
            raise table.error(key, 'cannot be "free" beside a whole state; only the place on the orbit can')
        return _moving(table.without("moving"), scene, mean, bool(free & set(_PLACES)))
    if table.has("epoch"):
        raise table.error(
            "epoch", "says when a moving target's elements hold; add moving = true, or remove it"
        )
    node_rate = MEAN_SUN_RATE if table.has("ltan") else 0.0
    meridian = _meridian(table, scene, scene.epoch) if table.has("longitude") else None
    table, ranges = read_ranges(_with_node(table, scene, scene.epoch), scene.body)
    table = table.without("elements", "moving", "longitude")
    if is_open(table, scene.body):
        orbit = read_open_target(table, scene.body)
    elif (ranges or meridian) and not any(map(table.has, ORBIT_KEYS)):
        orbit = Target()
    else:
        orbit = read_target(table, scene.body)
    return End(orbit, mean, ranges, node_rate, meridian)
