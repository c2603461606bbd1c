"""Flight near an irregular, spinning body.

The model is that of Shornikov, "Optimal control of spacecraft motion in the vicinity of Eros 433
asteroid": point masses that turn rigidly, and the Sun's pull. The frame is inertial, with its origin at the
barycentre and z along the spin axis.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from extremal.models.asteroid.point_masses import PointMasses, SpinningField, read_point_masses
from extremal.models.astro.bodies import Body
from extremal.models.astro.closest_approach import clearance, grid
from extremal.models.astro.ends.orbit_input import Target, read_start, read_target
from extremal.models.astro.spacecraft import read_goal, read_spacecraft
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.core.mission import Mission
from extremal.models.core.trajectory import REVOLUTION, Trajectory
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import DAY
from extremal.models.transfer.cartesian import cartesian_mission
from extremal.models.transfer.equinoctial import transfer_mission
from extremal.models.transfer.guess.cartesian import Course, Starts, course_of
from extremal.models.transfer.request import REQUEST_KEYS, read_conditions

# Shooting follows every turn of the body, so its time grows in proportion to their number.
MOST_SPINS = 5_000
# A mesh can follow this many turns of the body, with so many intervals for each.
_FEW_SPINS, _INTERVALS_A_SPIN = 5, 5
# The field's mean is a fair first model if the body turns this many times faster than the craft circles it.
_QUICK_SPIN = 2.0
# Intervals that a revolution needs about a body that does not turn.
_INTERVALS_A_REVOLUTION = 10


def _loose_state(table: Table, body: Body) -> tuple[Array, Array] | None:
    """The position and velocity in `table` if they are on no closed orbit clear of the body.

    Near an asteroid a craft may well hover, approach from afar, or descend.
    """
    if not table.has("velocity"):
        return None
    try:
        read_start(table, body)
    except InputError as error:
        if error.key != table.error("velocity", "").key:
            raise
        return table.vector("position", "length"), table.vector("velocity", "speed")
    return None


def _stand_in(mu: float, position: Array, velocity: Array, towards: Array) -> Array:
    """A circular velocity at `position` for the estimates: along the motion, or else towards the target."""
    radial = position / np.linalg.norm(position)
    sideways = (
        vector - radial * (radial @ vector)
        for vector in (velocity * np.sqrt(np.linalg.norm(position) / mu), towards, *np.eye(3)[[1, 0]])
    )
    heading = next(vector for vector in sideways if np.linalg.norm(vector) > 0.1)
    return np.asarray(heading / np.linalg.norm(heading) * np.sqrt(mu / np.linalg.norm(position)))


def _read_course(problem: Table, body: Body) -> Course:
    goal = read_goal(problem, ("time", "propellant"))
    craft = read_spacecraft(problem, goal)
    start, end = problem.table("start", required=True), problem.table("target", required=True)
    first, last = _loose_state(start, body), _loose_state(end, body)
    target = read_target(end, body) if last is None else Target(position=tuple(last[0].tolist()))
    position, velocity = first or read_start(start, body)
    arrival = end.vector("position", "length") if end.has("position") else None
    if first:
        towards = np.zeros(3) if arrival is None else arrival / np.linalg.norm(arrival)
        velocity = _stand_in(body.mu, position, velocity, towards)

    forces = problem.table("forces")
    forces.allow("sun")
    if forces.flag("sun") and not body.name:
        raise forces.error(
            "sun", 'needs the body\'s orbit; give body.name, such as "eros", in physical units'
        )
    request = read_conditions(problem, body, craft, goal, position, velocity, target, arrival)
    return course_of(request, first[1] if first else None, last[1] if last else None)


def _obstacle(starts: Starts, duration: float, spins: float) -> str | None:
    """Why a flight through so many turns of the body is not attempted, and what would be."""
    if spins <= MOST_SPINS:
        return None
    request = starts.course.request
    craft, canonical = request.craft, request.canonical

    def shown(value: float, unit: str) -> str:
        return f"{value:.3g}" + ("" if canonical else f" {unit}")

    def lasting(time: float) -> str:
        if canonical:
            return shown(time, "")
        return shown(time / DAY, "days") if time < 1000 * DAY else shown(time / DAY / 365.25, "years")

    def thrust(factor: float) -> str:
        if craft.mass is None:
            return shown(factor * craft.acceleration, "m/s^2")
        return shown(factor * craft.acceleration * craft.mass * (1 if canonical else 1e3), "mN")

    length = (
        f"about {starts.revolutions:,.0f} revolutions and {spins:,.0f} turns of the body, and the limit is "
        f"{MOST_SPINS:,} turns"
    )
    longest = duration * MOST_SPINS / spins
    if request.goal.duration:
        return f"a flight of {lasting(duration)} makes {length}; allow at most {lasting(longest)}"
    if request.revolutions is not None and starts.least_time * request.units.time < longest:
        return f"the flight makes {length}; ask for fewer revolutions"
    delta_v = float(starts.routes[0].delta_v[-1]) * request.units.speed
    quick = starts.revolutions if request.revolutions is None else 0.0
    once = f", and about {thrust(quick)} would do it in a revolution or two" if quick > 1 else ""
    return (
        f"the flight needs a delta-v of about {shown(delta_v, 'm/s')}, which {thrust(1)} would take about "
        f"{lasting(duration)} to give. That is {length}. Check the thrust's unit: "
        f"{thrust(1.05 * spins / MOST_SPINS)} or more is within the limit{once}"
    )


def _mission(course: Course, masses: PointMasses) -> Mission:
    starts, request = Starts(course), course.request
    units, route = request.units, starts.routes[0]
    duration = request.goal.duration[1] if request.goal.duration else starts.least_time * units.time
    if request.revolutions is not None and not request.goal.duration:
        duration = max(duration, REVOLUTION * request.revolutions / route.motion.mean() * units.time)
    spin = abs(masses.spin_rate) if masses.lumpiness else 0.0
    spins = spin * duration / REVOLUTION
    spin_averaged = spins > _FEW_SPINS and spin * units.time > _QUICK_SPIN * route.motion.max()
    intervals = 0.0 if spin_averaged else _INTERVALS_A_SPIN * spins
    field = SpinningField(masses, spin_averaged)
    obstacle = _obstacle(starts, duration, spins)
    if obstacle or not starts.suit_elements:
        return replace(cartesian_mission(starts, [field], int(intervals)), obstacle=obstacle)
    mission = transfer_mission(replace(request, forces=(field, *request.forces)))
    if not intervals:
        return mission
    return replace(mission, mesh=_INTERVALS_A_REVOLUTION + int(intervals / max(starts.revolutions, 1)))


def read_mission(problem: Table) -> Mission:
    problem.allow(*REQUEST_KEYS, "forces")
    body, masses = read_point_masses(problem.table("body", required=True))
    mission = _mission(_read_course(problem, body), masses)

    def notes(path: Trajectory) -> dict[str, Any]:
        return clearance(mission, path, path.sample(grid(path)), body.radius)

    model = {
        "mu": body.mu,
        "radius": body.radius,
        "mass_shares": masses.shares,
        "mass_positions": masses.places,
        "spin_rate": masses.spin_rate,
    }
    return replace(mission, details=lambda path: mission.details(path) | notes(path) | model, notes=notes)
