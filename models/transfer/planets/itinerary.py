"""A flight by date, as its problem file asks for it: the launch window, and each body that it meets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from extremal.models.astro.bodies import read_body
from extremal.models.astro.elements import cartesian_to_equinoctial
from extremal.models.astro.ends.open_orbits import target_at_state
from extremal.models.astro.ends.orbit_input import PLACE_KEYS
from extremal.models.astro.ends.reading import End, Scene, read_arrival
from extremal.models.astro.ephemerides.jpl import Kernel, kernel_for, tdb_of
from extremal.models.astro.ephemerides.series import Series
from extremal.models.astro.forces.reading import read_forces
from extremal.models.astro.frames import in_frame
from extremal.models.astro.propulsion import SolarElectric
from extremal.models.astro.spacecraft import read_goal
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import ASTRONOMICAL_UNIT, DAY
from extremal.models.transfer.guess.blend import orbit_change
from extremal.models.transfer.guess.route import destination
from extremal.models.transfer.planets.orbiters import Orbiter, is_orbiter, read_orbiter, require_coverage
from extremal.models.transfer.request import TRANSFER_KEYS, Request, read_conditions, read_craft

_YEAR = 365.25 * DAY
# The series of the ephemerides, and the search, grow with the dates and the legs.
_LONGEST, _MOST_VIAS = 60 * _YEAR, 8
# The series aim at this share of the distance, and reach this far beyond the dates that are allowed.
_FIT_TOLERANCE, PADDING = 1e-8, 20 * DAY
# A least time is looked for within this many times a rough estimate.
_HORIZON = 3.0


class Kind(StrEnum):
    DEPARTURE = "departure"
    FLYBY = "flyby"
    STAY = "stay"
    ARRIVAL = "arrival"


@dataclass(frozen=True, eq=False)
class Stop:
    """In SI, with times from the opening of the launch window. An arrival on an orbit has no `orbiter`.

    `excess` is the greatest speed relative to the body at either end of the flight. The body is reached
    within any `window`, and in any case between the `dates`.
    """

    kind: Kind
    orbiter: Orbiter | None
    excess: float = 0.0
    min_altitude: float = 0.0
    stay: tuple[float, float] = (0.0, 0.0)
    window: tuple[float, float] | None = None
    dates: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def series(self) -> Series:
        """The body's position, over all the dates at which the craft may be with it."""
        orbiter = self.orbiter
        assert orbiter is not None
        first = max(self.dates[0] - PADDING, orbiter.coverage[0])
        last = min(self.dates[1] + self.stay[1] + PADDING, orbiter.coverage[1])
        return Series.fit(lambda times: orbiter.states(times)[:, :3], first, last, _FIT_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Itinerary:
    """The request runs from the first body, at the opening of the window, to the orbit of the last.

    `duration` is the range that is allowed, or in which a least time is looked for. `source` names the
    planets'.
    """

    request: Request
    epoch: datetime
    stops: Sequence[Stop]
    duration: tuple[float, float]
    source: str | None = None

    @property
    def window(self) -> float:
        return self.stops[0].dates[1]

    def in_model(self, states: Array) -> Array:
        """Rows of SI states, in the model's units and the axes of its elements."""
        units = self.request.units
        turned = (states.reshape(-1, 3) @ self.request.axes).reshape(-1, 6)
        return np.asarray(turned / np.repeat([units.length, units.speed], 3))

    def elements(self, stop: Stop) -> Array:
        """Of a stop's orbit, at its first date."""
        if stop.orbiter is None:
            return destination(self.request)
        (state,) = self.in_model(stop.orbiter.states(np.array(stop.dates[:1])))
        return cartesian_to_equinoctial(1.0, state[:3], state[3:])


def is_by_date(problem: Table) -> bool:
    """Whether it names a body to meet, or anything else that only such a flight has."""
    ends = problem.table("start"), problem.table("target")
    dated = any(end.has(key) for end in ends for key in ("body", "ephemeris", "v_infinity"))
    return dated or problem.has("via") or problem.is_list("epoch")


def _rough_time(itinerary: Itinerary) -> float:
    """For each leg: the burn that changes the orbit, and half a turn of the mean one; and then the stays."""
    request, total = itinerary.request, sum(stop.stay[0] for stop in itinerary.stops)
    for first, last in pairwise(map(itinerary.elements, itinerary.stops)):
        size = np.mean([p / max(1 - f * f - g * g, 0.1) for p, f, g, *_ in (first, last)])
        burn = request.craft.burn_time(orbit_change(first, last)[None] * request.units.speed)[0]
        total += (
            burn * (max(1.0, size**2) if request.craft.thruster else 1)
            + np.pi * size**1.5 * request.units.time
        )
    return float(total)


def _excess(table: Table) -> float:
    if (speed := table.quantity("v_infinity", "speed", 0.0)) < 0:
        raise table.error("v_infinity", "must not be negative; it is the greatest speed relative to the body")
    return speed


def _via(table: Table, orbiter: Orbiter, epoch: datetime) -> Stop:
    dates = table.window("date")
    window = dates and (tdb_of(dates[0]) - tdb_of(epoch), tdb_of(dates[1]) - tdb_of(epoch))
    if table.has("min_altitude") and (table.has("stay") or not orbiter.mu):
        raise table.error("min_altitude", "is for a flyby of a planet; remove it")
    if table.has("stay"):
        return Stop(Kind.STAY, orbiter, stay=table.interval("stay", "time"), window=window)
    if (altitude := table.quantity("min_altitude", "length", 0.0)) < 0:
        raise table.error("min_altitude", "is below the surface; give zero or more")
    return Stop(Kind.FLYBY, orbiter, min_altitude=altitude, window=window)


def _dated(
    problem: Table, tables: Sequence[Table], stops: Sequence[Stop], duration: tuple[float, float]
) -> list[Stop]:
    """With the dates that the windows, the stays and the duration leave to each."""
    launch = stops[0].window
    assert launch is not None
    if sum(stop.stay[0] for stop in stops) >= duration[1]:
        raise problem.error("duration", "is no longer than the stays, which are part of it")
    dated, first, last = [replace(stops[0], dates=launch)], launch[0], launch[1] + duration[1]
    for number, (table, stop) in enumerate(zip(tables[1:], stops[1:], strict=True), start=1):
        latest = last - sum(later.stay[0] for later in stops[number:])
        low, high = stop.window or (duration[0] * (stop.kind == Kind.ARRIVAL), latest)
        if stop.window and (high <= first or low >= latest):
            raise table.error(
                "date", "cannot be met: it must follow the launch and the earlier stops, within duration"
            )
        dated.append(replace(stop, dates=(max(low, first), min(high, latest))))
        first = max(low, first) + stop.stay[0]
    return dated


def _arrival_orbit(table: Table, scene: Scene) -> End:
    if table.has("v_infinity"):
        raise table.error(
            "v_infinity", "is relative to a body; name one, or add moving = true and an anomaly"
        )
    # With no place on it, an orbit about the Sun stays where it is.
    still = table.without("moving", "epoch", *PLACE_KEYS) if table.flag("moving") else table
    if table.flag("moving") and scene.gravity:
        raise table.error("moving", "needs the body's place on its orbit when planets pull; add mean_anomaly")
    return read_arrival(still.without("name"), scene)


def _require_sound(problem: Table, itinerary: Itinerary) -> None:
    forces, request = problem.table("forces"), itinerary.request
    if request.eclipse:
        raise forces.error("eclipse", "has no meaning about the Sun; remove it")
    farthest = request.units.length * max(
        p / max(1 - np.hypot(f, g), 0.2) for p, f, g, *_ in map(itinerary.elements, itinerary.stops)
    )
    if (
        isinstance(thruster := request.craft.thruster, SolarElectric)
        and thruster.array.reach < farthest / ASTRONOMICAL_UNIT
    ):
        cause = f"give an infinite power at {thruster.array.reach:.3g} au, which the flight may reach"
        raise problem.table("solar_array").error("coefficients", f"{cause}; use a fit that holds so far out")


def read_itinerary(problem: Table) -> Itinerary:
    problem.allow(*TRANSFER_KEYS)
    goal = read_goal(problem, ("time", "propellant", "energy", "thrust"))
    body = in_frame(problem, read_body(problem.table("body")))
    if body.name != "sun":
        raise problem.table("body").error(
            "name", 'must be "sun" in a flight with a launch window, a body at an end, v_infinity or via'
        )
    if (dates := problem.window("epoch")) is None:
        raise problem.error(
            "epoch", "missing; give the launch date, or a window such as [2030-01-01, 2031-06-01]"
        )
    epoch, origin = dates[0], tdb_of(dates[0])
    window, problem = tdb_of(dates[1]) - origin, problem.without("epoch").adding("epoch", epoch)
    longest = goal.duration[1] if goal.duration else 0.0
    if window + longest > _LONGEST:
        key = "epoch" if window > longest else "duration"
        raise problem.error(key, f"the window and the duration may span {_LONGEST / _YEAR:.0f} years at most")
    tables = [
        problem.table("start", required=True),
        *problem.tables("via"),
        problem.table("target", required=True),
    ]
    if len(tables) > _MOST_VIAS + 2:
        raise problem.error("via", f"has {len(tables) - 2} bodies; the limit is {_MOST_VIAS}")
    surroundings = read_forces(problem, body)
    scene = Scene(body, epoch, surroundings[0], [])

    @cache
    def kernel() -> Kernel:
        return kernel_for(origin, origin + window + (longest or _YEAR))

    def orbiter(table: Table, *own_keys: str) -> Orbiter:
        return read_orbiter(table, scene, epoch, window > 0, kernel, own_keys)

    first, last = (
        orbiter(tables[0], "v_infinity"),
        orbiter(tables[-1], "v_infinity", "moving") if is_orbiter(tables[-1]) else None,
    )
    if last and tables[-1].has("moving") and not tables[-1].flag("moving"):
        raise tables[-1].error("moving", "cannot be false for a body, which always moves")
    stops = [
        Stop(Kind.DEPARTURE, first, _excess(tables[0]), window=(0.0, window)),
        *(_via(table, orbiter(table, "min_altitude", "stay", "date"), epoch) for table in tables[1:-1]),
        Stop(Kind.ARRIVAL, last, _excess(tables[-1])),
    ]
    require_coverage(tables[0], first, epoch, 0.0, window)
    position, velocity = first.states(np.zeros(1)).reshape(2, 3)
    end = (
        End(target_at_state(body.mu, *last.states(np.clip(np.zeros(1), *last.coverage)).reshape(2, 3)))
        if last
        else _arrival_orbit(tables[-1], scene)
    )
    craft = read_craft(problem, goal, body, float(np.linalg.norm(position)))
    request = read_conditions(problem, body, craft, goal, position, velocity, end.orbit, None, surroundings)
    request = replace(request, arrival=None if end.is_plain else end, warnings=tuple(scene.warnings))
    itinerary = Itinerary(request, epoch, stops, goal.duration or (0.0, 0.0))
    if goal.duration is None:
        known = min(stop.orbiter.coverage[1] for stop in stops if stop.orbiter)
        waiting = max((stop.window[1] for stop in stops[1:] if stop.window), default=0.0)
        horizon = min(
            waiting + _HORIZON * _rough_time(itinerary), _LONGEST - window, max(known - window, DAY)
        )
        itinerary = replace(itinerary, duration=(0.0, horizon))
    stops = _dated(problem, tables, stops, itinerary.duration)
    for table, stop in zip(tables, stops, strict=True):
        if stop.orbiter:
            require_coverage(table, stop.orbiter, epoch, *stop.dates)
    itinerary = replace(
        itinerary, stops=stops, source=kernel().name if kernel.cache_info().currsize else None
    )
    _require_sound(problem, itinerary)
    return itinerary
