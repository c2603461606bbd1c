"""A transfer in modified equinoctial elements, assembled from its request."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.duty_cycle import duty_check
from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.astro.ends.mean_elements import to_mean
from extremal.models.astro.engine import flight_time, make_engine
from extremal.models.astro.forces.shadow import conical_shadow, shadow_check
from extremal.models.astro.gauss import ELEMENTS, Orbit, plane_axes
from extremal.models.astro.physics import Setting, State, spin_symbol, total
from extremal.models.astro.propulsion import SolarElectric
from extremal.models.astro.spacecraft import LEAST_MASS_SHARE
from extremal.models.core.arrays import Array, column
from extremal.models.core.mission import Check, Mission, Quantity, Units, View
from extremal.models.core.ocp import (
    Conditions,
    Constants,
    PathConstraint,
    Phase,
    Variable,
    one_phase,
)
from extremal.models.core.trajectory import REVOLUTION, Trajectory
from extremal.models.transfer.check_model import cartesian_check_model
from extremal.models.transfer.decay import decay_of
from extremal.models.transfer.ends import Ends
from extremal.models.transfer.guess.along_route import mean_guesses
from extremal.models.transfer.guess.plan import Plan, plan_of
from extremal.models.transfer.guess.route import Route, ends_on_whole_turn
from extremal.models.transfer.osculation import mean_correction, osculating_warnings
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import is_circular

# A smaller scale for an element would ask the joins to hold to below rounding.
_LEAST_SCALE = 1e-3
# A count of whole turns stays this far, in radians for each turn, from the counts beside it.
_REVOLUTION_MARGIN = 1e-9
# Guards for the NLP: the least p / r, and the greatest eccentricity of a mean orbit.
_LEAST_W, _MOST_ECCENTRIC = 0.005, 0.99
_SHADOW_SAMPLES = 4001
# The estimate of a least time knows nothing of shadows, which in low orbit can more than double it.
_SHADOWED_MARGIN = 4.0
_CIRCULAR = 1e-9
# The short-period terms of oblateness, as a share of the climb, up to which a path may be turned.
_BEARABLE_SHORT_PERIOD = 0.01


def _variables(orbit: Orbit, plan: Plan) -> list[Variable]:
    p = plan.elements[:, 0]
    change = max(plan.delta_v, np.ptp(np.log(p)), np.ptp(plan.elements[:, 1:], axis=0).max())
    scale = float(np.clip(change, _LEAST_SCALE, 1))
    return [
        Variable(orbit.p, scale * float(np.sqrt(p.max() * p.mean())), lower=0.02 * p.min()),
        *(Variable(symbol, scale) for symbol in (orbit.f, orbit.g, orbit.h, orbit.k)),
        Variable(orbit.longitude, max(plan.span, 1.0)),
    ]


def orbit_limits(request: Request, orbit: Orbit, constants: Constants) -> list[PathConstraint]:
    square = orbit.f**2 + orbit.g**2
    # IPOPT may step outside a constraint, but backs away from where a logarithm has no value.
    guards = -ca.log(orbit.w / _LEAST_W) / 10, -ca.log((1 - square) / (1 - _MOST_ECCENTRIC**2)) / 10
    limits = [PathConstraint("bound orbit", *guards, safeguard=True)]
    if request.min_radius > 0:
        min_radius = constants("min_radius", request.min_radius / request.units.length)
        # The small term rounds off the corner that the periapsis radius has at a circular orbit.
        periapsis = 1 + ca.sqrt(square + 1e-8) - 1e-4 - orbit.p / min_radius
        # Only a function of the radius alone has a rate that is free of the thrust, off the limit too.
        limits.append(
            PathConstraint(
                "altitude",
                orbit.w * min_radius / orbit.p - 1,
                periapsis,
                size=request.min_radius,
                collocated=orbit.w - orbit.p / min_radius,
            )
        )
    return limits


def _revolution_conditions(request: Request, orbit: Orbit, constants: Constants) -> list[ca.SX]:
    if request.revolutions is None:
        return []
    revolutions = request.revolutions + 1
    margin = _REVOLUTION_MARGIN * revolutions * REVOLUTION
    counts = np.array([revolutions - 1, revolutions]) - ends_on_whole_turn(request) / 2
    least, most = ca.vertsplit(
        constants(
            "transfer_angle",
            request.start[5] + REVOLUTION * counts + [margin, -margin],
        )
    )
    return [
        (least - orbit.longitude) / (REVOLUTION * revolutions),
        (orbit.longitude - most) / (REVOLUTION * revolutions),
    ]


def _symmetry(request: Request, route: Route, orbit: Orbit, spent: ca.SX) -> Callable[[ca.SX], ca.SX] | None:
    """A circular start can be turned about its normal. Where forces move the plane, that axis moves too."""
    if np.hypot(*request.origin[1:3]) > _CIRCULAR or request.departure:
        return None
    drifts = bool(request.forces) and np.hypot(*request.start[3:5]) > _CIRCULAR
    flat = request.goal.minimize == "propellant" and is_circular(request.target)
    # So flat a cost cannot bear a rotation that upsets the short-period terms of J2.
    if drifts and (flat or request.from_mean) and request.oblateness > _BEARABLE_SHORT_PERIOD * route.climb:
        return None
    axis = None if drifts else plane_axes(*map(ca.SX, request.start[3:5].tolist()))[:, 2]
    return lambda angle: column(orbit.rotated(angle, axis), spent)


def _obstacle(request: Request, delta_v: float) -> str | None:
    craft = request.craft
    if request.goal.minimize == "energy" or delta_v < craft.exhaust_velocity * -np.log(LEAST_MASS_SHARE):
        return None
    return (
        f"too little mass to arrive: the transfer needs a delta-v of about {delta_v:.3g}"
        f"{'' if request.canonical else ' m/s'}, {delta_v / craft.exhaust_velocity:.3g} times the exhaust "
        f"velocity, which leaves under {LEAST_MASS_SHARE:.1%} of the mass; raise isp or aim nearer"
    )


def _advice(request: Request, route: Route) -> str | None:
    """A least time never coasts, so an engine that empties the craft within half an orbit may not arrive."""
    if request.goal.minimize != "time":
        return None
    lasts = request.craft.exhaust_velocity / request.craft.acceleration
    if lasts > np.pi / route.motion.min() * request.units.time:
        return None
    return (
        "There is probably too little mass to arrive: a least time keeps the engine on, and full thrust "
        f"burns the whole craft in {lasts:.3g}{'' if request.canonical else ' s'}. Lower the thrust, "
        "raise isp, or minimize propellant within a duration"
    )


def _setting(request: Request, delta_v: float, lit: ca.SX) -> Setting:
    setting = Setting(
        request.units,
        Constants(),
        flight_time(request.craft, request.goal, request.units, delta_v),
        sunlit=lit if request.eclipse else None,
    )
    unsure = request.eclipse and request.goal.duration is None and request.revision > 0
    return replace(setting, margin=_SHADOWED_MARGIN) if unsure else setting


def _orbits(request: Request, name: str, position: Array, velocity: Array) -> dict[str, Any]:
    """The classical elements of a state, and its mean ones if either end has those."""
    states = {f"{name}_orbit": (position, velocity)}
    if request.from_mean:
        states[f"{name}_mean_orbit"] = to_mean(request.body.mu, request.scene.zonal, position, velocity)
    orbits = {key: cartesian_to_classical(request.body.mu, *state)._asdict() for key, state in states.items()}
    return {key: {name: float(value) for name, value in orbit.items()} for key, orbit in orbits.items()}


def element_quantities(units: Units) -> list[Quantity]:
    return [
        Quantity("p", "m", units.length),
        *map(Quantity, ELEMENTS[1:5]),
        Quantity("true_longitude", "rad"),
    ]


def columns_of(
    request: Request, elements: ca.SX, at: State, setting: Setting, throttle: ca.SX
) -> dict[str, ca.SX]:
    """The table's own columns: the elements, and what a solar array and its thrusters give."""
    names = ("p" if request.canonical else "p_m", *ELEMENTS[1:5], "true_longitude_rad")
    columns = dict(zip(names, ca.vertsplit(elements * [request.units.length, 1, 1, 1, 1, 1]), strict=True))
    if isinstance(thruster := request.craft.thruster, SolarElectric):
        full = thruster.output(at, setting)[0] * (
            thruster.mass * request.units.acceleration / thruster.duty_cycle
        )
        columns |= {
            "power_W": 1e3 * thruster.power(at, setting),
            "full_thrust_N": full,
            "thrust_N": full * throttle,
        }
    return columns


def transfer_mission(request: Request) -> Mission:
    plan = plan_of(request)
    request, ways, orbit = plan.request, plan.routes, Orbit()
    units, craft, delta_v = request.units, request.craft, plan.delta_v * request.units.speed
    lit = ca.SX.sym("lit") if request.eclipse else ca.SX(1)
    setting = _setting(request, delta_v, lit)
    constants, time, sun = setting.constants, setting.time.symbol, request.eclipse
    axes = ca.SX.eye(3) if np.array_equal(request.axes, np.eye(3)) else constants("axes", request.axes)
    place = State(orbit.local_position, orbit.local_velocity, 1.0, time, (axes, orbit.local))
    engine = make_engine(craft, request.goal, setting, delta_v, place, lit)
    perturbation = total(force.acceleration(engine.at, setting) for force in request.forces)
    position, velocity = axes @ orbit.position, axes @ orbit.velocity
    states = [*_variables(orbit, plan), engine.spent, *engine.cycle]
    ends = Ends(request, orbit, axes, setting, plan.span)
    start, target = ends.start(), ends.target()
    phase = Phase(
        time=engine.time,
        states=states,
        rates=column(orbit.rates(engine.acceleration + perturbation), engine.spent_rate, *engine.cycle_rates),
        allowance=engine.allowance,
        discontinuities=engine.discontinuities,
        controls=[engine.control],
        parameters=engine.parameters,
        osculation=ends.osculation,
        mean_correction=mean_correction(request, orbit, engine.at, setting),
        path_constraints=orbit_limits(request, orbit, constants),
        sundman=orbit.sundman,
        fast_angle=orbit.longitude,
        shadow=conical_shadow(lit, sun, request.body.radius, orbit.position, axes, setting) if sun else None,
        spin_averaging=spin_symbol(request.forces, setting),
        rotation=_symmetry(request, ways[0], orbit, column(*(state.symbol for state in states[6:])))
        if ways
        else None,
        check_model=cartesian_check_model(request, engine, setting, column(position, velocity), ends),
    )
    ocp = one_phase(
        phase,
        start=Conditions([*start.equalities, engine.spent.symbol / engine.spent.scale], start.inequalities),
        end=Conditions(
            [*target.equalities, *engine.end.equalities],
            [
                *target.inequalities,
                *engine.end.inequalities,
                *_revolution_conditions(request, orbit, constants),
            ],
        ),
        cost=engine.cost,
        cost_scale=engine.cost_scale,
        constants=constants,
    )
    view = View(
        position=position * units.length,
        velocity=velocity * units.speed,
        throttle=engine.throttle,
        direction=axes @ orbit.local @ engine.direction,
        mass=engine.mass,
        delta_v=engine.delta_v,
        revolutions=(orbit.longitude - request.start[5]) / REVOLUTION,
        columns=columns_of(request, orbit.elements, engine.at, setting, engine.throttle),
    )

    def final(path: Trajectory, expression: ca.SX) -> Array:
        return np.asarray(mission.form.measure(expression, path.ends().states[1])[0])

    def checks(path: Trajectory) -> list[Check]:
        found = [] if view.mass is None else craft.mass_checks(final(path, view.mass)[0])
        found += [check for force in request.forces for check in force.checks(final(path, time)[0], setting)]
        found += ends.checks(final(path, time)[0])
        if craft.scheduled:
            found.append(duty_check(mission.form, path, engine, lit, craft.duty_cycle))
        if sun:
            s = np.sort(np.concatenate([np.linspace(0, path.span, _SHADOW_SAMPLES), path.switches()]))
            rows = mission.form.measure(
                column(time * units.time, view.position, lit), path.sample(s).states, smoothing=path.smoothing
            )
            found.append(shadow_check(sun, request.body.radius, rows, path.smoothing.shadow_width))
        return found

    def details(path: Trajectory) -> dict[str, Any]:
        found = {
            "body": request.body.name,
            **_orbits(request, "final", final(path, view.position), final(path, view.velocity)),
            "element_axes": request.axes.T.tolist(),
        }
        if request.departure:
            state = mission.form.measure(column(view.position, view.velocity), path.ends().states[0])[0]
            found |= _orbits(request, "start", state[:3], state[3:])
        if engine.parameters:
            found["thrust"] = final(path, engine.cost)[0] * engine.cost_quantity.factor
        return found

    decay = decay_of(request)
    notes = [
        *request.warnings,
        *([f"Unless its orbit is changed in time, {decay.message}."] if decay and not decay.certain else []),
    ]
    burn_time = (
        float(craft.burn_time(np.array([delta_v]))[0]) if request.goal.minimize == "propellant" else None
    )

    def guesses() -> Iterable[Trajectory]:
        return plan.guesses(engine, mission.form)

    flown = cache(guesses)
    mission = Mission(
        ocp=ocp,
        guesses=guesses if ways else flown,
        mean_guesses=(lambda: mean_guesses(request, engine, ways)) if ways else flown,
        flown=not ways,
        size=plan.delta_v,
        views=[view],
        revision=request.revision,
        units=units,
        states=[
            *element_quantities(units),
            engine.spent_quantity,
            *[Quantity("overrun", "s", units.time)] * len(engine.cycle),
            *[engine.cost_quantity] * len(engine.parameters),
        ],
        cost=engine.cost_quantity,
        least_time=burn_time,
        least_cost=0.0,
        checks=checks,
        details=details,
        warnings=lambda: [*notes, *osculating_warnings(request, mission.form)],
        advice=_advice(request, ways[0]) if ways else None,
        obstacle=decay.message
        if decay and decay.certain
        else _obstacle(request, float(ways[0].delta_v[-1] * units.speed) if ways else delta_v),
    )
    return mission
