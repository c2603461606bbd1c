"""A transfer as its problem file asks for it, and the units and axes in which it is solved."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from extremal.models.astro.bodies import Body, read_body
from extremal.models.astro.elements import cartesian_to_classical, cartesian_to_equinoctial
from extremal.models.astro.ends.mean_elements import to_mean
from extremal.models.astro.ends.messages import own_epoch
from extremal.models.astro.ends.orbit_input import Target
from extremal.models.astro.ends.reading import End, Scene, is_state, read_arrival, read_departure
from extremal.models.astro.forces.reading import read_forces
from extremal.models.astro.forces.sun import mean_distance
from extremal.models.astro.frames import in_frame
from extremal.models.astro.physics import Ephemeris, Force
from extremal.models.astro.spacecraft import (
    Goal,
    Spacecraft,
    read_electric_craft,
    read_goal,
    read_spacecraft,
    with_duty_cycle,
)
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Units
from extremal.models.core.revision import REVISION
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import ASTRONOMICAL_UNIT

# Time and the size of the result grow in proportion to the revolutions.
MOST_REVOLUTIONS = 50_000
# Equinoctial elements are singular at 180 degrees; beyond this inclination the axes are turned.
_STEEPEST = np.radians(130)
# The top-level keys of every model that flies from one orbit to another.
REQUEST_KEYS = (
    *("name", "model", "units", "minimize", "duration", "revolutions", "epoch"),
    *("body", "spacecraft", "start", "target", "limits"),
)
TRANSFER_KEYS = (*REQUEST_KEYS, "forces", "atmosphere", "frame", "solar_array", "via")


@dataclass(frozen=True, eq=False)
class Request:
    """In the problem's units and inertial frame. `min_radius` is the least radius that the path may have.

    `eclipse` is the Sun, if the body's shadow stops the engine. If the start is free, `departure` says how
    far, and the state is only a guess. If the target is more than fixed osculating values, `arrival` states
    it. `target` is then only what the guesses aim at: the arrival at `aim_time`, whose node and place move at
    `node_rate` and `place_rate`. `mean_ends` says of each end that no typed osculating element fixes it.
    """

    body: Body
    craft: Spacecraft
    goal: Goal
    position: Array
    velocity: Array
    target: Target
    revolutions: int | None = None
    epoch: datetime | None = None
    forces: tuple[Force, ...] = ()
    eclipse: Ephemeris | None = None
    min_radius: float = 0.0
    canonical: bool = False
    revision: int = REVISION
    departure: End | None = None
    arrival: End | None = None
    mean_ends: tuple[bool, bool] = (False, False)
    aim_time: float = 0.0
    node_rate: float = 0.0
    place_rate: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def scene(self) -> Scene:
        return Scene(self.body, self.epoch, self.forces, [])

    @property
    def from_mean(self) -> bool:
        """Whether averaging starts from the start's mean orbit."""
        return any(self.mean_ends) and not self.is_open

    @property
    def is_open(self) -> bool:
        """Whether either end is on a parabola or a hyperbola."""
        return bool(
            np.hypot(*self.start[1:3]) > 1 - 1e-12 or self.target.c3 is not None or (self.target.e or 0) >= 1
        )

    @cached_property
    def units(self) -> Units:
        """mu = 1, and the start's semi-latus rectum is 1."""
        length = float(np.sum(np.cross(self.position, self.velocity) ** 2) / self.body.mu)
        return Units(length, float(np.sqrt(length**3 / self.body.mu)), self.canonical)

    @property
    def oblateness(self) -> float:
        """J2 R^2 of all the forces, in the model's units."""
        return sum(force.oblateness for force in self.forces) / self.units.length**2

    @cached_property
    def axes(self) -> Array:
        """Takes vectors in the axes of the elements to the inertial frame; the identity if that will do."""
        start = cartesian_to_classical(self.body.mu, self.position, self.velocity)
        final = start.i if self.target.i is None else self.target.i
        if max(start.i, final) <= _STEEPEST:
            return np.eye(3)
        if min(start.i, final) >= np.pi - _STEEPEST:
            return np.diag([1.0, -1.0, -1.0])
        node = start.raan if self.target.raan is None else self.target.raan
        x = np.array([np.cos(node), np.sin(node), 0.0])
        z = np.cross(x, [0.0, 0.0, 1.0])
        halfway = z * np.sin(final) + [0.0, 0.0, np.cos(final)]
        normal = np.cross(self.position, self.velocity)
        halfway += normal / np.linalg.norm(normal)
        if np.linalg.norm(halfway) > 0.1:
            z = halfway / np.linalg.norm(halfway)
        x = np.cross(np.eye(3)[np.argmin(np.abs(z))], z)
        x /= np.linalg.norm(x)
        return np.column_stack([x, np.cross(z, x), z])

    def elements(self, position: Array, velocity: Array) -> Array:
        """(p, f, g, h, k, L) in the model's units and axes, from an inertial state."""
        units = self.units
        return cartesian_to_equinoctial(
            1.0, position @ self.axes / units.length, velocity @ self.axes / units.speed
        )

    @cached_property
    def start(self) -> Array:
        return self.elements(self.position, self.velocity)

    @cached_property
    def origin_state(self) -> tuple[Array, Array]:
        """The inertial state from which the estimates set out."""
        return to_mean(
            self.body.mu, self.scene.zonal if self.from_mean else None, self.position, self.velocity
        )

    @cached_property
    def origin(self) -> Array:
        """Its five slow elements, and the start's own longitude."""
        return np.append(self.elements(*self.origin_state)[:5], self.start[5])


def read_min_radius(problem: Table, radius: float, *places: tuple[str, float]) -> float:
    """The least radius allowed. Each of `places` is a name and a radius that must not lie below it."""
    limits = problem.table("limits")
    limits.allow("min_altitude")
    altitude = limits.quantity("min_altitude", "length", 0.0)
    if altitude < 0:
        raise limits.error("min_altitude", "is below the surface; give zero or more")
    for name, distance in places:
        if distance < (radius + altitude) * (1 - 1e-12):
            raise limits.error("min_altitude", f"is above {name}, so no path can keep to it")
    return radius + altitude


def read_conditions(
    problem: Table,
    body: Body,
    craft: Spacecraft,
    goal: Goal,
    position: Array,
    velocity: Array,
    target: Target,
    arrival: Array | None = None,
    surroundings: tuple[tuple[Force, ...], Ephemeris | None] | None = None,
) -> Request:
    """The request between two ends that a model has read, with its epoch, forces, revolutions and limits.

    `arrival` is the target's position, if it was given as one and `target` holds elements instead.
    `surroundings` are the forces and the Sun that casts a shadow, if they have been read already.
    """
    epoch = problem.epoch("epoch")
    forces, eclipse = surroundings or read_forces(problem, body)
    places = [("the start", float(np.linalg.norm(position)))]
    if (place := target.position if arrival is None else arrival) is not None:
        places.append(("the target", float(np.linalg.norm(place))))
    elif target.a is not None and target.e is not None:
        places.append(("the whole target orbit", target.a * (1 + target.e)))
    return Request(
        body,
        craft,
        goal,
        position,
        velocity,
        target,
        revolutions=problem.integer("revolutions", None, low=0, high=MOST_REVOLUTIONS),
        epoch=epoch,
        forces=forces,
        eclipse=eclipse,
        min_radius=read_min_radius(problem, body.radius, *places),
        canonical=problem.canonical,
        revision=problem.revision,
    )


def read_craft(problem: Table, goal: Goal, body: Body, distance: float = ASTRONOMICAL_UNIT) -> Spacecraft:
    """About the Sun, `distance` is a typical one. About another body, a solar array has that body's mean."""
    more, table, solar = (
        ("area", "drag_coefficient", "reflectivity", "duty_cycle"),
        problem.table("spacecraft"),
        body.name == "sun",
    )
    if table.has("thruster") or problem.has("solar_array"):
        if problem.has("solar_array") and not body.name:
            raise problem.error("solar_array", "needs a named body, for its distance from the Sun")
        distance = mean_distance(body.name) if body.name and not solar else distance
        craft = read_electric_craft(problem, goal, distance, not solar, *more)
    elif table.has("count"):
        raise table.error("count", 'is the number of thrusters; add one, such as thruster = "nstar"')
    else:
        craft = read_spacecraft(problem, goal, (*more, "thruster"))
    return with_duty_cycle(problem, craft, goal, scheduled=not solar)


def read_request(problem: Table) -> Request:
    problem.allow(*TRANSFER_KEYS)
    if not problem.has("epoch") and (own := own_epoch(problem.table("start"))):
        problem = problem.adding("epoch", own)
    goal = read_goal(problem, ("time", "propellant", "energy", "thrust"))
    body = in_frame(problem, read_body(problem.table("body")))
    craft = read_craft(problem, goal, body)
    first, last = (problem.table(name, required=True) for name in ("start", "target"))
    surroundings = read_forces(problem, body)
    scene = Scene(body, problem.epoch("epoch"), surroundings[0], [])
    end = read_arrival(last, scene)
    start = read_departure(first, scene, end.orbit)
    if craft.thruster:
        craft = read_craft(problem, goal, body, float(np.linalg.norm(start.position)))
    if start.free and problem.has("revolutions"):
        raise problem.error(
            "revolutions", 'cannot be counted from a start that is "free"; remove one of the two'
        )
    request = read_conditions(
        problem, body, craft, goal, start.position, start.velocity, end.orbit, None, surroundings
    )
    return replace(
        request,
        departure=start.free,
        arrival=None if end.is_plain else end,
        mean_ends=(start.mean or (end.mean and is_state(first)), end.mean),
        warnings=tuple(scene.warnings),
    )
