"""A flight stated in position and velocity, for thrust that rivals gravity.

Such thrust can stop a craft, reverse its orbit or send it straight down, where every set of elements is
singular. The independent variable is Sundman's with dt/ds = r^1.5, which crowds a mesh at periapsis.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_classical, classical_to_cartesian
from extremal.models.astro.engine import Engine, flight_time, make_engine
from extremal.models.astro.gauss import Orbit, equinoctial_of
from extremal.models.astro.physics import Force, Setting, State, spin_symbol, total
from extremal.models.core.arrays import Array, column
from extremal.models.core.mission import Check, Integral, Mission, Quantity, View
from extremal.models.core.ocp import (
    CheckModel,
    Conditions,
    Constants,
    PathConstraint,
    Phase,
    Variable,
    one_phase,
)
from extremal.models.core.trajectory import REVOLUTION, Trajectory
from extremal.models.transfer.guess.cartesian import Course, Starts
from extremal.models.transfer.guess.route import ends_on_whole_turn
from extremal.models.transfer.target import has_place, is_circular, node_of, target_conditions, target_miss

# A smaller scale for a state would ask the joins to hold to below rounding.
_LEAST_SCALE = 1e-3
# With no surface, the NLP keeps this share of the start's semi-latus rectum from the centre.
_CORE = 5e-3
# Rounds off the corner that the transfer angle's rate has where the angular momentum passes through zero.
_ROUNDED = 1e-6
# A count of whole turns stays this far, in turns, from the counts beside it.
_REVOLUTION_MARGIN = 1e-9
# Intervals of the first mesh, and more for each expected revolution.
_INTERVALS, _INTERVALS_A_REVOLUTION = 12, 8
_OPTIMA = 5


def _arrival(course: Course, r: ca.SX, v: ca.SX, constants: Constants) -> Conditions:
    """The target, in the lowest-order form that it allows, since the guesses may be far from it."""
    request, target = course.request, course.request.target
    if course.arrival is not None:
        distance = np.linalg.norm(course.arrival[:3])
        sizes = constants("sizes", np.repeat([distance, distance**-0.5], 3))
        return Conditions(ca.vertsplit((ca.vertcat(r, v) - constants("arrival", course.arrival)) / sizes))
    if target.position is not None:
        place = constants("position", np.array(target.position) / request.units.length)
        return Conditions(ca.vertsplit((r - place) / ca.norm_2(place)))
    node, argp = node_of(target), 0.0 if is_circular(target) else target.argp
    given = [value for value in (target.a, target.e, target.i, node, argp) if value is not None]
    if len(given) == 5 and not has_place(target):
        a, e, i, node, argp = given
        periapsis, velocity = classical_to_cartesian(1.0, a / request.units.length, e, i, node, argp, 0.0)
        # The angular momentum, and the two components that the eccentricity vector can then have.
        momentum, wanted = ca.cross(r, v), constants("momentum", np.cross(periapsis, velocity))
        plane = constants("plane", [vector / np.linalg.norm(vector) for vector in (periapsis, velocity)])
        shape = plane @ (ca.cross(v, momentum) - r / ca.norm_2(r)) - constants("e", [e, 0.0])
        return Conditions(ca.vertsplit(ca.vertcat((momentum - wanted) / ca.norm_2(wanted), shape)))
    orbit, axes = Orbit(), constants("axes", request.axes)
    found = target_conditions(request, target, orbit, axes, constants, REVOLUTION)
    elements = equinoctial_of(axes.T @ r, axes.T @ v)
    equalities, inequalities = (
        [ca.substitute(condition, orbit.elements, elements) for condition in part]
        for part in (found.equalities, found.inequalities)
    )
    return Conditions(equalities, inequalities)


def _check_model(
    course: Course, engine: Engine, forces: Sequence[Force], r: ca.SX, v: ca.SX, setting: Setting
) -> CheckModel:
    """The motion in distance rho, its rate, the unit position u and the angular momentum c.

    rho'' = c^2 / rho^3 - 1 / rho^2 + a . u,  u' = c x u / rho^2,  c' = rho u x a.
    """
    rho, climb, spent, clock = (ca.SX.sym(name) for name in ("rho", "climb", "used", "clock"))
    u, c = ca.SX.sym("u", 3), ca.SX.sym("c", 3)
    duration = setting.constants("clock", engine.time.scale)
    at = State(rho * u, climb * u + ca.cross(c, u) / rho, engine.mass_share(spent), clock * duration)
    thrust, flow = engine.reference(at)
    a = thrust + total(force.reference(at, setting) for force in forces)
    rates = ca.vertcat(
        climb,
        ca.sumsqr(c) * rho**-3 - rho**-2 + ca.dot(a, u),
        ca.cross(c, u) * rho**-2,
        rho * ca.cross(u, a),
        flow,
        1 / duration,
    )
    miss = ca.vertcat(
        ca.norm_2(rho * u - r) / rho,
        ca.norm_2(at.velocity - v) * ca.sqrt(rho),
        (spent - engine.spent.symbol) / engine.spent.scale,
        clock - engine.time.symbol / duration,
    )

    def arrival(state: Array) -> float:
        distance, radial, request = state[0], state[2:5], course.request
        position, velocity = distance * radial, state[1] * radial + np.cross(state[5:8], radial) / distance
        if course.arrival is None:
            units = request.units
            return target_miss(
                request.target, request.body.mu, position * units.length, velocity * units.speed
            )
        gaps = np.append(position / distance, velocity * distance**0.5)
        gaps -= course.arrival * np.repeat([1 / distance, distance**0.5], 3)
        return float(np.linalg.norm(gaps.reshape(2, 3), axis=1).max())

    distance = ca.norm_2(r)
    state_map = [distance, ca.dot(r, v) / distance, r / distance, ca.cross(r, v), engine.spent.symbol]
    return CheckModel(
        states=ca.vertcat(rho, climb, u, c, spent, clock),
        rates=rho**1.5 * rates,
        state_map=ca.vertcat(*state_map, engine.time.symbol / duration),
        miss=ca.norm_inf(miss),
        arrival=arrival,
    )


def cartesian_mission(
    starts: Starts, more_forces: Sequence[Force] = (), intervals: int = 0, advice: str | None = None
) -> Mission:
    """`more_forces` act beside the request's, unknown to the guesses; `intervals` join the first mesh."""
    course, constants = starts.course, Constants()
    request = course.request
    units, craft, forces = request.units, request.craft, [*more_forces, *request.forces]
    delta_v = starts.delta_v * units.speed
    setting = Setting(units, constants, flight_time(craft, request.goal, units, delta_v))
    r, v = (ca.vertcat(*(ca.SX.sym(prefix + axis) for axis in "xyz")) for prefix in ("", "v"))
    engine = make_engine(craft, request.goal, setting, delta_v, State(r, v, 1.0, setting.time.symbol))
    perturbation = total(force.acceleration(engine.at, setting) for force in forces)
    square = ca.sumsqr(r)
    angular_rate = ca.sqrt(ca.sumsqr(ca.cross(r, v)) + _ROUNDED**2) / square

    size = starts.reach
    share = float(np.clip(engine.time.scale / size**1.5, _LEAST_SCALE, 1))
    speed = max(share * size**-0.5, min(starts.delta_v, size**-0.5), starts.delta_v / 2)
    states = [
        *(
            Variable(symbol, max(share * size, min(size, speed * engine.time.scale)))
            for symbol in r.elements()
        ),
        *(Variable(symbol, speed) for symbol in v.elements()),
        engine.spent,
    ]
    rates = [v, engine.acceleration - r * square**-1.5 + perturbation, engine.spent_rate]
    quantities = [
        *(Quantity(axis, "m", units.length) for axis in "xyz"),
        *(Quantity(f"v{axis}", "m/s", units.speed) for axis in "xyz"),
        engine.spent_quantity,
    ]
    start = ca.vertsplit(ca.vertcat(r, v) - constants("start", course.start))
    start.append(engine.spent.symbol / engine.spent.scale)
    target = _arrival(course, r, v, constants)
    inequalities = [*target.inequalities, *engine.end.inequalities]
    revolutions: ca.SX | Integral = Integral(angular_rate / REVOLUTION)
    if request.revolutions is not None:
        revolutions = ca.SX.sym("revolutions")
        states.append(Variable(revolutions, request.revolutions + 1.0))
        rates.append(angular_rate / REVOLUTION)
        quantities.append(Quantity("revolutions"))
        start.append(revolutions)
        beyond = revolutions - constants("revolutions", request.revolutions - ends_on_whole_turn(request) / 2)
        inequalities += [_REVOLUTION_MARGIN - beyond, beyond - 1 + _REVOLUTION_MARGIN]
    min_radius = constants("min_radius", request.min_radius / units.length or _CORE)
    phase = Phase(
        time=engine.time,
        states=states,
        rates=column(*rates),
        controls=[engine.control],
        path_constraints=[
            PathConstraint("altitude", -ca.log(square / min_radius**2) / 2, safeguard=request.min_radius == 0)
        ],
        sundman=square**0.75,
        check_model=_check_model(course, engine, forces, r, v, setting),
        spin_averaging=spin_symbol(forces, setting),
    )
    ocp = one_phase(
        phase,
        start=Conditions(start),
        end=Conditions([*target.equalities, *engine.end.equalities], inequalities),
        cost=engine.cost,
        cost_scale=engine.cost_scale,
        constants=constants,
    )
    view = View(
        position=r * units.length,
        velocity=v * units.speed,
        throttle=engine.throttle,
        direction=engine.direction,
        mass=engine.mass,
        delta_v=engine.delta_v,
        revolutions=revolutions,
    )

    def checks(path: Trajectory) -> list[Check]:
        last, form = path.ends().states[1], mission.form
        found = [] if view.mass is None else craft.mass_checks(form.measure(view.mass, last)[0, 0])
        return found + [check for force in forces for check in force.checks(last[form.time_index], setting)]

    def details(path: Trajectory) -> dict[str, Any]:
        last = path.ends().states[1]
        with np.errstate(invalid="ignore"):  # a craft at rest has no orbital plane
            orbit = cartesian_to_classical(request.body.mu, last[:3] * units.length, last[3:6] * units.speed)
        return {
            "body": request.body.name,
            "final_orbit": {name: float(value) for name, value in orbit._asdict().items()},
        }

    mission = Mission(
        ocp=ocp,
        guesses=lambda: starts.guesses(engine),
        views=[view],
        units=units,
        states=quantities,
        cost=engine.cost_quantity,
        least_time=starts.least_time * units.time if request.goal.minimize == "propellant" else None,
        least_cost=0.0,
        checks=checks,
        details=details,
        mesh=_INTERVALS + int(_INTERVALS_A_REVOLUTION * starts.revolutions) + intervals,
        optima=_OPTIMA,
        advice=advice,
    )
    return mission
