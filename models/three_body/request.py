"""A three-body flight as its problem file asks for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from extremal.models.astro.bodies import Body
from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.astro.ends.open_orbits import target_at_state
from extremal.models.astro.ends.orbit_input import ALIASES, ORBIT_KEYS, Target
from extremal.models.astro.ends.reading import Scene, read_arrival, read_departure
from extremal.models.astro.spacecraft import Goal, Spacecraft, read_goal, read_spacecraft
from extremal.models.core.arrays import Array
from extremal.models.core.ocp import Side
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import DAY
from extremal.models.three_body.families import FAMILIES, OutOfRange, orbit_of
from extremal.models.three_body.periodic import PeriodicOrbit, orbit_through
from extremal.models.three_body.spiral import BoundRequest, OtherBody, Spiral, outer_size
from extremal.models.three_body.system import POINTS, System, read_system

# A state counts as the start of a spiral if full thrust takes this many revolutions to leave its body.
_FEWEST_REVOLUTIONS = 1.5
# A state that is moved further than this to be periodic gets a warning; further than the second, it is
# refused.
_NOTED_SHIFT, _GREATEST_SHIFT = 1e-6, 5e-3
_FARTHEST = 20.0


class End(NamedTuple):
    """It is any place on a periodic `orbit`; or it is that of a `spiral`; or else it is the `state`.

    With either of the others, `state` is a typical one.
    """

    state: Array
    orbit: PeriodicOrbit | None = None
    spiral: Spiral | None = None


@dataclass(frozen=True, eq=False)
class Voyage:
    """`floors` are the least distances from the two bodies, zero if there is no limit."""

    system: System
    craft: Spacecraft
    goal: Goal
    ends: tuple[End, End]
    floors: Array
    warnings: tuple[str, ...] = ()

    @property
    def acceleration(self) -> float:
        return self.craft.acceleration / self.system.units.acceleration

    def burn_time(self, delta_v: Array) -> Array:
        """In the system's units."""
        return self.craft.burn_time(np.asarray(delta_v) * self.system.units.speed) / self.system.units.time

    @cached_property
    def size(self) -> float:
        """That of the region flown in, which is also a typical speed there."""
        farthest = max(self.system.distances(end.state)[1] for end in self.ends)
        return float(np.clip(farthest, self.system.hill, 0.6))

    @cached_property
    def planar(self) -> bool:
        return not any(np.abs(end.state[[2, 5]]).max() > 1e-12 for end in self.ends)

    @cached_property
    def delta_v(self) -> Array:
        """Roughly, of the spiral at the start, of the three-body part, and of the spiral at the target."""
        spirals = [end.spiral for end in self.ends]
        first, last = (0.0 if s is None else s.length * (s.speeds[0] - s.speeds[1]) for s in spirals)
        leaving = sum(s.length * s.speeds[1] * (0.6 if s.body else 0.4) for s in spirals if s)
        return np.array(
            [first, leaving or min(self.size, 0.3) * (2 if self.goal.duration is None else 1), last]
        )

    @property
    def least_delta_v(self) -> float:
        """Roughly, with time to spare: what changes the Jacobi constant, and some more to steer."""
        if any(end.spiral for end in self.ends):
            return float(self.delta_v.sum())
        states = np.array([end.state for end in self.ends])
        speed = max(float(np.linalg.norm(states[:, 3:], axis=1).mean()), self.size)
        return float(np.ptp(self.system.jacobi(states))) / (2 * speed) + 0.15 * self.size

    @cached_property
    def duration(self) -> float:
        """The longest that is allowed, or roughly the least that is needed."""
        if self.goal.duration:
            return self.goal.duration[1] / self.system.units.time
        return float(
            max(self.burn_time(self.delta_v.sum()), min(np.sqrt(4 * self.size / self.acceleration), 3))
        )


def _periodic(table: Table, system: System, state: Array, warnings: list[str]) -> End:
    orbit = orbit_through(system, state)
    shift = np.inf if orbit is None else float(np.abs(orbit.state - state).max())
    if orbit is None or shift > _GREATEST_SHIFT:
        raise table.error(
            "periodic", "a coast from this state does not return to it; check the state and the mass ratio"
        )
    if shift > _NOTED_SHIFT:
        warnings.append(f"The {table.path}'s state was moved by {shift:.1e} to lie on a periodic orbit.")
    return End(orbit.state, orbit)


def _family(table: Table, system: System) -> End:
    family = table.choice("family", FAMILIES)
    table.allow(
        "family", "period", "jacobi", *["point"] * (family != "dro"), *["branch"] * (family == "halo")
    )
    point = "" if family == "dro" else table.choice("point", POINTS)
    south = family == "halo" and table.choice("branch", ("north", "south")) == "south"
    if table.has("period") == table.has("jacobi"):
        raise table.error("period", "give either period or jacobi, to say which orbit of the family is meant")
    key, unit = ("period", system.units.time) if table.has("period") else ("jacobi", 1.0)
    wanted = table.quantity(key, "time", positive=True) if key == "period" else table.number(key)
    try:
        orbit = orbit_of(system, family, point, south, key, wanted / unit)
    except OutOfRange as known:
        size, name = (DAY / unit, " d") if key == "period" and not table.canonical else (1.0, "")
        what = f"{family} orbits{f' at {point}' * bool(point)}"
        if np.isnan(known.low):
            raise table.error("family", f"no {what} were found in this system") from None
        values = f"{known.low / size:.6g} to {known.high / size:.6g}{name}"
        raise table.error(key, f"is not that of any of the {what}, which run from {values}") from None
    return End(orbit.state, orbit)


@dataclass(frozen=True, eq=False)
class _Reader:
    system: System
    craft: Spacecraft
    goal: Goal
    floors: Array
    warnings: list[str]

    def _body(self, body: int) -> Body:
        units = self.system.units
        return Body(
            "",
            self.system.masses[body] * units.length**3 / units.time**2,
            self.system.radii[body] * units.length,
        )

    def _request(self, body: int, position: Array, velocity: Array, target: Target) -> BoundRequest:
        masses, units = self.system.masses, self.system.units
        pull = OtherBody(
            (-1 if body else 1) / float(np.cbrt(masses[body])), float(masses[1 - body] / masses[body])
        )
        return BoundRequest(
            *(self._body(body), self.craft, self.goal, position, velocity, target),
            forces=(pull,),
            min_radius=self.floors[body] * units.length,
            canonical=units.canonical,
            system_time=units.time,
        )

    def _about(self, table: Table, side: Side) -> End:
        system, names = (
            self.system,
            {"primary": 0, "secondary": 1} | {name: n for n, name in enumerate(self.system.names)},
        )
        body, rest = names[table.choice("about", names)], table.without("about")
        table.aliased(ALIASES).allow("about", *ORBIT_KEYS)
        scene = Scene(self._body(body), None, (), self.warnings)
        if side == Side.START:
            start = read_departure(rest, scene, Target())
            own = target_at_state(scene.body.mu, start.position, start.velocity)
            request = replace(self._request(body, start.position, start.velocity, own), departure=start.free)
        else:
            end, size = read_arrival(rest, scene), outer_size(system, body) * system.units.length
            # The guesses keep what the target leaves free near the values of this orbit.
            circle = np.array([size, 0, 0]), np.array([0, np.sqrt(scene.body.mu / size), 0])
            request = replace(self._request(body, *circle, end.orbit), arrival=None if end.is_plain else end)
        spiral = Spiral(system, body, side, request)
        p, f, g = spiral.elements[:3]
        if request.is_open or p * spiral.length > (1 - np.hypot(f, g)) * (system.hill if body else 1.0):
            raise table.error(
                "about",
                "the orbit reaches beyond that body's own region; give the state in the rotating frame",
            )
        return End(spiral.states_of(spiral.elements[None], np.zeros(1))[0], spiral=spiral)

    def _spiral_from(self, state: Array, side: Side) -> Spiral | None:
        """If the state lies so deep by a body that the flight must wind about that."""
        system, units = self.system, self.system.units
        for body, mass in enumerate(system.masses):
            r, v = system.about(body, state[None], np.zeros(1)).reshape(2, 3)
            a, e, *_ = cartesian_to_classical(mass, r, v) if np.cross(r, v).any() else (0.0, 1.0)
            if not (0 < a < outer_size(system, body) and e < 0.95):
                continue
            turns = (
                mass
                * (a**-2 - outer_size(system, body) ** -2)
                / (8 * np.pi * self.craft.acceleration / units.acceleration)
            )
            if turns >= _FEWEST_REVOLUTIONS:
                r, v = r * units.length, v * units.speed
                return Spiral(
                    system, body, side, self._request(body, r, v, target_at_state(self._body(body).mu, r, v))
                )
        return None

    def end(self, table: Table, side: Side) -> End:
        if table.has("family"):
            end = _family(table, self.system)
        elif table.has("about"):
            end = self._about(table, side)
        else:
            table.allow("state", "periodic", "family", "about")
            if not table.has("state"):
                raise table.error(
                    "state", "missing; give state, or a family of periodic orbits, or about with elements"
                )
            state = table.vector("state", "number", 6)
            if not (np.abs(state).max() < 1e3 and 1e-9 < self.system.distances(state).min() < _FARTHEST):
                raise table.error(
                    "state", "must be in units of the bodies' distance and period, and not at either centre"
                )
            periodic = table.flag("periodic")
            end = (
                _periodic(table, self.system, state, self.warnings)
                if periodic
                else End(state, None, self._spiral_from(state, side))
            )
        highest = self.system.distances(end.orbit.points if end.orbit else end.state[None]).max(axis=0)
        if end.spiral and side == Side.END:
            p, f, g = end.spiral.elements[:3]
            highest[end.spiral.body] = end.spiral.length * p / (1 - np.hypot(f, g))
        for name in np.array(self.system.names)[highest < self.floors * (1 - 1e-12)]:
            raise table.error("", f"lies under the surface of the {name}, or below min_altitude")
        return end


def read_voyage(problem: Table) -> Voyage:
    problem.allow(
        "name", "model", "units", "minimize", "duration", "system", "spacecraft", "start", "target", "limits"
    )
    goal, system = (
        read_goal(problem, ("time", "propellant")),
        read_system(problem.table("system", required=True)),
    )
    craft, limits = read_spacecraft(problem, goal), problem.table("limits")
    limits.allow("min_altitude")
    if (altitude := limits.quantity("min_altitude", "length", 0.0)) < 0:
        raise limits.error("min_altitude", "is below the surface; give zero or more")
    reader = _Reader(system, craft, goal, np.add(system.radii, altitude / system.units.length), [])
    start, target = (
        reader.end(problem.table(name, required=True), side)
        for name, side in zip(("start", "target"), Side, strict=True)
    )
    if goal.duration is None and np.array_equal(start.state, target.state):
        raise problem.error("target", "is the start itself, so the least time is zero")
    return Voyage(system, craft, goal, (start, target), reader.floors, tuple(reader.warnings))
