"""The statement of a transfer, assembled from its request."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.astro.engine import LEAST_MASS_SHARE, make_engine
from extremal.models.astro.gauss import ELEMENTS, Orbit, plane_axes
from extremal.models.core.arrays import Array, column
from extremal.models.core.errors import InputError
from extremal.models.core.mission import Check, Mission, Quantity, View
from extremal.models.core.ocp import Conditions, Constants, Gate, Limit, Statement, Variable
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.models.transfer.check_model import cartesian_replica
from extremal.models.transfer.guesses import (
    delicate_guess,
    full_guesses,
    likely_delta_v,
    likely_span,
    mean_guesses,
)
from extremal.models.transfer.perturbations import Surroundings
from extremal.models.transfer.request import MOST_REVOLUTIONS, Request
from extremal.models.transfer.route import Route, routes
from extremal.models.transfer.target import is_circular, target_conditions

# A smaller scale for an element would ask the joins to hold to below rounding.
_LEAST_SCALE = 1e-3
# A count of whole turns stays this far, in radians for each turn, from the counts beside it.
_TURN_MARGIN = 1e-9
# Guards for the NLP: the least p / r, and the greatest eccentricity of a mean orbit.
_LEAST_W, _MOST_ECCENTRIC = 0.005, 0.99
_SHADOW_SAMPLES = 4001
_CIRCULAR = 1e-9
# The short-period terms of oblateness, as a share of the climb, up to which a path may be turned.
_BEARABLE_RIPPLE = 0.01


def _variables(orbit: Orbit, route: Route, span: float, delta_v: float) -> list[Variable]:
    p = route.elements[:, 0]
    change = max(delta_v, np.ptp(np.log(p)), np.ptp(route.elements[:, 1:], axis=0).max())
    scale = float(np.clip(change, _LEAST_SCALE, 1))
    return [
        Variable(orbit.p, scale * float(np.sqrt(p.max() * p.mean())), lower=0.02 * p.min()),
        *(Variable(symbol, scale) for symbol in (orbit.f, orbit.g, orbit.h, orbit.k)),
        Variable(orbit.longitude, max(span, 1.0)),
    ]


def _limits(request: Request, orbit: Orbit, constants: Constants) -> list[Limit]:
    square = orbit.f**2 + orbit.g**2
    # IPOPT may step outside a constraint, but backs away from where a logarithm has no value.
    guards = -ca.log(orbit.w / _LEAST_W) / 10, -ca.log((1 - square) / (1 - _MOST_ECCENTRIC**2)) / 10
    limits = [Limit("bound orbit", *guards, guard=True)]
    if request.floor > 0:
        floor = constants("floor", request.floor / request.units.length)
        # The small term rounds off the corner that the periapsis radius has at a circular orbit.
        periapsis = 1 + ca.sqrt(square + 1e-8) - 1e-4 - orbit.p / floor
        limits.append(Limit("altitude", orbit.w - orbit.p / floor, periapsis))
    return limits


def _turn_conditions(request: Request, orbit: Orbit, constants: Constants) -> list[ca.SX]:
    if request.revolutions is None:
        return []
    turns = request.revolutions + 1
    margin = _TURN_MARGIN * turns * TURN
    least, most = ca.vertsplit(
        constants("sweep", request.start[5] + TURN * np.array([turns - 1, turns]) + [margin, -margin])
    )
    return [(least - orbit.longitude) / (TURN * turns), (orbit.longitude - most) / (TURN * turns)]


def _symmetry(request: Request, route: Route, orbit: Orbit, spent: ca.SX) -> Callable[[ca.SX], ca.SX] | None:
    """A circular start can be turned about its normal. Where forces move the plane, that axis moves too."""
    if np.hypot(*request.start[1:3]) > _CIRCULAR:
        return None
    drifts = (request.zonal_degree or request.tide) and np.hypot(*request.start[3:5]) > _CIRCULAR
    if (
        drifts
        and request.zonal_degree
        and request.goal.minimize == "propellant"
        and is_circular(request.target)
    ):
        # So flat a cost cannot bear a turn that upsets the short-period terms of oblateness.
        ripple = request.body.zonal[0] * (request.body.zonal_radius / request.units.length) ** 2
        if ripple > _BEARABLE_RIPPLE * route.climb:
            return None
    axis = None if drifts else plane_axes(*map(ca.SX, request.start[3:5].tolist()))[:, 2]
    return lambda angle: column(orbit.turned(angle, axis), spent)


def _refuse_if_too_long(request: Request, span: float) -> None:
    if span > TURN * MOST_REVOLUTIONS:
        key = (
            "duration"
            if request.goal.duration
            else "spacecraft.thrust"
            if request.craft.mass
            else "spacecraft.acceleration"
        )
        raise InputError(
            key, f"makes a transfer of about {span / TURN:.3g} revolutions; the limit is {MOST_REVOLUTIONS:,}"
        )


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
    lasts = request.craft.exhaust_velocity / request.craft.acceleration
    if request.goal.minimize != "time" or lasts > np.pi / route.motion.min() * request.units.time:
        return None
    return (
        "There is probably too little mass to arrive: a least time keeps the engine on, and full thrust "
        f"burns the whole craft in {lasts:.3g}{'' if request.canonical else ' s'}. Lower the thrust, "
        "raise isp, or minimize propellant within a duration"
    )


def transfer_mission(
    request: Request, surround: Callable[[Request, Constants, float], Surroundings] = Surroundings
) -> Mission:
    units, craft, constants, orbit = request.units, request.craft, Constants(), Orbit()
    ways = routes(request)
    span, delta_v = likely_span(request, ways[0]), likely_delta_v(request, ways[0]) * units.speed
    _refuse_if_too_long(request, span)
    lit = ca.SX.sym("lit") if request.eclipse else ca.SX(1)
    engine = make_engine(craft, request.goal, units, constants, delta_v, lit)
    time = engine.time.symbol
    surroundings = surround(request, constants, engine.time.scale * units.time)
    axes = surroundings.axes
    position, velocity = axes @ orbit.position, axes @ orbit.velocity
    states = [*_variables(orbit, ways[0], span, delta_v / units.speed), engine.spent]
    target = target_conditions(request, orbit, axes, constants, span)
    start = ca.vertsplit(orbit.elements - constants("start", request.start))
    margins = [surroundings.sunlight(orbit, time, anywhere) for anywhere in (False, True) if request.eclipse]
    statement = Statement(
        time=engine.time,
        states=states,
        rates=column(
            orbit.rates(engine.acceleration + surroundings.local_acceleration(orbit, time)), engine.spent_rate
        ),
        controls=[engine.control],
        start=Conditions([*start, engine.spent.symbol / engine.spent.scale]),
        end=Conditions(
            [*target.equal, *engine.end.equal],
            [*target.below, *engine.end.below, *_turn_conditions(request, orbit, constants)],
        ),
        end_cost=engine.cost,
        cost_scale=engine.cost_scale,
        limits=_limits(request, orbit, constants),
        constants=constants,
        pace=orbit.pace,
        phase=orbit.longitude,
        gate=Gate(lit, *margins) if margins else None,
        blur=surroundings.blur,
        turn=_symmetry(request, ways[0], orbit, engine.spent.symbol),
        replica=cartesian_replica(request, engine, surroundings, constants, column(position, velocity)),
    )
    names = ("p" if request.canonical else "p_m", *ELEMENTS[1:5], "true_longitude_rad")
    view = View(
        position=position * units.length,
        velocity=velocity * units.speed,
        throttle=engine.throttle,
        direction=axes @ orbit.local @ engine.direction,
        mass=engine.mass,
        delta_v=engine.delta_v,
        revolutions=(orbit.longitude - request.start[5]) / TURN,
        columns=dict(zip(names, ca.vertsplit(orbit.elements * [units.length, 1, 1, 1, 1, 1]), strict=True)),
    )

    def final(path: Trajectory, expression: ca.SX) -> Array:
        return np.asarray(mission.form.measure(expression, path.ends().states[1])[0])

    def checks(path: Trajectory) -> list[Check]:
        found = [] if view.mass is None else craft.mass_checks(final(path, view.mass)[0])
        if request.eclipse:
            s = np.sort(np.concatenate([np.linspace(0, path.span, _SHADOW_SAMPLES), path.switches()]))
            rows = mission.form.measure(
                column(time * units.time, view.position, lit), path.sample(s).states, smoothing=path.smoothed
            )
            found.append(surroundings.shadow_check(rows[:, 0], rows[:, 1:4], rows[:, 4], path.smoothed.edge))
        return found

    def details(path: Trajectory) -> dict[str, Any]:
        orbit = cartesian_to_classical(
            request.body.mu, final(path, view.position), final(path, view.velocity)
        )
        return {
            "body": request.body.name,
            "final_orbit": {name: float(value) for name, value in orbit._asdict().items()},
            "element_axes": request.axes.T.tolist(),
        }

    burn_time = (
        float(craft.burn_time(np.array([delta_v]))[0]) if request.goal.minimize == "propellant" else None
    )
    mission = Mission(
        statement=statement,
        guesses=lambda: full_guesses(request, engine, ways),
        mean_guesses=lambda: mean_guesses(request, engine, ways),
        delicate_guess=lambda: delicate_guess(request, engine),
        view=view,
        revision=request.revision,
        units=units,
        states=[
            Quantity("p", "m", units.length),
            *map(Quantity, ELEMENTS[1:5]),
            Quantity("true_longitude", "rad"),
            engine.spent_quantity,
        ],
        cost=engine.cost_quantity,
        least_time=burn_time,
        checks=checks,
        details=details,
        advice=_advice(request, ways[0]),
        obstacle=_obstacle(request, float(ways[0].delta_v[-1] * units.speed)),
    )
    return mission
